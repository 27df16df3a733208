"""How PyTorch runs the maths. `ops` and `methods` use only the names gathered here.

They mark what a function is, a `stencil`, a `stage` or an `op`, and this package decides from the
device and the mode how to run it.
"""

from lowlight_torch._runtime.autograd import (
    for_gradient,
    linear,
    product,
    save_tensors,
    with_gradient_rule,
)
from lowlight_torch._runtime.modes import (
    at_least,
    at_most,
    has_dynamic_size,
    require_fixed_size,
    watching,
)
from lowlight_torch._runtime.opaque import opaque
from lowlight_torch._runtime.pointwise import (
    Setting,
    add_eps,
    clamp,
    clamp_keeping_gradient,
    exp,
    positive_power,
)
from lowlight_torch._runtime.stencils import separable, stencil
from lowlight_torch._runtime.stencils.convolution import constant, convolve, convolve_transposed
from lowlight_torch._runtime.stencils.planes import on_planes, padded
from lowlight_torch._runtime.stencils.taps import exact_product, interpolate
from lowlight_torch._runtime.strips import stage, strips_for
from lowlight_torch._runtime.tracing import op
