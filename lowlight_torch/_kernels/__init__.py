"""The GPU's kernels, in Triton. `ops` and `methods` use only the names gathered here.

They mark a definition as having a `kernel`, or as being a `formula`. Triton and the kernels' files
are imported only when a call first needs them.
"""

from lowlight_torch._kernels.choice import fits_a_plane, kernel, serves
from lowlight_torch._kernels.formula import SAME, Constant, Table, Window, chained, formula

__all__ = [
    "SAME",
    "Constant",
    "Table",
    "Window",
    "chained",
    "fits_a_plane",
    "formula",
    "kernel",
    "serves",
]
