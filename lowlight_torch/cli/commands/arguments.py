"""The command's arguments and help. Only the help on a chosen method imports torch."""

import argparse
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any, NoReturn

from lowlight_torch import __version__
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli.errors import one_line
from lowlight_torch.cli.option_types import (
    DEMO_SHEET,
    LARGEST_GROUP,
    denoising,
    format_name,
    non_empty_path,
    pixel_count,
    setting,
    whole,
)
from lowlight_torch.io._formats import FORMATS
from lowlight_torch.io._types import MAX_PIXELS

_COMMANDS = {
    "enhance": "enhance photos, video clips and folders of them",
    "fuse": "fuse exposures of one scene into one picture",
    "burst": "merge a hand-held burst into one bright, clean picture",
    "evaluate": "score methods, or another program's results, on a folder of photos",
    "demo": "show one photo under every method, or at several values of a setting",
}
_ALL, _WRITERS = " ".join(_COMMANDS), "enhance fuse burst"

# Takes the commands that have an argument, its flags, its help, and argparse's other keywords.
Add = Callable[..., None]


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
        from lowlight_torch.cli.settings import explain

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
    parsers = {
        name: commands.add_parser(
            name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False
        )
        for name, text in _COMMANDS.items()
    }

    def add(takers: str, flags: str, text: str, **keywords: Any) -> None:
        for name in takers.split():
            parsers[name].add_argument(*flags.split(), help=text, **keywords)

    for add_topic in (_files, _methods, _groups, _encoding, _resources):
        add_topic(add)
    parser.set_defaults(keep_orientation=False)
    return parser


def _files(add: Add) -> None:
    inputs, path = {"nargs": "+", "metavar": "INPUT"}, {"type": non_empty_path, "metavar": "PATH"}
    add("enhance", "inputs", "a file, or a folder with its subfolders", **inputs)
    add("fuse", "inputs", "exposures of one size, in any order, or folders of brackets", **inputs)
    add("burst", "inputs", "frames of one size and exposure, or folders of bursts", **inputs)
    add("evaluate", "input", "a folder of dark photos, or one photo", metavar="INPUT")
    add("demo", "photo", "default: a dusk photo from scikit-image", nargs="?", metavar="PHOTO")
    text = "the folder for the results, or the name of a single one, whose suffix sets its format"
    add(_WRITERS, "-o --output", text, required=True, **path)
    add("demo", "-o --output", f"default: {DEMO_SHEET}, which each run replaces", **path)
    text = "well-exposed photos under the same names; adds PSNR, SSIM and colour difference"
    add("evaluate", "--reference", text, **path)
    text = "another program's pictures to score, in place of the methods; may be repeated"
    add("evaluate", "--results", text, action="append", default=[], **path)
    text = "also write the means and each photo's scores; - prints them in place of the table"
    add("evaluate", "--json", text, **path)
    add(_ALL, "--overwrite", "replace files that exist", action="store_true")


def _methods(add: Add) -> None:
    def add_method(taker: str, names: Iterable[str], if_absent: str, **keywords: Any) -> None:
        text = f"one of {', '.join(names)} (default: {if_absent})"
        add(taker, "--method", text, choices=names, metavar="NAME", **keywords)

    usual, fusions = SINGLE_IMAGE_METHODS[0], [x for x in METHODS if x not in SINGLE_IMAGE_METHODS]
    add_method("enhance burst", SINGLE_IMAGE_METHODS, usual, default=usual)
    add_method("fuse", fusions, "a blend that keeps both ends of the range, with no halos")
    add_method("evaluate", SINGLE_IMAGE_METHODS, "all; repeat it to choose some", action="append")
    add_method("demo", METHODS, f"all, or {usual} with --sweep or --set")
    settings = {"dest": "settings", "action": "append"}
    text = "a setting, as 0.5, 16/255 or auto; may be repeated; --method NAME --help lists them"
    add(_ALL, "--set", text, type=setting, default=[], metavar="NAME=VALUE", **settings)
    text, takers = "0 leaves a photo as it is, 1 is the full effect", "enhance burst evaluate demo"
    add(takers, "--strength", text, type=lambda x: ("strength", x), metavar="S", **settings)
    text = "show one setting at several values; NAME=1,2,4 chooses the values"
    add("demo", "--sweep", text, type=setting, metavar="NAME")
    text = "how much to average a clip over time where it is still, 0 to 4 (default: 1)"
    add("enhance", "--temporal-denoise", text, type=denoising, default=1.0, metavar="D")


def _groups(add: Add) -> None:
    text = f"take every N photos together, by name, up to {LARGEST_GROUP} (default: by their time)"
    add("fuse burst", "--group", text, type=whole(2, LARGEST_GROUP), metavar="N")
    text = "only say which photos go together, and which are left over"
    add("fuse burst", "--dry-run", text, action="store_true")
    text = "the photo that the others follow: its file, or its place in the list, from 0"
    add("fuse", "--reference", f"{text} (default: the middle one by brightness)", metavar="PHOTO")
    add("burst", "--reference", f"{text} (default: the sharpest)", metavar="PHOTO")
    text = "do not correct the camera's movement, nor check that all show one scene"
    add("fuse", "--no-align", text, dest="align", action="store_false")
    add("fuse", "--deghost", "show whatever moved only once (the default)", action="store_true")
    add("fuse", "--no-deghost", "blend whatever moved", dest="deghosts", action="store_false")


def _encoding(add: Add) -> None:
    text = f"one of {', '.join(FORMATS)}, for photos (default: that of each input)"
    add(_WRITERS, "--format", text, type=format_name, choices=FORMATS, metavar="FORMAT")
    defaults = (f"{f.quality} for {f.name.upper()}" for f in FORMATS.values() if f.quality < 100)
    text = f"1 to 100, for the lossy formats (default: {', '.join(defaults)})"
    add(_WRITERS, "--quality", text, type=whole(1, 100), metavar="Q")
    text = "write no location, subtitles or other metadata, except the colour profile"
    add(_WRITERS, "--strip-metadata", text, action="store_true")
    text = "leave the pixels unturned and the orientation tag as it is"
    add(_WRITERS, "--keep-orientation", text, action="store_true")
    text = "the value of white, as 4095 for 12 bits in 16-bit files (default: as each file says)"
    add(_ALL, "--white-level", text, type=whole(1), metavar="N")
    text = "keep the frames that decode in a damaged clip, and say what was dropped"
    add("enhance", "--salvage", text, action="store_true")


def _resources(add: Add) -> None:
    add(_ALL, "--device", "cpu, cuda, cuda:1, mps, ... (default: the best available)")
    text = f"refuse larger images (default: {MAX_PIXELS / 1e6:g}MP)"
    add(_ALL, "--max-pixels", text, type=pixel_count, default=MAX_PIXELS, metavar="N")
    text = "images of one size to compute together (default: by size and device)"
    add("enhance evaluate", "--batch-size", text, type=whole(1), metavar="N")
    text = "wrap the method in torch.compile, which makes it no faster"
    add("enhance", "--compile", text, action="store_true")
