"""What `fuse` and `burst` share: from the photos of one group to one picture."""

import os
from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor, nn

from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.cli._errors import UsageError
from lowlight_torch.cli._files import Photo, describe_shape
from lowlight_torch.cli._grouping import Shot
from lowlight_torch.cli._model import build_method, choose_device
from lowlight_torch.cli._report import note
from lowlight_torch.cli._turning import turned_alike
from lowlight_torch.io._samples import convert


class Combiner(ABC):
    """Combines groups as the options say. What is wrong with one group is a `UsageError`.

    Attributes:
        verb, noun, part: The words for a summary, as in "Fused 2 brackets" of "exposures".
        why_alone: Why `divide` would leave a photo out of every group.
    """

    verb: str
    noun: str
    part: str
    why_alone: str

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._device = choose_device(arguments.device)
        self._methods: dict[str, nn.Module] = {}

    @abstractmethod
    def divide(self, series: Sequence[Shot]) -> Iterable[Sequence[Shot]]:
        """The groups among photos that were taken without a pause."""

    @abstractmethod
    def method_for(self, size: int) -> str:
        """The name of the method for a group of this many photos."""

    @abstractmethod
    def _compute(self, paths: Sequence[str], sources: list[Photo], *images: Tensor) -> Tensor:
        """The picture, from `(1, C, H, W)` images. It will get the metadata of `sources[0]`."""

    def prepare(self, sizes: Iterable[int]) -> str:
        """Check the settings for groups of these sizes, and say how they will be combined."""
        for name in sorted(set(map(self.method_for, sizes))):
            self._methods[name] = build_method(name, self._arguments.settings, self._device)
        return f"with {' and '.join(self._methods)} on {self._device.type}"

    def check(self, paths: Sequence[str]) -> None:
        """Refuse a group that the options do not suit, whatever its pixels."""
        self._reference(paths)

    def combine(
        self, paths: Sequence[str], photos: Sequence[Photo]
    ) -> tuple[np.ndarray, list[Photo]]:
        """The picture, and its sources as `_files.save` takes them."""
        self.check(paths)
        sources = turned_alike(paths, photos)
        self._check_alike(paths, sources)
        dtype = np.result_type(*(photo.pixels.dtype for photo in sources))
        arrays = tuple(convert(photo.pixels, dtype) for photo in sources)
        engine = Engine(lambda *images: self._compute(paths, sources, *images), self._device)
        [(_, result)] = engine.run([Item(paths[0], arrays, None)])
        if isinstance(result, Exception):
            raise result
        return result, sources

    def _check_alike(self, paths: Sequence[str], photos: Sequence[Photo]) -> None:
        first = photos[0]
        for path, photo in zip(paths, photos, strict=True):
            if photo.pixels.shape != first.pixels.shape:
                raise UsageError(
                    f"{self.part}s must match, but {paths[0]} is {describe_shape(first.pixels)} "
                    f"and {path} is {describe_shape(photo.pixels)}"
                )
            if photo.metadata.icc_profile != first.metadata.icc_profile:
                note(path, f"its colour profile differs; the result has that of {paths[0]}")

    def _reference(self, paths: Sequence[str]) -> int | None:
        """The index of the photo that `--reference` names."""
        reference = self._arguments.reference
        if reference is None:
            return None
        for index, path in enumerate(paths):
            if os.path.exists(reference) and os.path.samefile(reference, path):
                return index
        if reference in map(str, range(-len(paths), len(paths))):
            return int(reference) % len(paths)
        raise UsageError(
            f"expected one of the {self.part}s for --reference, or 0 to {len(paths) - 1}, "
            f"got {reference!r}"
        )
