"""How PyTorch runs the maths. `ops` and `methods` use only the names gathered here.

They mark what a function is, a `stencil`, a `stage` or an `op`, and this package decides from the
device and the mode how to run it. Every private name of PyTorch is in this package.
"""

from lowlight_torch._runtime.borders import (
    cropped,
    extended,
    mirror_index,
    mirrored,
    on_planes,
    stepped_rows,
)
from lowlight_torch._runtime.convolution import convolve, convolve_channels, convolve_transposed
from lowlight_torch._runtime.entry import op
from lowlight_torch._runtime.pointwise import (
    Setting,
    clamp,
    clip,
    exp,
    nudged,
    raised,
    stored,
    without_gradient_at_zero,
)
from lowlight_torch._runtime.resizing import bicubic
from lowlight_torch._runtime.rules import for_gradient, matrix_product, primitive, product
from lowlight_torch._runtime.sealing import sealed
from lowlight_torch._runtime.sizes import (
    at_least,
    at_most,
    limited_depth,
    refusing_smaller,
    require_fixed_size,
)
from lowlight_torch._runtime.stages import stage
from lowlight_torch._runtime.stencils import stencil

__all__ = [
    "Setting",
    "at_least",
    "at_most",
    "bicubic",
    "clamp",
    "clip",
    "convolve",
    "convolve_channels",
    "convolve_transposed",
    "cropped",
    "exp",
    "extended",
    "for_gradient",
    "limited_depth",
    "matrix_product",
    "mirror_index",
    "mirrored",
    "nudged",
    "on_planes",
    "op",
    "primitive",
    "product",
    "raised",
    "refusing_smaller",
    "require_fixed_size",
    "sealed",
    "stage",
    "stencil",
    "stepped_rows",
    "stored",
    "without_gradient_at_zero",
]
