"""Options that several commands share, and the types of their values. No torch is imported."""

import argparse
import math
from collections.abc import Iterable
from contextlib import suppress

from lowlight_torch.io._formats import FORMATS
from lowlight_torch.io._types import MAX_PIXELS


def add_method(
    command: argparse.ArgumentParser,
    names: Iterable[str],
    if_absent: str,
    *,
    default: str | None = None,
    action: str = "store",
) -> None:
    command.add_argument(
        "--method",
        choices=names,
        default=default,
        action=action,
        metavar="NAME",
        help=f"one of {', '.join(names)} (default: {if_absent})",
    )


def add_settings(command: argparse.ArgumentParser, *, strength: bool) -> None:
    command.add_argument(
        "--set",
        dest="settings",
        type=setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method, such as 0.5, 16/255 or auto; may be repeated; "
        "--method NAME --help explains them",
    )
    if strength:
        command.add_argument(
            "--strength",
            dest="settings",
            type=lambda value: ("strength", value),
            action="append",
            metavar="S",
            help="0 leaves a photo as it is, 1 is the full effect",
        )


def add_format(command: argparse.ArgumentParser, remark: str) -> None:
    command.add_argument(
        "--format",
        type=_format_name,
        choices=FORMATS,
        metavar="FORMAT",
        help=f"one of {', '.join(FORMATS)}{remark}",
    )


def add_quality(command: argparse.ArgumentParser) -> None:
    defaults = (f"{f.quality} for {f.name.upper()}" for f in FORMATS.values() if f.quality < 100)
    command.add_argument(
        "--quality",
        type=_quality,
        metavar="Q",
        help=f"1 to 100, for the lossy formats (default: {', '.join(defaults)})",
    )


def add_metadata_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--strip-metadata",
        action="store_true",
        help="write no location, nor any other metadata but the colour profile",
    )
    command.add_argument(
        "--keep-orientation",
        action="store_true",
        help="leave the pixels unturned and the orientation tag as it is",
    )


def add_temporal_denoise(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--temporal-denoise",
        type=_temporal_denoise,
        default=1.0,
        metavar="D",
        help="how much to average a clip over time where it is still, 0 to 4 (default: 1)",
    )


def add_batch_size(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--batch-size",
        type=_count,
        metavar="N",
        help="images of one size to compute together (default: by size and device)",
    )


def add_common(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--device", help="cpu, cuda, cuda:1, mps, ... (default: the best available)"
    )
    command.add_argument(
        "--max-pixels",
        type=_pixel_count,
        default=MAX_PIXELS,
        metavar="N",
        help=f"refuse larger images (default: {MAX_PIXELS / 1e6:g}MP)",
    )
    command.add_argument(
        "--white-level",
        type=_count,
        metavar="N",
        help="the value of white, as 4095 for 12 bits in 16-bit files (default: as each file says)",
    )
    command.set_defaults(keep_orientation=False)
    command.add_argument("--overwrite", action="store_true", help="replace files that exist")


def non_empty_path(text: str) -> str:
    if not text:  # an unset shell variable must not stand for the current folder
        raise argparse.ArgumentTypeError("expected a path, got nothing")
    return text


def setting(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    return name.strip().replace("-", "_"), value.strip()


def _format_name(text: str) -> str:
    return next((f.name for f in FORMATS.values() if f".{text.lower()}" in f.suffixes), text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, got {text!r}")
    return int(text)


def _quality(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 100:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 to 100, got {text!r}")
    return int(text)


def _temporal_denoise(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= 4:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a number from 0 to 4, got {text!r}")


def _pixel_count(text: str) -> int:
    number = text.upper().removesuffix("MP")
    try:
        pixels = float(number) * (1 if len(number) == len(text) else 1e6)
    except ValueError:
        pixels = math.nan
    if not 1 <= pixels < math.inf:
        raise argparse.ArgumentTypeError(f"expected pixels, as 400000000 or 400MP, got {text!r}")
    return round(pixels)
