"""The types of the options' values, and the limits on them. No torch is imported."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress

from lowlight_torch.io._formats import FORMATS

DEMO_SHEET = "lowlight-demo.png"
LARGEST_GROUP = 256  # all of its photos are in memory at once


def non_empty_path(text: str) -> str:
    if not text:  # an unset shell variable must not stand for the current folder
        raise argparse.ArgumentTypeError("expected a path, got nothing")
    return text


def setting(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return name.strip().replace("-", "_"), value.strip()


def format_name(text: str) -> str:
    return next((f.name for f in FORMATS.values() if f".{text.lower()}" in f.suffixes), text)


def whole(low: int, high: float = math.inf) -> Callable[[str], int]:
    span = f"from {low} up" if high == math.inf else f"from {low} to {high}"

    def parse(text: str) -> int:
        if not text.isdecimal() or not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"expected a whole number {span}, got {text!r}")
        return int(text)

    return parse


def denoising(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 4:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 4, got {text!r}")


def pixel_count(text: str) -> int:
    number = text.upper().removesuffix("MP")
    try:
        pixels = float(number) * (1 if len(number) == len(text) else 1e6)
    except ValueError:
        pixels = math.nan
    if not 1 <= pixels < math.inf:
        raise argparse.ArgumentTypeError(f"expected pixels, as 400000000 or 400MP, got {text!r}")
    return round(pixels)
