"""Stages: the pieces in which a method is scheduled.

A stage is a plain function whose results depend only on nearby rows. Eagerly, it runs on a large
image one band at a time. Inside the opaque operator it is also compiled, once, for every size and
pyramid level.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

from torch import Tensor

from lowlight_torch._runtime.bands import by_bands, cut
from lowlight_torch._runtime.compiled_bands import in_compiled_bands
from lowlight_torch._runtime.compiler import call_compiled
from lowlight_torch._runtime.modes import FUSING, OPAQUE, is_accelerator, is_traced, needs_gradient
from lowlight_torch._runtime.torch_internals import under_func_transform

R = TypeVar("R", bound=Tensor | tuple[Tensor, ...])

# On a CPU, smaller work takes less time than compiling could save. A shorter side could fall under
# the width of a stencil, and would be compiled again.
LEAST_COMPILED_PIXELS, _LEAST_COMPILED_SIDE = 16_384, 24


def stage(
    halo: int | Callable[..., int] | None = 0,
    *,
    compiled_on: tuple[str, ...] = ("cpu", "accelerator"),
    parts: int = 1,
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Mark a function as a stage that looks `halo` rows up and down, or anywhere if None.

    The halo may be a function of the keywords. Some work is not worth compiling everywhere. A stage
    with many temporaries may divide a CPU's bands into `parts`.

    Arguments by position are planes, and are cut into bands. The first sets the height. The others
    and the results have that height or, given a halo, half of it, as the next pyramid level has.
    Keywords arrive whole, so with a map among them nothing is cut. A float may arrive as a tensor.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def run(*planes: Tensor, **settings: Any) -> Any:
            first = planes[0]
            if is_traced(first) or FUSING.is_on or under_func_transform():
                return function(*planes, **settings)
            is_compiled = OPAQUE.is_on and _is_worth_compiling(first, compiled_on)
            # Autograd keeps the temporaries anyway, and would give each band a full-size gradient.
            is_whole = halo is None or needs_gradient(*planes, *settings.values())
            is_whole |= any(_is_map(x, first) for x in settings.values())
            if is_compiled and (is_whole or is_accelerator(first)):
                return call_compiled(function, planes, settings)
            if is_whole:
                return function(*planes, **settings)
            rows = halo(**settings) if callable(halo) else halo or 0
            bands = cut(planes, rows, is_compiled, parts)
            if is_compiled:
                return in_compiled_bands(function, planes, settings, bands)
            return by_bands(partial(function, **settings), planes, bands)

        return run

    return decorate


def _is_map(x: object, like: Tensor) -> bool:
    return isinstance(x, Tensor) and x.shape[-2:] == like.shape[-2:]


def _is_worth_compiling(x: Tensor, compiled_on: tuple[str, ...]) -> bool:
    if ("accelerator" if is_accelerator(x) else "cpu") not in compiled_on:
        return False
    height, width = x.shape[-2:]
    if is_accelerator(x):  # A launch costs the same at any size. Half of a side must not be 1.
        return min(height, width) > 2 and x.numel() > 0
    pixels = max(height * width * (len(x) if x.ndim > 3 else 1), x.numel() // 3)
    return pixels >= LEAST_COMPILED_PIXELS and min(height, width) >= _LEAST_COMPILED_SIDE
