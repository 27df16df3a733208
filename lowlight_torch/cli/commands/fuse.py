"""`lowlight fuse`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lowlight_torch._catalog import METHODS
from lowlight_torch.cli.brackets.combiner import Combiner
from lowlight_torch.cli.brackets.grouping import brackets_in
from lowlight_torch.cli.brackets.preparation import AnotherScene, prepare_bracket
from lowlight_torch.cli.brackets.shadows import keep_ends
from lowlight_torch.cli.brackets.shoot import run_combiner
from lowlight_torch.cli.errors import UsageError
from lowlight_torch.cli.model import on_exposures
from lowlight_torch.cli.report import note
from lowlight_torch.io._read import Picture
from lowlight_torch.io._samples import convert, is_opaque

# The defaults take whole pyramids, since their papers' fewer levels darken a wall beside a window.
_FOR_TWO = "two_exposure_fusion", [("levels", "32")]
_FOR_MORE = "edge_aware_fusion", [("levels", "32"), ("highlights", "0.5")]


class _Fuser(Combiner):
    verb, noun, part = "Fused", "bracket", "exposure"
    divide, why_alone = staticmethod(brackets_in), "its exposure repeats a neighbour's"

    def method_for(self, size: int) -> tuple[str, list[tuple[str, str]]]:
        name, settings = _FOR_TWO if size == 2 else _FOR_MORE
        named = self._arguments.method
        return named or name, ([] if named else settings) + self._arguments.settings

    def check(self, paths: Sequence[str]) -> None:
        name, _ = self.method_for(len(paths))
        if METHODS[name].takes == "pair" and len(paths) != 2:
            raise UsageError(f"{name} takes two exposures, got {len(paths)}")
        super().check(paths)

    def _compute(self, paths: Sequence[str], sources: list[Picture], *images: Tensor) -> Tensor:
        arguments, name = self._arguments, self.method_for(len(paths))[0]
        try:
            images, alpha, unmatched = prepare_bracket(
                images,
                _alphas(sources),
                reference=self._reference(paths),
                align=arguments.align,
                deghost=arguments.deghosts,
            )
        except AnotherScene as error:
            raise UsageError(
                f"{paths[error.index]} and {paths[error.reference]} show different scenes, or "
                "lie too far apart to align; --no-align fuses them as they are"
            ) from None
        for index in unmatched:
            note(paths[index], "alignment failed, as too little matches; it is fused as it is")
        if alpha is not None:
            sources[0] = _with_alpha(sources[0], alpha)
        fused = on_exposures(name, self._methods[name])(*images)
        return fused if arguments.method else keep_ends(fused, images)


def run(arguments: Namespace) -> int:
    if arguments.deghost and not arguments.deghosts:
        raise UsageError("--deghost and --no-deghost contradict each other")
    return run_combiner(arguments, _Fuser(arguments))


def _alphas(photos: Sequence[Picture]) -> Tensor | None:
    """Every exposure's opacity as `(1, N, 1, H, W)`, or None if all are opaque."""
    alphas = [photo.metadata.alpha for photo in photos]
    known = [alpha for alpha in alphas if alpha is not None]
    if all(map(is_opaque, known)):
        return None
    opaque = np.ones(known[0].shape, np.float32)
    planes = [opaque if alpha is None else convert(alpha, np.float32) for alpha in alphas]
    return torch.from_numpy(np.stack(planes))[None, :, None]


def _with_alpha(photo: Picture, alpha: Tensor) -> Picture:
    """The photo with this alpha channel in place of its own, if it has one."""
    if photo.metadata.alpha is None:
        return photo
    plane = convert(alpha[0, 0].numpy(force=True), photo.metadata.alpha.dtype)
    return photo._replace(metadata=replace(photo.metadata, alpha=plane))
