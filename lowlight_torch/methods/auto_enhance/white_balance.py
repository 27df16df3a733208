"""The colour of the light in a photo, and its removal, for AutoEnhance."""

import torch
from torch import Tensor

from lowlight_torch._runtime import Setting, add_eps, clamp, clamp_keeping_gradient, stage
from lowlight_torch.methods._exposure import colour_cells
from lowlight_torch.ops.color import luma
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.statistics import image_mean

_CELLS = 64  # along each side
# An edge counts little more for being stronger than this.
_EDGE = 4 / 255
# An edge whose channels differ from the light's by this share counts half.
_TOLERANCE = 0.2
# A channel that is weaker or stronger than this, beside green, is the scene's colour or is missing.
_CASTS = (0.4, 2.5)


def light_colour(image: Tensor) -> tuple[Tensor, Tensor]:
    """The light's red and blue, each over its green.

    Edges are grey on average (van de Weijer, Gevers and Gijsenij, 2007), since most come from shade
    and shape. Unlike the mean of the pixels, they are not swayed by a sky, a wall or a black level.
    """
    cells = colour_cells(image, _CELLS)
    edges = cells - box_filter(cells, 1)
    steps = edges.mean(-3, keepdim=True)
    votes = edges * steps / (steps.square() + _EDGE**2)

    # Edges between two colours disagree with the rest, and lose their vote.
    light = torch.ones_like(image_mean(edges))
    for _ in range(2):
        balanced = edges / light
        grey = balanced.mean(-3, keepdim=True)
        colour = (balanced - grey).square().mean(-3, keepdim=True)
        allowed = add_eps((_TOLERANCE * grey).square(), 1e-7)
        light = clamp(image_mean(votes * (allowed / (allowed + colour))), low=0) + 1e-5
        light = clamp(light / light[..., 1:2, :, :], *_CASTS)
    red, _, blue = light.split(1, -3)
    return red, blue


def white_balanced(
    image: Tensor, *, red: Tensor, blue: Tensor, black: Tensor, amount: Setting
) -> Tensor:
    """The image with that share of the light's colour taken out. Grey things keep their luma."""
    light = torch.cat([red, torch.ones_like(red), blue], -3) ** amount
    return _scaled(image, factors=luma(light) / light, black=black)


@stage()
def _scaled(image: Tensor, *, factors: Tensor, black: Tensor) -> Tensor:
    # A lamp has clipped, so its colour is not the light's. Scaling it would turn it cyan.
    unclipped = 1 - image.amax(-3, keepdim=True).square().square()
    return clamp_keeping_gradient(image + (image - black) * (factors - 1) * unclipped)
