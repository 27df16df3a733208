"""From the photos of one bracket to its fused picture, as the options of `lowlight fuse` say."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from lowlight_torch._catalog import METHODS
from lowlight_torch._cli_maths.preparation import AnotherScene, prepare_bracket
from lowlight_torch._cli_maths.shadows import keep_shadows
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._errors import UsageError, one_line
from lowlight_torch.cli._files import Photo, describe_shape
from lowlight_torch.cli._fuse_arguments import default_fusion
from lowlight_torch.cli._grouping import Shot, brackets_in
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._report import note
from lowlight_torch.cli._turning import turned_alike
from lowlight_torch.io._samples import convert, is_opaque


class Fuser:
    """The `Combiner` for brackets. What is wrong with one bracket is a `UsageError`."""

    verb, noun = "Fused", "bracket"

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._device = choose_device(arguments.device)
        self._methods: dict[str, nn.Module] = {}

    def divide(self, series: Sequence[Shot]) -> Iterable[Sequence[Shot]]:
        return brackets_in(series)

    def method_for(self, size: int) -> str:
        return self._arguments.method or default_fusion(size)

    def prepare(self, sizes: Iterable[int]) -> str:
        for name in sorted(set(map(self.method_for, sizes))):
            self._methods[name] = build_method(name, self._arguments.settings, self._device)
        return f"with {' and '.join(self._methods)} on {self._device.type}"

    def check(self, paths: Sequence[str]) -> None:
        """Refuse a bracket that the options do not suit, whatever its pixels."""
        name = self.method_for(len(paths))
        if METHODS[name].takes == "pair" and len(paths) != 2:
            raise UsageError(f"{name} takes two exposures, got {len(paths)}")
        _place_of(self._arguments.reference, paths)

    def combine(
        self, paths: Sequence[str], photos: Sequence[Photo]
    ) -> tuple[np.ndarray, list[Photo]]:
        self.check(paths)
        arguments, name = self._arguments, self.method_for(len(paths))
        sources = turned_alike(paths, photos)
        _check_alike(paths, sources)
        dtype = np.result_type(*(photo.pixels for photo in sources))
        exposures = tuple(convert(photo.pixels, dtype) for photo in sources)

        def fuse(*images: Tensor) -> Tensor:
            images, alpha, unmatched = prepare_bracket(
                images,
                _alphas(sources),
                reference=_place_of(arguments.reference, paths),
                align=arguments.align,
                deghost=arguments.deghost,
            )
            for index in unmatched:
                note(paths[index], "alignment failed, as too little matches; it is fused as it is")
            if alpha is not None:
                sources[0] = _with_alpha(sources[0], alpha)
            fused = on_exposures(name, self._methods[name])(*images)
            return fused if arguments.method else keep_shadows(fused, images)

        [(_, result)] = Engine(fuse, self._device).run([Item(paths[0], exposures, None)])
        if isinstance(result, AnotherScene):
            raise UsageError(
                f"{paths[result.index]} and {paths[result.reference]} show different scenes, or "
                "lie too far apart to align; --no-align fuses them as they are"
            )
        if isinstance(result, Exception):
            raise result
        return result, sources


def on_exposures(name: str, method: nn.Module) -> Callable[..., Tensor]:
    """The method as a function of one argument per exposure."""
    if METHODS[name].takes == "bracket":
        return lambda *exposures: method(list(exposures))
    return method


def _check_alike(paths: Sequence[str], photos: Sequence[Photo]) -> None:
    first = photos[0]
    for path, photo in zip(paths, photos, strict=True):
        if photo.pixels.shape != first.pixels.shape:
            raise UsageError(
                f"exposures must match, but {paths[0]} is {describe_shape(first.pixels)} "
                f"and {path} is {describe_shape(photo.pixels)}"
            )
        if photo.metadata.icc_profile != first.metadata.icc_profile:
            note(path, f"its colour profile differs; the result has that of {one_line(paths[0])}")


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


def _alphas(photos: Sequence[Photo]) -> Tensor | None:
    """Every exposure's opacity as `(1, N, 1, H, W)`, or None if all are opaque."""
    alphas = [photo.metadata.alpha for photo in photos]
    known = [alpha for alpha in alphas if alpha is not None]
    if all(map(is_opaque, known)):
        return None
    opaque = np.ones(known[0].shape, np.float32)
    planes = [opaque if alpha is None else convert(alpha, np.float32) for alpha in alphas]
    return torch.from_numpy(np.stack(planes))[None, :, None]


def _with_alpha(photo: Photo, alpha: Tensor) -> Photo:
    """The photo with this alpha channel in place of its own, if it has one."""
    if photo.metadata.alpha is None:
        return photo
    plane = convert(alpha[0, 0].numpy(force=True), photo.metadata.alpha.dtype)
    return photo._replace(metadata=replace(photo.metadata, alpha=plane))
