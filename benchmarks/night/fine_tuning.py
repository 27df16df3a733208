"""Teaching a classifier's first layers to see through an augmentation, with no night labels."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.transforms import v2

import lowlight_torch as ll
from benchmarks.night.exdark import SIDE

Augmentation = Callable[[Tensor], Tensor]

STEPS, BATCH, PLAIN, PEAK_RATE = 200, 16, 4, 3e-4
LEARNING = ("conv1", "bn1", "layer1", "layer2")
LEARNED_SHARE = 0.6


class Photos(NamedTuple):
    images: Tensor
    labels: Tensor


class Lessons(NamedTuple):
    """Each step's uint8 crops, and the frozen network's logits for them."""

    crops: Tensor
    logits: Tensor


def daylight_photos(folder: Path) -> tuple[Photos, Photos]:
    """Those to learn on, and those to score daylight on. Each is named after its class index."""
    paths = sorted(folder.glob("*.jpg"))
    if not paths:
        raise FileNotFoundError(f"expected photos named CLASS.jpg in {folder}, found none")
    images = torch.stack([ll.io.read_image(path).expand(3, -1, -1) for path in paths]) / 255
    labels = torch.tensor([int(path.stem) for path in paths])
    order = torch.randperm(len(paths), generator=torch.Generator().manual_seed(0))
    learned, scored = order.tensor_split([round(len(paths) * LEARNED_SHARE)])
    return Photos(images[learned], labels[learned]), Photos(images[scored], labels[scored])


@torch.no_grad()
def lessons(teacher: nn.Module, photos: Photos, seed: int, steps: int = STEPS) -> Lessons:
    """Every augmentation gets the same ones under a seed, so comparisons are paired."""
    torch.manual_seed(seed)
    crop = v2.Compose([v2.RandomResizedCrop(SIDE, (0.3, 1)), v2.RandomHorizontalFlip()])
    rows = torch.randint(len(photos.images), (steps, BATCH))
    images = (photos.images * 255).round().byte()
    crops = torch.stack([torch.stack([crop(images[row]) for row in batch]) for batch in rows])
    return Lessons(crops, torch.stack([teacher(batch / 255) for batch in crops]))


def fine_tuned(teacher: nn.Module, given: Lessons, augment: Augmentation, seed: int) -> nn.Module:
    """A copy of `teacher` that gives, on augmented crops, its logits for the plain ones."""
    torch.manual_seed(seed)
    student = copy.deepcopy(teacher).eval()
    for name, weights in student.named_parameters():
        weights.requires_grad_(name.split(".")[1] in LEARNING)
    optimizer = torch.optim.Adam(
        weights for weights in student.parameters() if weights.requires_grad
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, PEAK_RATE, len(given.crops))
    for crops, logits in zip(*given, strict=True):
        images = torch.cat([crops[:PLAIN] / 255, augment(crops[PLAIN:] / 255)])
        images = images.contiguous(memory_format=torch.channels_last)
        loss = F.mse_loss(student(images), logits)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return student
