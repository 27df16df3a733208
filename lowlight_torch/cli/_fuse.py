"""`lowlight fuse`."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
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
from lowlight_torch.io._samples import convert, is_opaque
from lowlight_torch.methods._preparation import prepare_bracket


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
    reference = _place_of(arguments.reference, paths)
    format = format_of_output(output)
    require_free(output, overwrite=arguments.overwrite)
    device = choose_device(arguments.device)
    method = build_method(name, arguments.settings, device)

    pictures = [_files.load(path, arguments) for path in paths]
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

    alphas = _alphas(pictures)

    def fuse(*images: Tensor) -> Tensor:
        images, alpha, unmatched = prepare_bracket(
            images, alphas, reference=reference, align=arguments.align, deghost=arguments.deghost
        )
        for index in unmatched:
            note(paths[index], "alignment failed, as too little matches; it is fused as it is")
        if alpha is not None:
            pictures[0] = _with_alpha(first, alpha)
        return on_exposures(name, method)(*images)

    [(_, result)] = Engine(fuse, device).run([Item(output, exposures, None)])
    if isinstance(result, Exception):
        print(f"lowlight: {describe(result, output)}", file=sys.stderr)
        return FAILED
    remove_partials([output])
    _files.save(output, result, pictures, format, arguments)
    print(f"Fused {len(paths)} exposures with {name} into {one_line(output)}")
    return 0


def on_exposures(name: str, method: nn.Module) -> Callable[..., Tensor]:
    """The method as a function of one argument per exposure."""
    if METHODS[name].takes == "bracket":
        return lambda *exposures: method(list(exposures))
    return method


def _place_of(reference: str | None, paths: Sequence[str]) -> int | None:
    """The index of the exposure that `--reference` names."""
    if reference is None:
        return None
    for index, path in enumerate(paths):
        if os.path.exists(reference) and os.path.samefile(reference, path):
            return index
    if reference in map(str, range(-len(paths), len(paths))):
        return int(reference) % len(paths)
    raise UsageError(
        f"expected one of the exposures for --reference, or 0 to {len(paths) - 1}, "
        f"got {reference!r}"
    )


def _alphas(pictures: Sequence[_files.Photo]) -> Tensor | None:
    """Every exposure's opacity as `(1, N, 1, H, W)`, or None if all are opaque."""
    alphas = [picture.metadata.alpha for picture in pictures]
    known = [alpha for alpha in alphas if alpha is not None]
    if all(map(is_opaque, known)):
        return None
    opaque = np.ones(known[0].shape, np.float32)
    planes = [opaque if alpha is None else convert(alpha, np.float32) for alpha in alphas]
    return torch.from_numpy(np.stack(planes))[None, :, None]


def _with_alpha(picture: _files.Photo, alpha: Tensor) -> _files.Photo:
    """The picture with this alpha channel in place of its own, if it has one."""
    if picture.metadata.alpha is None:
        return picture
    plane = convert(alpha[0, 0].numpy(force=True), picture.metadata.alpha.dtype)
    return picture._replace(metadata=replace(picture.metadata, alpha=plane))
