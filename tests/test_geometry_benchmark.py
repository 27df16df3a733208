"""The geometry benchmark's measures know a right answer from a wrong one."""

import numpy as np

from benchmarks import geometry
from tests.scenes import photo, underexposed


def test_only_the_true_warp_scores_well():
    image, generator = geometry.grey((photo("coffee", 2) * 255).byte()), np.random.default_rng(0)
    true = geometry.random_homography(*image.shape, generator)
    other = np.array([[1, 0, 6], [0, 1, 0], [0, 0, 1]]) @ true
    moved = geometry.warped(image, true)
    assert (
        geometry.flow_error(image, moved, true) < 0.5 < 3 < geometry.flow_error(image, moved, other)
    )
    right, wrong = (geometry.correct_matches(image, moved, x) for x in (true, other))
    assert right > 300 > 3 * wrong
    assert geometry.correct_matches(image * 0, moved, true) == 0


def test_enhancing_a_very_dark_photo_helps_both():
    bright = photo("coffee", 2)
    pairs = [tuple((x * 255).round().byte() for x in (underexposed(bright, 8), bright))]
    plain, enhanced = (
        geometry.scores(geometry.FRONT_ENDS[name], pairs)[0] for name in ("none", "`auto_enhance`")
    )
    assert enhanced[0] > 2 * plain[0]
    assert enhanced[1] < plain[1]
