"""The hard frames, which every way of running a method must meet."""

import io
import os
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from PIL import Image

from tests.scenes import photo, read

SIZE = (45, 64)
REAL_PHOTOS = ("lol-eval/low/1.png", "mef/Candle.png", "lime/1.bmp", "dicm/01.jpg")


@cache
def hard_frames(size=SIZE):
    """Frames on 8-bit levels, by name. Real photos join them if LOWLIGHT_DATA is set."""
    height, width = size
    generator = torch.Generator().manual_seed(0)
    dim = resized(photo("coffee"), size) * 0.3

    def painted(image, level, rows, columns=slice(None)):
        image = image.clone()
        image[:, rows, columns] = level
        return image

    top, bottom = slice(height // 4), slice(-height // 4, None)
    frames = {
        "black": torch.zeros(3, *size),
        "white": torch.ones(3, *size),
        "flat grey": torch.full((3, *size), 0.3),
        "black bars": painted(painted(dim, 0, top), 0, bottom),
        "grey padding": painted(dim, 114 / 255, slice(None), slice(-width // 3, None)),
        "blown-out sky": painted(resized(photo("rocket"), size) * 0.5, 1, slice(height // 2)),
        "small lamp": painted(dim / 8, 1, slice(9, 12), slice(20, 23)),
        "low-quality JPEG": compressed(dim, quality=10),
        "noise": torch.rand(3, *size, generator=generator),
        "sensor noise": (2 + 2 * torch.randn(3, *size, generator=generator)) / 255,
    }
    if folder := os.environ.get("LOWLIGHT_DATA"):
        frames |= {path: resized(read(Path(folder, path)) / 255, size) for path in REAL_PHOTOS}
    return {name: (x.clamp(0, 1) * 255).round() / 255 for name, x in frames.items()}


def resized(image, size):
    return F.interpolate(image[None], size, mode="bilinear")[0]


def compressed(image, quality):
    file = io.BytesIO()
    pixels = (image * 255).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return read(file) / 255


def assert_agrees_on_hard_frames(method, run, eager, size=SIZE, tolerance=1e-3):
    """Both take the method's arguments for a batch of one, and differ little on average."""
    errors = {}
    for name, frame in hard_frames(size).items():
        arguments = method.arguments(frame[None])
        with torch.no_grad():
            errors[name] = (run(*arguments) - eager(*arguments)).abs().mean().item()
    assert {name: error for name, error in errors.items() if not error < tolerance} == {}
