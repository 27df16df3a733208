"""Low-light image enhancement as batched, differentiable PyTorch layers."""

from importlib import import_module
from typing import TYPE_CHECKING

from lowlight_torch._catalog import METHODS as _METHODS

__version__ = "0.1.0"

_SUBMODULES = ("augmentation", "functional", "io", "metrics", "ops", "transforms")
_CLASSES = {entry.class_name: entry for entry in _METHODS.values()}

if TYPE_CHECKING:
    pass
else:
    __all__ = sorted(_CLASSES)

    # Names load on first use: torch takes seconds to import, and torchvision as long again.
    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        if name in _CLASSES:
            globals()[name] = _CLASSES[name].load()
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*_CLASSES, *_SUBMODULES, "__version__"])
