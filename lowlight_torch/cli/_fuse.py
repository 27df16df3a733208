"""`lowlight fuse`."""

import sys
from argparse import Namespace
from collections.abc import Callable

import numpy as np
from torch import Tensor, nn

from lowlight_torch._catalog import METHODS
from lowlight_torch.cli import _files
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._errors import FAILED, UsageError, describe, one_line
from lowlight_torch.cli._find import require
from lowlight_torch.cli._fuse_arguments import default_fusion
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._plan import format_of_output, require_free
from lowlight_torch.cli._report import note
from lowlight_torch.cli._team import require_alone
from lowlight_torch.io._atomic import remove_partials
from lowlight_torch.io._samples import convert


def run(arguments: Namespace) -> int:
    require_alone()
    paths, output = arguments.inputs, arguments.output
    name = arguments.method or default_fusion(len(paths))
    if len(paths) < 2:
        raise UsageError("expected two or more exposures; for one photo use 'lowlight enhance'")
    if METHODS[name].takes == "pair" and len(paths) != 2:
        raise UsageError(f"{name} takes two exposures, got {len(paths)}")
    for path in paths:
        require(path)
    format = format_of_output(output)
    require_free(output, overwrite=arguments.overwrite)
    device = choose_device(arguments.device)
    method = build_method(name, arguments.settings, device)

    pictures = [_files.read(path, arguments.max_pixels) for path in paths]
    first = pictures[0]
    for path, picture in zip(paths, pictures, strict=True):
        if picture.pixels.shape != first.pixels.shape:
            raise UsageError(
                f"exposures must match, but {paths[0]} is {_files.describe_shape(first.pixels)} "
                f"and {path} is {_files.describe_shape(picture.pixels)}"
            )
        if picture.metadata.icc_profile != first.metadata.icc_profile:
            note(path, f"its colour profile differs; the result has that of {one_line(paths[0])}")
    dtype = np.result_type(*(picture.pixels for picture in pictures))
    exposures = tuple(convert(picture.pixels, dtype) for picture in pictures)

    [(_, result)] = Engine(on_exposures(name, method), device).run([Item(output, exposures, None)])
    if isinstance(result, Exception):
        print(f"lowlight: {describe(result, output)}", file=sys.stderr)
        return FAILED
    remove_partials([output])
    _files.write(
        output,
        result,
        first.metadata,
        format,
        quality=arguments.quality,
        overwrite=arguments.overwrite,
    )
    print(f"Fused {len(paths)} exposures with {name} into {one_line(output)}")
    return 0


def on_exposures(name: str, method: nn.Module) -> Callable[..., Tensor]:
    """The method as a function of one argument per exposure."""
    if METHODS[name].takes == "bracket":
        return lambda *exposures: method(list(exposures))
    return method
