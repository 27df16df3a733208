"""The arguments of `lowlight fuse`. Nothing here imports torch."""

import argparse

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli._options import (
    add_method,
    add_quality,
    add_settings,
    non_empty_path,
)

_FUSION_METHODS = tuple(name for name in METHODS if name not in SINGLE_IMAGE_METHODS)


def default_fusion(exposures: int) -> str:
    """The first method in the table that is made for this many exposures."""
    takes = "pair" if exposures == 2 else "bracket"
    return next(name for name, entry in METHODS.items() if entry.takes == takes)


def add_fuse_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs",
        nargs="+",
        metavar="EXPOSURE",
        help="two or more photos of one size, in any order",
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=non_empty_path,
        metavar="FILE",
        help="the result; its suffix sets the format",
    )
    add_method(command, _FUSION_METHODS, f"{default_fusion(2)} for two, else {default_fusion(3)}")
    add_settings(command, strength=False)
    command.add_argument(
        "--no-align",
        dest="align",
        action="store_false",
        help="do not correct the camera's movement between the exposures",
    )
    command.add_argument(
        "--deghost", action="store_true", help="take whatever moved from the reference alone"
    )
    command.add_argument(
        "--reference",
        metavar="EXPOSURE",
        help="the exposure that the others follow: its file, or its place in the list, from 0 "
        "(default: the middle one by brightness)",
    )
    add_quality(command)
