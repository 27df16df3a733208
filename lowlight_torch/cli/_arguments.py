"""The command's arguments and help. Only the help on a chosen method imports torch."""

import argparse
from itertools import pairwise
from typing import Any, NoReturn

from lowlight_torch import __version__
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli._errors import one_line
from lowlight_torch.cli._group_arguments import add_burst_arguments, add_fuse_arguments
from lowlight_torch.cli._options import (
    add_batch_size,
    add_common,
    add_format,
    add_metadata_options,
    add_method,
    add_quality,
    add_settings,
    add_temporal_denoise,
    non_empty_path,
    setting,
)

DEMO_SHEET = "lowlight-demo.png"


class _Parser(argparse.ArgumentParser):
    _chosen: tuple[str, ...] = ()

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Look ahead for the methods, since `--help` answers before later words are read."""
        words = [part for word in args or () for part in word.split("=")]
        self._chosen = tuple(b for a, b in pairwise(words) if a == "--method" and b in METHODS)
        return super().parse_known_args(args, namespace)

    def format_help(self) -> str:
        if not self._chosen:
            return super().format_help()
        from lowlight_torch.cli._settings import explain

        return super().format_help() + "".join(map(explain, self._chosen))

    def error(self, message: str) -> NoReturn:
        super().error(one_line(message))  # it may quote a file name that a shell has filled in


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: each one that worked today would break when an option is added.
    parser = _Parser(
        prog="lowlight", description="Enhance dark photos and fuse exposures.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"lowlight {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_arguments, summary in (
        ("enhance", _enhance, "enhance photos, video clips and folders of them"),
        ("fuse", add_fuse_arguments, "fuse exposures of one scene into one picture"),
        ("burst", add_burst_arguments, "merge a hand-held burst into one bright, clean picture"),
        ("evaluate", _evaluate, "score methods on a folder of photos"),
        ("demo", _demo, "show one photo under every method, or at several values of a setting"),
    ):
        description = f"{summary.capitalize()}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        add_arguments(command)
        if name in ("enhance", "fuse", "burst"):
            add_metadata_options(command)
        add_common(command)
    return parser


def _enhance(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a file, or a folder with its subfolders"
    )
    command.add_argument(
        "-o",
        "--output",
        required=True,
        type=non_empty_path,
        metavar="OUT",
        help="the folder for the results; for one file, also a file name",
    )
    add_method(
        command, SINGLE_IMAGE_METHODS, SINGLE_IMAGE_METHODS[0], default=SINGLE_IMAGE_METHODS[0]
    )
    add_settings(command, strength=True)
    add_format(command, ", for photos (default: that of each input)")
    add_quality(command)
    add_temporal_denoise(command)
    command.add_argument(
        "--salvage",
        action="store_true",
        help="keep the frames that decode in a damaged clip, and say what was dropped",
    )
    add_batch_size(command)
    command.add_argument(
        "--compile",
        action="store_true",
        help="use torch.compile, which takes a minute or so to start and then serves every size",
    )


def _evaluate(command: argparse.ArgumentParser) -> None:
    command.add_argument("input", metavar="INPUT", help="a folder of dark photos, or one photo")
    command.add_argument(
        "--reference",
        type=non_empty_path,
        metavar="PATH",
        help="well-exposed photos under the same names; adds PSNR, SSIM and colour difference",
    )
    add_method(
        command, SINGLE_IMAGE_METHODS, "all; repeat the option to choose some", action="append"
    )
    add_settings(command, strength=True)
    command.add_argument(
        "--json",
        type=non_empty_path,
        metavar="FILE",
        help="also write the means and each photo's scores; - prints them in place of the table",
    )
    add_batch_size(command)


def _demo(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "photo", nargs="?", metavar="PHOTO", help="default: a dusk photo from scikit-image"
    )
    command.add_argument(
        "-o",
        "--output",
        type=non_empty_path,
        metavar="FILE",
        help=f"default: {DEMO_SHEET}, which each run replaces",
    )
    command.add_argument(
        "--sweep",
        type=setting,
        metavar="NAME",
        help="show one setting at several values; NAME=1,2,4 chooses the values",
    )
    add_method(command, METHODS, f"all, or {SINGLE_IMAGE_METHODS[0]} with --sweep or --set")
    add_settings(command, strength=True)
