"""The `lowlight` command."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module

from lowlight_torch.cli.commands.arguments import build_parser
from lowlight_torch.cli.errors import FAILED, INTERRUPTED, USAGE, UsageError, describe, one_line

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments (by default the process's) and return its exit status.

    >>> from lowlight_torch.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    lowlight ...
    0
    """
    try:
        arguments = build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with _quiet_codecs():
            # Imported only now, so that `--help` and mistakes in the arguments need no torch.
            return import_module(f"{__name__}.commands.{arguments.command}").run(arguments)
    except UsageError as error:
        print(f"lowlight {arguments.command}: error: {one_line(str(error))}", file=sys.stderr)
        return USAGE
    except OSError as error:
        print(f"lowlight: {describe(error)}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("lowlight: interrupted", file=sys.stderr)
        return INTERRUPTED


@contextmanager
def _quiet_codecs() -> Iterator[None]:
    """They remark on odd files without naming them. What matters is raised, and named."""
    with ExitStack() as undo, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module=r"PIL\.")
        for logger in map(logging.getLogger, ("tifffile", "imagecodecs")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if "SVT_LOG" not in os.environ:  # only this keeps the banner of SVT-AV1 off stderr
            os.environ["SVT_LOG"] = "0"
            undo.callback(os.environ.pop, "SVT_LOG")
        yield
