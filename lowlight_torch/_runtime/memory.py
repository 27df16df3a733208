"""Sparing a CPU page faults, which cost several times the arithmetic that fills a fresh page."""

import ctypes
import mmap
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from lowlight_torch._runtime.modes import has_values

_HUGE_PAGE = 2**21

# glibc recycles only blocks up to the largest that it has seen freed, 32 MB at most. Freeing one,
# untouched, spares a young process the page faults that an older one is spared anyway.
bytes(31 * 2**20)


def large_empty(like: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """`like.new_empty`, in huge pages if Linux has them, as NumPy asks for its large arrays."""
    x = like.new_empty(shape, dtype=dtype)
    if hasattr(mmap, "MADV_HUGEPAGE") and type(x) is Tensor and x.is_cpu and has_values(x):
        start = x.data_ptr() + -x.data_ptr() % _HUGE_PAGE
        pages = (x.data_ptr() + x.nbytes - start) // _HUGE_PAGE
        if pages > 0:
            _madvise()(start, pages * _HUGE_PAGE, mmap.MADV_HUGEPAGE)  # A refusal is harmless.
    return x


@cache
def _madvise() -> Callable[[int, int, int], int]:
    function = ctypes.CDLL(None).madvise
    function.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)
    return function
