"""The command's arguments and help. Nothing here imports torch."""

import argparse
import math
from collections.abc import Iterable

from lowlight_torch import __version__
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.io._formats import FORMATS
from lowlight_torch.io._types import MAX_PIXELS
from lowlight_torch.io._write import DEFAULT_QUALITY

DEMO_SHEET = "lowlight-demo.png"
_FUSION_METHODS = tuple(name for name in METHODS if name not in SINGLE_IMAGE_METHODS)


def default_fusion(exposures: int) -> str:
    """The first method in the table that is made for this many exposures."""
    takes = "pair" if exposures == 2 else "bracket"
    return next(name for name, entry in METHODS.items() if entry.takes == takes)


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: each one that worked today would break when an option is added.
    parser = argparse.ArgumentParser(
        prog="lowlight", description="Enhance dark photos and fuse exposures.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"lowlight {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in (
        ("enhance", _enhance, "enhance photos and folders of photos"),
        ("fuse", _fuse, "fuse exposures of one scene into one picture"),
        ("evaluate", _evaluate, "score methods on a folder of photos"),
        ("demo", _demo, "show one photo under every method"),
    ):
        description = f"{summary.capitalize()}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        add_arguments(command)
        _add_common(command)
    return parser


def _enhance(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a file, or a folder with its subfolders"
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=_path,
        metavar="OUT",
        help="the folder for the results; for one file, also a file name",
    )
    _add_method(
        command, SINGLE_IMAGE_METHODS, SINGLE_IMAGE_METHODS[0], default=SINGLE_IMAGE_METHODS[0]
    )
    _add_settings(command, strength=True)
    command.add_argument(
        "--format",
        type=_format_name,
        choices=FORMATS,
        metavar="FORMAT",
        help=f"one of {', '.join(FORMATS)} (default: that of each input)",
    )
    _add_quality(command)
    _add_batch_size(command)
    command.add_argument(
        "--compile",
        action="store_true",
        help="use torch.compile; each image size takes a minute or more to start",
    )


def _fuse(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs",
        nargs="+",
        metavar="EXPOSURE",
        help="two or more aligned photos of one size, in any order",
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=_path,
        metavar="FILE",
        help="the result; its suffix sets the format",
    )
    _add_method(command, _FUSION_METHODS, f"{default_fusion(2)} for two, else {default_fusion(3)}")
    _add_settings(command, strength=False)
    _add_quality(command)


def _evaluate(command: argparse.ArgumentParser) -> None:
    command.add_argument("input", metavar="INPUT", help="a folder of dark photos, or one photo")
    command.add_argument(
        "--reference",
        type=_path,
        metavar="PATH",
        help="well-exposed photos under the same names; adds PSNR and SSIM",
    )
    _add_method(
        command, SINGLE_IMAGE_METHODS, "all; repeat the option to choose some", action="append"
    )
    _add_settings(command, strength=True)
    command.add_argument(
        "--json",
        type=_path,
        metavar="FILE",
        help="also write the means and each photo's scores; - prints them in place of the table",
    )
    _add_batch_size(command)


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "photo", nargs="?", metavar="PHOTO", help="default: a dusk photo from the extra 'demo'"
    )
    command.add_argument(
        "-o",
        "--output",
        type=_path,
        metavar="FILE",
        help=f"default: {DEMO_SHEET}, which each run replaces",
    )


def _add_method(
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


def _add_settings(command: argparse.ArgumentParser, *, strength: bool) -> None:
    command.add_argument(
        "--set",
        dest="settings",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a setting of the method; may be repeated; an unknown name lists them",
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


def _add_quality(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--quality",
        type=_quality,
        metavar="Q",
        help=f"1 to 100, for JPEG, WebP, AVIF and HEIC (default: {DEFAULT_QUALITY})",
    )


def _add_batch_size(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--batch-size",
        type=_count,
        metavar="N",
        help="images of one size to compute together (default: by size and device)",
    )


def _add_common(command: argparse.ArgumentParser) -> None:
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
    command.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _path(text: str) -> str:
    if not text:  # an unset shell variable must not stand for the current folder
        raise argparse.ArgumentTypeError("expected a path, got nothing")
    return text


def _setting(text: str) -> tuple[str, str]:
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


def _pixel_count(text: str) -> int:
    number = text.upper().removesuffix("MP")
    try:
        pixels = float(number) * (1 if len(number) == len(text) else 1e6)
    except ValueError:
        pixels = math.nan
    if not 1 <= pixels < math.inf:
        raise argparse.ArgumentTypeError(f"expected pixels, as 400000000 or 400MP, got {text!r}")
    return round(pixels)
