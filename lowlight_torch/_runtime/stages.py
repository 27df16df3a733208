"""Stages: the pieces in which a method is scheduled.

A stage is a plain function whose results depend only on nearby rows. Eagerly, it runs on a large
image one band at a time. Under a compiled caller it is also compiled, once, for every size and
pyramid level.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor

from lowlight_torch._runtime.bands import by_bands, cut, images_in, rejoined, stacked
from lowlight_torch._runtime.compiled_bands import in_compiled_bands
from lowlight_torch._runtime.compiler import call_compiled
from lowlight_torch._runtime.modes import (
    SEALED,
    STAGE,
    is_exporting,
    needs_gradient,
    under_func_transform,
)

R = TypeVar("R", bound=Tensor | tuple[Tensor, ...])

# Smaller work takes less time than compiling could save. A shorter side could fall under the reach
# of a stencil, and would be compiled again.
LEAST_COMPILED_PIXELS = 16_384
_LEAST_COMPILED_SIDE = 24


def stage(
    reach: int | Callable[..., int] | None = 0,
    *,
    copies: int = 1,
    compiled: Literal["in bands", "whole", "never"] = "in bands",
) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Mark a function as a stage that looks `reach` rows up and down, or anywhere if None.

    The reach may be a function of the keywords. A stage that makes several `copies` of its first
    planes gets smaller bands. Once compiled, one that holds no large temporary is quicker
    `"whole"`, and work that does not fuse is `"never"` compiled.

    Arguments by position are planes, and are cut into bands; a list of images arrives stacked as
    a bracket. The first sets the height. The others and the results have that height or, given a
    reach, half of it, as the next pyramid level has. Keywords arrive whole, and a float may arrive
    as a tensor.
    """

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def run(*planes: Tensor | Sequence[Tensor], **settings: Any) -> Any:
            if _is_recorded(images_in(planes)[0]) or (reach is None and not SEALED.is_on):
                return function(*map(stacked, planes), **settings)
            images = images_in(planes)
            is_compiled = compiled != "never" and SEALED.is_on and _is_worth_compiling(images[0])
            # Autograd keeps the temporaries anyway, and would give each band a full-size gradient.
            is_whole = reach is None or needs_gradient(*images, *settings.values())
            if is_compiled and (is_whole or compiled == "whole"):
                return call_compiled(function, [stacked(x) for x in planes], settings)
            if is_whole:
                return function(*map(stacked, planes), **settings)
            rows = reach(**settings) if callable(reach) else reach
            bands = cut(planes, rows or 0, copies, is_compiled)
            planes = tuple(map(rejoined, planes))
            if is_compiled:
                return in_compiled_bands(function, planes, settings, bands)
            return by_bands(partial(function, **settings), planes, bands)

        return run

    return decorate


def _is_recorded(x: Tensor) -> bool:
    if torch.compiler.is_dynamo_compiling() or is_exporting(x):
        return True
    return STAGE.is_on or under_func_transform()


def _is_worth_compiling(x: Tensor) -> bool:
    height, width = x.shape[-2:]
    pixels = max(height * width * (len(x) if x.ndim > 3 else 1), x.numel() // 3)
    return pixels >= LEAST_COMPILED_PIXELS and min(height, width) >= _LEAST_COMPILED_SIDE
