"""Training a front end through the classifier, and scoring it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.recognition.front_ends import FrontEnd
from benchmarks.recognition.task import LIGHTS, Photos, photograph

# How many photos of each training batch are taken in each light.
_MIX = {"daylight": 2, "dark": 3, "deeper": 3}
_BATCH = sum(_MIX.values())
_LEARNING_RATE = 0.12
_TRAINING_SEED, _SCORING_SEED = 1, 2


def train(front_end: nn.Module, classifier: nn.Module, photos: Photos, epochs: int) -> None:
    """Minimise the cross-entropy. Every front end sees the same batches, with the same noise."""
    torch.manual_seed(_TRAINING_SEED)
    count = len(photos.labels)
    order = torch.cat([torch.randperm(count) for _ in range(epochs)])
    batches = order.unfold(0, _BATCH, _BATCH)
    optimizer = torch.optim.Adam(front_end.parameters(), _LEARNING_RATE, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for rows in batches:
        images, labels = photos.take(rows)
        parts = zip(images.split(list(_MIX.values())), _MIX, strict=True)
        taken = torch.cat([photograph(part, light) for part, light in parts])
        loss = F.cross_entropy(classifier(front_end(taken)), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def score(
    front_end: FrontEnd, classifier: nn.Module, photos: Photos, draws: int
) -> dict[str, Tensor]:
    """In each light, each photo's share of right answers. Every front end sees the same draws."""
    torch.manual_seed(_SCORING_SEED)

    def right(light: str) -> Tensor:
        logits = [classifier(front_end(photograph(x, light))) for x in photos.images.split(_BATCH)]
        return (torch.cat(logits).argmax(1) == photos.labels).float().cpu()

    return {
        light: torch.stack([right(light) for _ in range(draws if stops else 1)]).mean(0)
        for light, stops in LIGHTS.items()
    }


def paired_difference(ours: Tensor, theirs: Tensor) -> tuple[float, float, float]:
    """The difference of the means, and its 95% bootstrap interval.

    Photos are resampled, and not their draws, which are far from independent.
    """
    differences = ours - theirs
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(len(differences), (10_000, len(differences)), generator=generator)
    low, high = differences[rows].mean(1).quantile(torch.tensor([0.025, 0.975])).tolist()
    return differences.mean().item(), low, high
