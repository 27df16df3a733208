"""Every method as a function. The modules of the same names hold settings and call these."""

from lowlight_torch._augment.camera import darken
from lowlight_torch._augment.night import night
from lowlight_torch.methods.align import align
from lowlight_torch.methods.auto_enhance import auto_enhance
from lowlight_torch.methods.bimef import bimef
from lowlight_torch.methods.brightening import brightening
from lowlight_torch.methods.burst_merge import burst_merge
from lowlight_torch.methods.deghost import deghost
from lowlight_torch.methods.edge_aware_fusion import edge_aware_fusion
from lowlight_torch.methods.illumination_fusion import illumination_fusion
from lowlight_torch.methods.lab_fusion import lab_fusion
from lowlight_torch.methods.lime import lime
from lowlight_torch.methods.mertens_fusion import mertens_fusion
from lowlight_torch.methods.oagc import oagc
from lowlight_torch.methods.two_exposure_fusion import two_exposure_fusion
from lowlight_torch.methods.virtual_exposure import virtual_exposure

__all__ = [
    "align",
    "auto_enhance",
    "bimef",
    "brightening",
    "burst_merge",
    "darken",
    "deghost",
    "edge_aware_fusion",
    "illumination_fusion",
    "lab_fusion",
    "lime",
    "mertens_fusion",
    "night",
    "oagc",
    "two_exposure_fusion",
    "virtual_exposure",
]
