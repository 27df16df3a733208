"""The options of a command that works through a shoot. Nothing here imports torch."""

import argparse

from lowlight_torch.cli._options import format_name
from lowlight_torch.io._formats import FORMATS


def add_shoot_options(command: argparse.ArgumentParser) -> None:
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
    command.add_argument(
        "--format",
        type=format_name,
        choices=FORMATS,
        metavar="FORMAT",
        help=f"one of {', '.join(FORMATS)} (default: that of each result's first photo)",
    )


def _group_size(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"expected a whole number from 2 up, got {text!r}")
    return int(text)
