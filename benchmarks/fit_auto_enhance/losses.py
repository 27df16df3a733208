"""What the fit weighs: the distance from references, and each fault that spoils a photo.

Every function gives its losses by name, already weighted. Results are in levels of 255.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import auto_enhance as benchmark
from benchmarks.fit_auto_enhance.samples import (
    LAMP_SHARES,
    SCENE_SIDE,
    SIDE,
    Samples,
    enhanced,
    picked,
    relit,
)
from benchmarks.hard_scenes import Scene
from lowlight_torch.ops import luma

Losses = dict[str, Tensor]
LAMPS = 16  # sizes, each 15% larger than the last

# For each camera: its weight, the least PSNR, and the chroma and local contrast over the
# references'. LOL's training references are paler than its photos.
CAMERAS = {
    "lol": (1.0, 18.0, 1.35, 1.0),
    "lsrw": (1.3, 19.6, 1.0, 0.97),
    "sice": (2.4, 23.0, 1.0, 0.92),
}


def over(x: Tensor) -> Tensor:
    """0 up to 0, and then soon x."""
    return (x.relu().square() + 0.01).sqrt() - 0.1


def mean(x: Tensor, where: Tensor | None = None, least: float = 1e-4) -> Tensor:
    """For each photo. A part that is less than `least` of it counts for little."""
    return x.float().mean((1, 2, 3)) if where is None else mean(x * where) / (mean(where) + least)


def against_references(camera: str, samples: Samples) -> Losses:
    weight, least, chroma, contrast = CAMERAS[camera]
    x, above = (z / 255 for z in enhanced(samples, "fine", "above"))
    y, deviation = samples["reference"], above - x
    covariance, variances = deviation * samples["covariance"], deviation**2 + samples["variance"]
    psnr = -10 * mean((x - y) ** 2 + variances - 2 * covariance).log10().mean()
    ssim = (
        (2 * x * y + 1e-4) / (x * x + y * y + 1e-4) * (2 * covariance + 9e-4) / (variances + 9e-4)
    )
    paler = (_chroma(x) / _chroma(y) / chroma).log().abs() - 0.06
    flatter = contrast - _local_contrast(x) / _local_contrast(y)
    return {
        f"{camera} PSNR": 0.7 * over(least - psnr) - 0.45 * weight * psnr,
        f"{camera} SSIM": -26 * weight * ssim.mean(),
        f"{camera} look": 2.5 * over(3 * paler) + 3 * over(3 * flatter),
    }


def _chroma(x: Tensor) -> Tensor:
    return ((x - x.mean(1, True)).square().sum(1) + 1e-6).sqrt().mean()


def _local_contrast(x: Tensor) -> Tensor:
    return (luma(x)[..., 3:-3, 3:-3] - F.avg_pool2d(luma(x), 7, 1)).abs().mean()


def at_night(samples: Samples) -> Losses:
    fine, coarse = enhanced(samples, "fine", "coarse")
    before, after, busy = samples["lightness"], fine.amax(1, True), samples["busy"]
    given = 255 * luma(samples["fine"])
    shadow = (before >= 10) & (before <= 50)
    lift = mean(((after + 0.1) / (before + 0.1)).log(), shadow)[mean(shadow) > 0.02]
    grain = (fine - coarse).square().mean(1, True)
    blotches = (mean(grain, (busy < 2.2) & (before < 60), 0.1) + 1e-3).sqrt()
    lit = (255 * luma(samples["coarse"]) > 100) & (given > 100)
    sky = (torch.arange(SIDE) < SIDE / 4)[:, None] & (busy < 2.5) & (before < 45)
    darkest = (before < before.flatten(1).quantile(0.3, 1).view(-1, 1, 1, 1)) & (busy < 4)
    tint = mean(coarse.amax(1, True) - coarse.amin(1, True), darkest)
    fog = _fog(after)
    return {
        "median lift": 2.7 * over(3 * torch.tanh((math.log(3.3) - lift) / 0.3).mean()),
        "too little lift": 1.2 * over(2 * (math.log(2.6) - lift)).mean(),
        "too much lift": 1.5 * over(2 * (lift - math.log(4.5))).mean(),
        "blotches": 1.5 * over(blotches - 2.2).mean(),
        "mottle": 5 * torch.sigmoid(_mottle(samples, grain) - benchmark.MOTTLED).mean(),
        "fog": (
            8 * over((fog - 35) / 8) + 45 * torch.sigmoid((fog - benchmark.FOGGY + 2) / 3)
        ).mean(),
        "washed out": 2 * over((mean(luma(fine) - given, lit, 0.005) - 20) / 15).mean(),
        "sky as by day": 0.2 * ((after - 30 - 1.2 * before).relu() * sky).mean(),
        "tinted depths": over((tint - 14) / 15).mean(),
        "too bright": over((mean(luma(fine)) - 70 - 0.6 * mean(given)) / 15).mean(),
        "darker": over(10 * (mean(255 * samples["fine"]) / mean(fine)).log()).mean(),
    }


def _mottle(samples: Samples, grain: Tensor) -> Tensor:
    black = samples["broad lightness"] < 6
    return (mean(grain, black) + 1e-3).sqrt() * (mean(black) > 0.05)


def _fog(lightness: Tensor) -> Tensor:
    return lightness.flatten(1).kthvalue(SIDE * SIDE // 100).values


def once_spoiled(samples: Samples) -> Losses:
    """The last of them has a night sky at its top."""
    fine, coarse = enhanced(samples, "fine", "coarse")
    mottle = _mottle(samples, (fine - coarse).square().mean(1, True))
    sky = fine[-1, :, : SIDE // 3].amax(0).median()
    faults = (
        over(mottle - 5).sum() + over((_fog(fine.amax(1)) - 39) / 8).sum() + over((sky - 54) / 8)
    )
    return {"once spoiled": 0.6 * faults}


def against_the_light(samples: Samples) -> Losses:
    (fine,), before = enhanced(samples, "fine"), samples["lightness"]
    lift = mean(((fine.amax(1, True) + 0.1) / (before + 0.1)).log(), (before >= 4) & (before <= 40))
    rise = mean(fine - 255 * samples["fine"], samples["coarse"].mean(1, True) > 0.55)
    return {
        "backlit subject": 3 * over(2 * (math.log(3.5) - lift)).mean(),
        "view behind it": over((rise - 18) / 15).mean(),
    }


def by_day(samples: Samples) -> Losses:
    """So many of the photos should end within so many dB of what they were."""
    (fine,) = enhanced(samples, "fine")
    psnr = -10 * (mean((fine / 255 - samples["fine"]) ** 2) + 1e-8).log10()
    wishes = ((0.62, 64, 4), (0.74, 40, 2), (0.86, 30, 1.5))
    short = sum(over(10 * (n - torch.sigmoid((psnr - dB) / soft).mean())) for n, dB, soft in wishes)
    return {"daylight": 1.2 * short + 0.024 * (50 - psnr).relu().mean()}


def under_mishaps(sets: dict[str, Samples]) -> Losses:
    (usual,), rest, losses = enhanced(sets["dark"], "fine"), sets["dark"]["uncovered"], {}
    for name, most in (("lamp", 0.025), ("lettering", 0.04), ("large lamp", 0.13), ("video", 3)):
        (fine,) = enhanced(sets[name], "fine")
        ratio = mean(fine, rest) / mean(usual, rest)
        moved = (mean((fine - usual).abs()) if name == "video" else (ratio - 1).abs()) / most
        losses[name] = over(moved - 0.8).mean() + 0.5 * over(moved.max() - 1.3)
    return losses


def over_tinted_floors(samples: Samples) -> Losses:
    """The scene is grey, and the first of them has no floor."""
    (fine,) = enhanced(samples, "fine")
    colours, darker = fine[1:].mean((2, 3)), (0.75 * mean(fine[:1]) / mean(fine[1:])).log()
    faults = over(colours.amax(1) - colours.amin(1) - 5) + over(20 * darker)
    return {"tinted floors": 0.25 * faults.sum()}


def in_scenes(scenes: list[Scene], samples: Samples) -> Losses:
    """Each goal has a margin, which is smaller if it asks for little change."""
    loss = torch.zeros(())
    for scene, fine, given in zip(
        scenes, *enhanced(samples, "fine"), samples["given"], strict=True
    ):
        for goal in scene.goals:
            part = picked(goal.part, SCENE_SIDE)
            level, before = (fine[:, part].mean() + 0.01).log(), (255 * given[:, part].mean()).log()
            if goal.low:
                margin = min(0.08, abs(math.log(goal.low) - before) / 3)
                loss = loss + over(8 * (math.log(goal.low) + margin - level))
            if goal.high < 255:
                margin = min(0.08, abs(math.log(goal.high) - before) / 6 + 0.005)
                steepness = 8 if goal.high < 100 else 25
                loss = loss + over(steepness * (level - math.log(goal.high) + margin))
    return {"scenes": 0.9 * loss}


def beside_edges(samples: Samples) -> Losses:
    """Each half of the middle row should stay flat."""
    (fine,) = enhanced(samples, "fine")
    halves = fine[:, 0, fine.shape[-2] // 2].unflatten(-1, (2, -1))
    return {"halos": 0.3 * over((halves.amax(-1) - halves.amin(-1)).amax(1) - 4.8).sum()}


def in_a_fade(samples: Samples) -> Losses:
    """Each frame is 5% darker than the last, and the results should differ by less."""
    levels = mean(*enhanced(samples, "fine"))
    return {"fade": 0.5 * over(100 * levels.diff().abs() / levels.max() - 4).sum()}


def as_lamps_grow(slowly: Samples, quickly: Samples) -> Losses:
    """From one size to the next, the rest should change by no more than so many percent."""
    loss = torch.zeros(())
    for samples, sizes, most in ((slowly, LAMPS, 8), (quickly, len(LAMP_SHARES), 20)):
        levels = mean(*enhanced(samples, "fine"), samples["uncovered"]).view(-1, sizes)
        loss = loss + over(100 * levels.log().diff().abs() - most).sum() / most
    return {"growing lamps": 0.7 * loss}


def on_ramps() -> Losses:
    """A slow ramp should keep some of its slope, or a smooth sky gets a flat ring."""
    gain, floor, least = torch.tensor(
        [[4, 12, 12, 50, 256], [0, 0, 12 / 255, 0, 0], [0.4, 0.4, 0.25, 0.2, 0.05]]
    ).view(3, -1, 1, 1, 1)
    x = torch.linspace(0.02, 0.9, 45).expand(1, 3, 1, -1)
    around = torch.cat([0 * x[:, :1], 0 * x[:, :1] + 1, x[:, :1]], 1)
    y = relit(x, around, gain, torch.zeros(()), floor)
    slopes = (y.logit(1e-5).diff() / x.logit().diff()).amin((1, 2, 3), keepdim=True)
    return {"order": 0.8 * over(10 * (least - slopes)).sum()}
