"""What `fuse` and `burst` share: from the photos of one group to one picture."""

import os
from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from torch import Tensor, nn

from lowlight_torch.cli.batch.claim import Claim
from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.plan import Job
from lowlight_torch.cli.brackets.grouping import Divide
from lowlight_torch.cli.brackets.orientation import turned_alike
from lowlight_torch.cli.errors import UsageError
from lowlight_torch.cli.model import build_method, choose_device
from lowlight_torch.cli.option_types import LARGEST_GROUP
from lowlight_torch.cli.photo_files import describe_shape, load_all, save
from lowlight_torch.cli.report import note
from lowlight_torch.cli.settings import chosen
from lowlight_torch.io._formats import Format
from lowlight_torch.io._read import Picture
from lowlight_torch.io._samples import convert


class Combiner(ABC):
    """Combines groups as the options say. What is wrong with one group is a `UsageError`.

    Attributes:
        verb, noun, part: The words for a summary, as in "Fused 2 brackets" of "exposures".
        divide, why_alone: What finds the groups, and why it would leave a photo out of all.
    """

    verb: str
    noun: str
    part: str
    divide: Divide
    why_alone: str

    def __init__(self, arguments: Namespace) -> None:
        self._arguments = arguments
        self._device = choose_device(arguments.device)
        self._methods: dict[str, nn.Module] = {}

    def method_for(self, size: int) -> tuple[str, list[tuple[str, str]]]:
        """The name and the settings of the method for a group of this many photos."""
        return self._arguments.method, self._arguments.settings

    @abstractmethod
    def _compute(self, paths: Sequence[str], sources: list[Picture], *images: Tensor) -> Tensor:
        """The picture, from `(1, C, H, W)` images. It will get the metadata of `sources[0]`."""

    def prepare(self, sizes: Iterable[int]) -> str:
        """Check the settings for groups of these sizes, and say how they will be combined."""
        for name, settings in sorted(map(self.method_for, set(sizes))):
            self._methods[name] = build_method(name, settings, self._device)
        return f"with {' and '.join(self._methods)} on {self._device.type}"

    def check(self, paths: Sequence[str]) -> None:
        """Refuse a group that the options do not suit, whatever its pixels."""
        if len(paths) > LARGEST_GROUP:
            raise UsageError(
                f"a {self.noun} may have at most {LARGEST_GROUP} {self.part}s, got {len(paths)}; "
                "--group N divides them"
            )
        self._reference(paths)

    def start(self, job: Job, format: Format | None) -> Callable[[], str]:
        """Read a group's photos. The function makes its picture, and gives the outcome to count."""
        self.check(job.sources)
        recipe = self._arguments.method, chosen(*self.method_for(len(job.sources)))
        claim = Claim(job, recipe, self._arguments)
        if outcome := claim.why_done():
            return lambda: outcome
        return partial(self._make_result, claim, load_all(claim, format, self._arguments), format)

    def _make_result(self, claim: Claim, photos: Sequence[Picture], format: Format | None) -> str:
        paths = claim.job.sources
        sources = turned_alike(paths, photos)
        self._check_alike(paths, sources)
        dtype = np.result_type(*(photo.pixels.dtype for photo in sources))
        arrays = tuple(convert(photo.pixels, dtype) for photo in sources)
        engine = Engine(lambda *images: self._compute(paths, sources, *images), self._device)
        [(_, result)] = engine.run([Item(paths[0], arrays, None)])
        if isinstance(result, Exception):
            raise result
        save(claim, result, sources, format, self._arguments)
        return "done"

    def _check_alike(self, paths: Sequence[str], photos: Sequence[Picture]) -> None:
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
