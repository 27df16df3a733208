"""Low-light image enhancement as batched, differentiable PyTorch layers."""

from importlib import import_module
from typing import TYPE_CHECKING

from lowlight_torch._catalog import BRACKET_LAYERS as _BRACKET_LAYERS
from lowlight_torch._catalog import BURST_MERGE as _BURST_MERGE
from lowlight_torch._catalog import METHODS as _METHODS
from lowlight_torch._migrations import restore_deleted_modules as _restore_deleted_modules

__version__ = "0.4.0"

_restore_deleted_modules()

_SUBMODULES = (
    "albumentations",
    "augmentation",
    "functional",
    "io",
    "losses",
    "metrics",
    "ops",
    "transforms",
    "video",
)
# The module that defines each class.
_CLASSES = {
    entry.class_name: f"methods.{entry.name}"
    for entry in (*_METHODS.values(), *_BRACKET_LAYERS, _BURST_MERGE)
} | {"Normalized": "_contract.normalized"}

if TYPE_CHECKING:
    from lowlight_torch import albumentations as albumentations
    from lowlight_torch import augmentation as augmentation
    from lowlight_torch import functional as functional
    from lowlight_torch import io as io
    from lowlight_torch import losses as losses
    from lowlight_torch import metrics as metrics
    from lowlight_torch import ops as ops
    from lowlight_torch import transforms as transforms
    from lowlight_torch import video as video
    from lowlight_torch._contract.normalized import Normalized as Normalized
    from lowlight_torch.methods.align import Align as Align
    from lowlight_torch.methods.auto_enhance import AutoEnhance as AutoEnhance
    from lowlight_torch.methods.bimef import BIMEF as BIMEF
    from lowlight_torch.methods.brightening import Brightening as Brightening
    from lowlight_torch.methods.burst_merge import BurstMerge as BurstMerge
    from lowlight_torch.methods.deghost import Deghost as Deghost
    from lowlight_torch.methods.edge_aware_fusion import EdgeAwareFusion as EdgeAwareFusion
    from lowlight_torch.methods.illumination_fusion import IlluminationFusion as IlluminationFusion
    from lowlight_torch.methods.lab_fusion import LabFusion as LabFusion
    from lowlight_torch.methods.lime import LIME as LIME
    from lowlight_torch.methods.mertens_fusion import MertensFusion as MertensFusion
    from lowlight_torch.methods.oagc import OAGC as OAGC
    from lowlight_torch.methods.two_exposure_fusion import TwoExposureFusion as TwoExposureFusion
    from lowlight_torch.methods.virtual_exposure import VirtualExposure as VirtualExposure
else:
    __all__ = sorted(_CLASSES)

    # Names load on first use: torch takes seconds to import, and torchvision as long again.
    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return import_module(f"{__name__}.{name}")
        if name in _CLASSES:
            globals()[name] = getattr(import_module(f"{__name__}.{_CLASSES[name]}"), name)
            return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        # `help` fetches every name listed here, and albumentations may not be installed.
        return sorted({*_CLASSES, *_SUBMODULES, "__version__"} - {"albumentations"})
