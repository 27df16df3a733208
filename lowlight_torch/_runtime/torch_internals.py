"""Every private name of PyTorch that the package uses, each with its reason and a way round it."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor


@cache
def _find(name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


# `torch.func` forbids some work in place. Without the name, every call takes that care.
under_func_transform = _find("torch._C:_are_functorch_transforms_active") or (lambda: True)
# The one convolution that takes TF32 as an argument, and not from a flag shared by all threads.
convolution = _find("torch:_convolution")
# Indexing that the compiler does not check at each pixel. Our indices are in range.
unchecked_index = _find("torch:ops.aten._unsafe_index") or torch.ops.aten.index


def of_any_size(x: Tensor, dims: list[int]) -> Tensor:
    """An alias of a contiguous tensor, for which Dynamo compiles once for all sizes in `dims`."""
    # The sizes of a view's base would bind, so the alias is not recorded as a view.
    if x.numel() and (alias := _find("torch:ops.aten._unsafe_view")):
        x = alias.default(x.view(-1), x.shape)
    # `dynamic=True` would tie sizes that happen to be equal. Unmarked, a second size compiles anew.
    if mark := _find("torch._dynamo:maybe_mark_dynamic"):
        mark(x, dims)
    return x


def tracking_views() -> AbstractContextManager[object]:
    """Inside an operator this is off in a graph's first call alone. Stages would compile twice."""
    exclude = _find("torch._C:_SetExcludeDispatchKeyGuard")
    return exclude(torch.DispatchKey.ADInplaceOrView, False) if exclude else nullcontext()


@contextmanager
def within_the_callers_step() -> Iterator[None]:
    """Keep our own compiled calls from counting as steps of the caller's loop.

    CUDA graphs take each compiled call for a new step, and may then overwrite earlier results.
    """
    steps = _find("torch._dynamo.mutation_guard:GenerationTracker")
    steps = steps if hasattr(steps, "generation") else SimpleNamespace(generation=0)
    before = steps.generation
    try:
        yield
    finally:
        steps.generation = before
