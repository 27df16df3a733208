"""The arguments of `lowlight fuse` and `lowlight burst`. Nothing here imports torch."""

import argparse

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli._options import (
    add_format,
    add_method,
    add_quality,
    add_settings,
    non_empty_path,
)

_FUSION_METHODS = tuple(name for name in METHODS if name not in SINGLE_IMAGE_METHODS)


def default_fusion(exposures: int) -> str:
    """`mertens_fusion` would push a contrasty scene past both black and white."""
    return "two_exposure_fusion" if exposures == 2 else "edge_aware_fusion"


def add_fuse_arguments(command: argparse.ArgumentParser) -> None:
    _add_files(command, "two or more exposures of one size, in any order, or folders of brackets")
    default = f"{default_fusion(2)} for two, else {default_fusion(3)}, with black shadows lifted"
    add_method(command, _FUSION_METHODS, default)
    add_settings(command, strength=False)
    command.add_argument(
        "--no-align",
        dest="align",
        action="store_false",
        help="do not correct the camera's movement, nor check that all show one scene",
    )
    command.add_argument(
        "--deghost", action="store_true", help="take whatever moved from the reference alone"
    )
    _add_reference(command, "exposure", "the middle one by brightness")


def add_burst_arguments(command: argparse.ArgumentParser) -> None:
    _add_files(command, "two or more frames of one size and exposure, or folders of bursts")
    default = SINGLE_IMAGE_METHODS[0]
    add_method(command, SINGLE_IMAGE_METHODS, f"{default}, after merging", default=default)
    add_settings(command, strength=True)
    _add_reference(command, "frame", "the sharpest")


def _add_files(command: argparse.ArgumentParser, inputs: str) -> None:
    command.add_argument("inputs", nargs="+", metavar="INPUT", help=inputs)
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=non_empty_path,
        metavar="OUT",
        help="the result, whose suffix sets the format; for a shoot, the folder for the results",
    )
    command.add_argument(
        "--group",
        type=_group_size,
        metavar="N",
        help="take every N photos together, by name (default: by the time of capture)",
    )
    command.add_argument(
        "--dry-run",
        action="store_true",
        help="only say which photos go together, and which are left over",
    )
    add_format(command, " (default: that of each result's first photo)")
    add_quality(command)


def _add_reference(command: argparse.ArgumentParser, part: str, default: str) -> None:
    command.add_argument(
        "--reference",
        metavar=part.upper(),
        help=f"the {part} that the others follow: its file, or its place in the list, from 0 "
        f"(default: {default})",
    )


def _group_size(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"expected a whole number from 2 up, got {text!r}")
    return int(text)
