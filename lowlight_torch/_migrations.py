"""Everything that opens what earlier releases stored.

The package imports this first, so it imports neither torch nor any other part. Each class that has
changed calls its function here when it is unpickled.
"""

from __future__ import annotations

import sys
from collections import namedtuple
from collections.abc import Callable, Sequence
from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch import Tensor, nn

# What pickles of 0.1.0 name, and the module that has it now.
_MOVED = {
    "_darken.darken": "_augment.camera",
    "_random.EnhanceSampler": "_augment.samplers",
    "_random.LowLightSampler": "_augment.samplers",
}
# The fields of the tuples in a running enhancer of 0.2.0, or of 0.3.0 to 0.3.2.
_TUPLES = {
    "video._enhancer._State": "shape device estimated steady average",
    "video._averaging.Average": "pixels cells variance watch",
    "video._motion.Watch": "luma cells past past_variance levels",
    "video._steadying.Steady": "estimates adapted light votes",
    "video._step.State": "seen last steady mean",
}
_DELETED_MODULES = ("_darken", "_random", "video._motion")


def restore_deleted_modules() -> None:
    for name in _DELETED_MODULES:
        module = ModuleType(f"{__package__}.{name}")
        vars(module)["__getattr__"] = old_names(module.__name__)
        sys.modules[module.__name__] = module


def old_names(module: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, which finds what a pickle still looks for there."""
    return partial(_old_name, module)


@cache
def _old_name(module: str, name: str) -> Any:
    path = f"{module}.{name}".removeprefix(f"{__package__}.")
    if path in _MOVED:
        return getattr(import_module(f"{__package__}.{_MOVED[path]}"), name)
    if path in _TUPLES:
        return namedtuple(name, _TUPLES[path], module=module)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def upgrade_layer(layer: Any) -> None:
    """Settings that were added since get their defaults."""
    for name, default in layer._defaults.items():
        if not hasattr(layer, name):
            setattr(layer, name, default)
    if "_starts" not in vars(layer):
        layer._note_starts()


def upgrade_sampler(sampler: nn.Module) -> None:
    """`RandomNight`'s held its ranges in a dict, and `RandomEnhance`'s had no `validate_args`."""
    held = vars(sampler)
    held |= held.pop("ranges", {})
    if hasattr(sampler, "methods") and "validate_args" not in held:
        held["validate_args"] = True


def upgrade_transform(transform: Any) -> None:
    """A setting that was assigned to a transform had no effect, and would hide the one that has."""
    for name in transform._sampler.checks:
        vars(transform).pop(name, None)


def upgraded_night(draws: dict[str, Tensor], tables: Sequence[Sequence[int]]) -> dict[str, Tensor]:
    """In kornia's parameters, 0.2.0 recorded JPEG's scaled `tables` and not the quality."""
    if "steps" not in draws:
        return draws
    steps = draws["steps"].flatten(1)
    unscaled = steps.new_tensor(tables).flatten()
    least = ((steps - 0.5) / unscaled).where(steps > 1, 0).amax(1)
    most = ((steps + 0.5) / unscaled).where(steps < 255, 50).amin(1)
    percent = 50 * (least + most)
    # Over 100, the percentage is whole. A tie goes down, since `most` is just out of reach.
    quality = (5000 / (percent - 0.51).ceil()).where(percent > 100, 100 - percent / 2)
    return draws | {"quality": quality}


def upgraded_enhancer(held: dict[str, Any], blank: Callable[..., Any]) -> dict[str, Any]:
    """A `VideoEnhancer`'s attributes, with its state as the list of tensors that is pickled today.

    `blank` is `StreamState.before`.
    """
    old, held = held["_state"], {"_estimated": {}} | held
    if old is None or isinstance(old, list):
        return held
    if hasattr(old, "average"):
        held["_estimated"], old = dict.fromkeys(old.estimated, ()), _state_of_0_3(old, blank)
    seen, greys, (estimates, adapted, *thumbnail), mean = old
    known = estimates.new_ones(estimates.shape)
    tensors = seen, greys, *thumbnail, *mean, estimates, known, adapted
    return held | {"_state": [x.reshape(*seen.shape[:-3], *x.shape[-3:]) for x in tensors]}


def _state_of_0_3(old: Any, blank: Callable[..., Any]) -> tuple[Any, ...]:
    """From that of 0.2.0, in which the `steady` or the `average` half could be None."""
    new = blank(old.shape, 1, import_module("torch").zeros((), device=old.device))
    steady = old.steady or (new.smoothed.estimates, new.smoothed.adapted, *new.thumbnail)
    if not old.average:
        return new.seen, new.greys, steady, new.mean
    pixels, _, variance, watch = old.average
    mean = pixels, variance, watch.levels[:, :1], new.mean.fog
    return new.seen + 1, watch.cells.mean(-3, keepdim=True), steady, mean
