"""Finishing what a method's maths gives: in range, at its strength, in the input's type."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lowlight_torch._contract.images import clamp_result, from_float
from lowlight_torch._kernels.formula import as_one_kernel, formula
from lowlight_torch._runtime import Setting

Unfinished = Any  # a tensor, or what `finishing` gives


def finishing(last: Callable[..., Tensor], *planes: Tensor, **settings: Setting) -> Unfinished:
    """What a method returns in place of calling its last formula, so that they share a kernel."""
    if torch.compiler.is_dynamo_compiling():
        return last(*planes, **settings)
    return partial(last, *planes, **settings)


def finished(result: Unfinished, image: Tensor, strength: Setting, like: Tensor) -> Tensor:
    """`image` is the input as the maths got it, and `like` as it came."""
    is_full = not isinstance(strength, Tensor) and strength == 1
    finish, more = (_in_range, ()) if is_full else (_at_strength, (image, strength))
    if isinstance(result, partial):
        if (done := _in_one_kernel(result, finish, more, like)) is not None:
            return done
        result = result()
    if is_full and like.is_floating_point() and like.shape[-3] == 3 and like.stride(-1) == 1:
        return clamp_result(result).to(like.dtype)  # in place, which needs no kernel of ours
    if (done := as_one_kernel((finish,), (result, *more), like)) is not None:
        return done
    result = finish(result, *more)
    return from_float(result.mean(-3, keepdim=True) if like.shape[-3] == 1 else result, like.dtype)


def _in_one_kernel(last: Any, finish: Any, more: tuple[Any, ...], like: Tensor) -> Tensor | None:
    given = [*last.args, *(last.keywords[name] for name in last.func.form.names[len(last.args) :])]
    return as_one_kernel((last.func, finish), (*given, *more), like)


@formula()
def _in_range(result: Tensor) -> Tensor:
    return clamp_result(result)


@formula()
def _at_strength(result: Tensor, image: Tensor, strength: Setting) -> Tensor:
    return clamp_result(torch.lerp(image, clamp_result(result), strength))
