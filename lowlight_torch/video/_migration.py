"""All that lets the running enhancers go on that releases 0.2.0 to 0.3.2 pickled."""

import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import torch

from lowlight_torch.ops.cells import grey
from lowlight_torch.video._averaging import RunningMean
from lowlight_torch.video._call import Shapes
from lowlight_torch.video._state import StreamState
from lowlight_torch.video._steadying import Smoothed, Thumbnail

# The tuples that those pickles name, by the module that they look for each in.
_TUPLES = {
    "_enhancer._State": "shape device estimated steady average",
    "_averaging.Average": "pixels cells variance watch",
    "_motion.Watch": "luma cells past past_variance levels",
    "_steadying.Steady": "estimates adapted light votes",
    "_step.State": "seen last steady mean",
}


def register_released_tuples() -> None:
    """Call this once the package's own modules have been imported."""
    for path, fields in _TUPLES.items():
        module, _, name = f"{__package__}.{path}".rpartition(".")
        kind = namedtuple(name, fields, module=module)  # type: ignore[misc]
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, kind)


def upgraded(old: Any, shapes: Shapes) -> tuple[StreamState, Shapes]:
    """Today's state and the shapes of its estimates, from those of a release."""
    if hasattr(old, "average"):  # 0.2.0 kept its streams in a row, and either half could be None.
        new = StreamState.before(old.shape, 1, torch.zeros((), device=old.device))
        seen, greys, mean, steady = new.seen + 1, new.greys, new.mean, old.steady
        shapes = dict.fromkeys(old.estimated, ())
        if old.average:
            pixels, _, variance, watch = old.average
            greys, mean = (
                grey(watch.cells),
                RunningMean(pixels, variance, watch.levels[:, :1], mean.fog),
            )
        else:
            seen = new.seen
        steady = steady or (new.smoothed.estimates, new.smoothed.adapted, *new.thumbnail)
    else:
        seen, greys, steady, mean = old
    estimates, adapted, *thumbnail = steady
    smoothed = Smoothed(estimates, torch.ones_like(estimates), adapted)
    tensors = StreamState(seen, greys, Thumbnail(*thumbnail), mean, smoothed).tensors()
    return StreamState.of([x.reshape(*seen.shape[:-3], *x.shape[-3:]) for x in tensors]), shapes
