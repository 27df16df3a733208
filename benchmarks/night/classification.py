"""Scoring an ImageNet classifier on the objects of ExDark."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torchvision.transforms import Normalize

from benchmarks.night.exdark import CLASSES, Objects

IMAGENET_CLASSES = {
    "bicycle": [444, 671],
    "boat": [472, 484, 510, 554, 576, 625, 628, 724, 780, 814, 871, 914],
    "bottle": [440, 720, 737, 898, 907],
    "bus": [654, 779, 874],
    "car": [436, 468, 511, 609, 627, 656, 661, 717, 751, 817],
    "cat": [281, 282, 283, 284, 285],
    "chair": [423, 559, 765, 857],
    "cup": [441, 504, 572, 968],
    "dog": list(range(151, 269)),
    "motorbike": [665, 670],
    "table": [526, 532, 736],
}
BATCH = 32


def resnet18() -> nn.Sequential:
    """Its normalisation and the network, in eval mode and float32."""
    import timm

    network = timm.create_model("resnet18.a1_in1k", pretrained=True)
    normalise = Normalize(network.pretrained_cfg["mean"], network.pretrained_cfg["std"])
    return nn.Sequential(normalise, network).eval().to(memory_format=torch.channels_last)


def class_scores(logits: Tensor) -> Tensor:
    """For each of `CLASSES`, the highest logit among the ImageNet classes that belong to it."""
    return torch.stack([logits[:, IMAGENET_CLASSES[name]].amax(1) for name in CLASSES], 1)


@torch.no_grad()
def hits(model: Callable[[Tensor], Tensor], objects: Objects) -> Tensor:
    """Which objects `model`, from images in [0, 1] to ImageNet's logits, gets right."""
    guesses = [class_scores(model(crops / 255)).argmax(1) for crops in objects.crops.split(BATCH)]
    return torch.cat(guesses).cpu() == objects.labels


def paired_change(
    after: Tensor, before: Tensor, photos: Tensor | None = None
) -> tuple[float, float]:
    """The change in top-1 between two sets of `hits`, in points, and half its 95% interval.

    Objects of one photo tend to fail together, so the interval takes photos as the samples.
    """
    change = 100 * (after.float() - before.float())
    photos = torch.arange(len(change)) if photos is None else photos
    by_photo = torch.bincount(photos, change - change.mean())
    return change.mean().item(), 1.96 * by_photo.norm().item() / len(change)
