"""The curves between two exposures, against NumPy's quantiles."""

import numpy as np
import torch

from lowlight_torch._registration.exposure_matching import tone_curves
from tests.brackets.scenes import bracket_of


def test_each_level_goes_to_the_others_value_at_its_middle_rank():
    images = bracket_of(stops=(-2, 1))[:, 1]
    levels = (images * 255).round().flatten(1).numpy()
    for curve, source, target in zip(tone_curves(*images), levels, levels[::-1], strict=True):
        present = np.unique(source)
        ranks = [((source < level).mean() + (source <= level).mean()) / 2 for level in present]
        expected = np.quantile(target, ranks, method="inverted_cdf")
        assert np.abs(curve[torch.tensor(present).long()].numpy() - expected).max() <= 0.501
