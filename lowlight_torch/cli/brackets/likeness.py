"""Whether photos show one scene, judged from thumbnails.

A thumbnail has no noise, blur or slight movement left, so it tells another scene from an exposure
that merely has too little detail to be aligned.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from lowlight_torch import ops
from lowlight_torch._contract.images import to_floats
from lowlight_torch._registration.alignment import for_registering, shared_tones
from lowlight_torch._registration.texture_match import texture

# A thumbnail's shorter side, the least that shows a scene, and the shifts that are tried.
_SIDE, _LEAST_SIDE, _REACH = 40, 24, 3
# Unrelated photos seldom correlate by over the first, and hardly ever by over the second.
_USUAL_CHANCE, _CHANCE = 0.2, 0.3
# Fainter texture than this proves nothing.
_FAINT = 0.1
# How many other frames of a long burst one is compared with.
COMPARED = 6


class Likeness(NamedTuple):
    """`correlation` is 1 for one scene. `texture`, 0 to 1, is how much there was to compare."""

    correlation: float
    texture: float


def thumbnail(photo: Tensor, alpha: Tensor | None = None) -> Tensor:
    """The grey and the opacity of a `(1, C, H, W)` photo, as `(1, 2, h, w)`."""
    grey = for_registering(*to_floats([photo], validate=False))
    opacity = torch.ones_like(grey) if alpha is None else for_registering(alpha)
    scale = min(_SIDE / min(grey.shape[-2:]), 1)
    size = [round(side * scale) for side in grey.shape[-2:]]
    return ops.resize(torch.cat([grey, opacity], 1), size).clamp(0, 1)


def is_another_scene(photo: Tensor, scene: Sequence[Tensor], *, is_aligned: bool) -> bool:
    """Whether a thumbnail contradicts one of the scene's, and resembles none.

    One that could be aligned gets the benefit of the doubt, as a large subject may have moved. It
    is still tested, since a watermark or one long edge is enough to align two scenes by.
    """
    bar = _USUAL_CHANCE if is_aligned else _CHANCE
    pairs = [_likeness(photo, other) for other in scene]
    return any(x.texture > _FAINT for x in pairs) and all(x.correlation < bar for x in pairs)


def resemblance(photo: Tensor, scene: Sequence[Tensor]) -> float:
    """A thumbnail's best correlation with one of the scene's, or zero if that may be chance."""
    best = max(_likeness(photo, other).correlation for other in scene)
    return best if best >= _CHANCE else 0


def _likeness(first: Tensor, second: Tensor) -> Likeness:
    greys, opacities = torch.stack([first, second], 2).unbind(1)
    textures = texture(shared_tones(greys)) * opacities.amin(1, keepdim=True)
    energies = textures.square().mean((0, 2, 3))
    fixed, other = textures.split(1, 1)
    products = F.conv2d(other, fixed, padding=_REACH) / fixed.numel()
    correlation = products.max() / energies.prod().sqrt().clamp_min(1e-6)
    is_large = min(first.shape[-2:]) >= _LEAST_SIDE
    return Likeness(float(correlation), float(energies.min()) if is_large else 0)
