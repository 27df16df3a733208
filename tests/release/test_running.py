"""A running enhancer goes on from what its release stored, and as that release would have."""

from operator import attrgetter

import pytest
import torch
from torch.testing import assert_close

from tests.release import STORED
from tests.release.layouts import as_stored
from tests.release.modules import next_frame


def running(kind=""):
    paths = sorted(STORED.glob(f"*/modules/VideoEnhancer-{kind}running.pt"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda x: f"{x.parts[-3]}-{x.stem}")


def stored_state(path):
    """By today's names, with None for what the release had no use for."""
    held = as_stored(path)[0]["module"].attributes
    if path.parts[-3] == "0.2.0":
        _, _, names, steady, average = held["_state"].fields
        pixels, _, variance, watch = average.fields if average else [None] * 4
        greys, noise = watch and watch.fields[1].mean(-3), watch and watch.fields[4][:, 0]
        seen, fog = torch.tensor(float(bool(average))), None
    else:
        seen, greys, steady, mean = held["_state"].fields
        names, (pixels, variance, noise, fog) = held["_estimated"], mean.fields
    estimates, adapted, light, votes = steady.fields if steady else [None] * 4
    tensors = {"seen": seen, "greys": greys, "thumbnail.light": light, "thumbnail.votes": votes}
    tensors |= {"mean.pixels": pixels, "mean.variance": variance, "mean.noise": noise}
    tensors |= {"mean.fog": fog, "smoothed.estimates": estimates, "smoothed.adapted": adapted}
    return list(names), tensors


@running("*")
def test_the_state_is_what_the_release_stored(path):
    enhancer, (names, tensors) = torch.load(path, weights_only=False)["module"], stored_state(path)
    assert list(enhancer._estimated) == names
    for name, tensor in tensors.items():
        if tensor is not None:
            assert_close(attrgetter(name)(enhancer._state).flatten(), tensor.flatten(), msg=name)


def distances(path, measure):
    """From the release's next frame: of the enhancer as it was loaded, and after a reset."""
    stored = torch.load(path, weights_only=False)
    loaded = next_frame(stored["module"])
    stored["module"].reset()
    expected = measure(stored["next"])
    return [(measure(x) - expected).abs().mean() for x in (loaded, next_frame(stored["module"]))]


@running("bimef-")
def test_the_next_frame_is_the_one_that_the_release_gave(path):
    loaded, reset = distances(path, lambda frame: frame["result"] * 255)
    # 0.2.0 took this clip's rising light for motion, and left its noise.
    assert loaded < (2.5 if path.parts[-3] == "0.2.0" else 1)
    assert reset > 4


@running()
def test_the_exposure_goes_on_from_that_of_the_release(path):
    """`AutoEnhance` has been corrected since, so its picture is another."""
    loaded, reset = distances(path, lambda frame: frame["settings"]["gain"].log())
    assert loaded < reset / 3
