"""Every private name of PyTorch that the package uses, each with its reason and a way round it."""

from pkgutil import resolve_name
from typing import Any


def _find(name: str) -> Any:
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


# `torch.func` forbids some work in place. Without the name, every call takes that care.
under_func_transform = _find("torch._C:_are_functorch_transforms_active") or (lambda: True)
# The one convolution that takes TF32 as an argument, and not from a flag shared by all threads.
convolution = _find("torch:_convolution")
