"""The arguments of `lowlight fuse`. Nothing here imports torch."""

import argparse

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli._options import (
    add_method,
    add_quality,
    add_settings,
    non_empty_path,
)
from lowlight_torch.cli._shoot_arguments import add_shoot_options

_FUSION_METHODS = tuple(name for name in METHODS if name not in SINGLE_IMAGE_METHODS)


def default_fusion(exposures: int) -> str:
    """`mertens_fusion` would push a contrasty scene past both black and white."""
    return "two_exposure_fusion" if exposures == 2 else "edge_aware_fusion"


def add_fuse_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="two or more exposures of one size, in any order, or folders of brackets",
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=non_empty_path,
        metavar="OUT",
        help="the result, whose suffix sets the format; for a shoot, the folder for the results",
    )
    add_shoot_options(command)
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
    command.add_argument(
        "--reference",
        metavar="EXPOSURE",
        help="the exposure that the others follow: its file, or its place in the list, from 0 "
        "(default: the middle one by brightness)",
    )
    add_quality(command)
