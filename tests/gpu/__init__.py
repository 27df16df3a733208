"""A pretend GPU, which runs the code that Inductor writes for CUDA on a machine that has none.

`pretend.py` changes PyTorch for good, so whatever imports it needs a process of its own. It says
nothing of time, of cuDNN or of a real CUDA graph.
"""

from importlib.util import find_spec

import torch

_KNOWN_RELEASES = ("2.14",)


def why_unavailable():
    """A reason, or None if the pretend GPU can run here."""
    if find_spec("triton") is None:
        return "the pretend GPU needs Triton"
    if ".".join(torch.__version__.split(".")[:2]) not in _KNOWN_RELEASES:
        return f"the pretend GPU knows the insides of torch {', '.join(_KNOWN_RELEASES)} only"
    return None
