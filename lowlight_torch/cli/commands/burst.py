"""`lowlight burst`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from lowlight_torch._contract.images import to_floats
from lowlight_torch.cli.brackets.combiner import Combiner
from lowlight_torch.cli.brackets.grouping import bursts_in
from lowlight_torch.cli.brackets.likeness import COMPARED, is_another_scene, thumbnail
from lowlight_torch.cli.brackets.shoot import run_combiner
from lowlight_torch.cli.report import note
from lowlight_torch.io._read import Picture
from lowlight_torch.methods.burst_merge import BurstMerge


def run(arguments: Namespace) -> int:
    return run_combiner(arguments, _Merger(arguments))


class _Merger(Combiner):
    verb, noun, part = "Merged", "burst", "frame"
    divide, why_alone = staticmethod(bursts_in), "its exposure differs from its neighbours'"

    def _compute(self, paths: Sequence[str], sources: list[Picture], *images: Tensor) -> Tensor:
        # The merge gives no weight to what disagrees, so a stray frame is no reason to refuse.
        seen = [thumbnail(image) for image in images]
        for index, path in enumerate(paths):
            near = seen[:index][-COMPARED // 2 :] + seen[index + 1 :][: COMPARED // 2]
            if is_another_scene(seen[index], near, is_aligned=True):
                note(
                    path, "it resembles no other frame near it; check that it belongs to this burst"
                )
        # In floats, since the mean of dark frames lies between the levels of any one of them.
        (burst,) = to_floats([torch.stack(images, 1)], validate=False)
        merge = BurstMerge(self._reference(paths), validate_args=False)
        reference = int(merge.estimate(burst)["reference"])
        metadata = replace(sources[0].metadata, alpha=sources[reference].metadata.alpha)
        sources[0] = sources[0]._replace(metadata=metadata)
        return self._methods[self._arguments.method](merge(burst, reference=reference))
