"""How PyTorch runs the maths. `ops` and `methods` use only the names gathered here.

They mark what a function is, a `stencil`, a `stage` or an `op`, and this package decides from the
device and the mode how to run it.
"""

from lowlight_torch._runtime.autograd import for_gradient, linear, product, with_gradient_rule
from lowlight_torch._runtime.modes import (
    at_least,
    at_most,
    half_of,
    has_dynamic_size,
    refusing_smaller,
    require_fixed_size,
)
from lowlight_torch._runtime.opaque import opaque
from lowlight_torch._runtime.pointwise import (
    Setting,
    add_eps,
    clamp,
    clamp_keeping_gradient,
    exp,
    materialize,
    positive_power,
)
from lowlight_torch._runtime.stages import stage
from lowlight_torch._runtime.stencils import separable, stencil
from lowlight_torch._runtime.stencils.borders import (
    extended,
    mirror_index,
    mirrored,
    neighbour,
    on_planes,
    padded,
    sliced,
    steps,
)
from lowlight_torch._runtime.stencils.convolution import (
    convolve,
    convolve_channels,
    convolve_transposed,
)
from lowlight_torch._runtime.stencils.taps import Table, Taps, exact_product, interpolate
from lowlight_torch._runtime.tracing import op
