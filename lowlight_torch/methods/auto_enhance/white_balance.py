"""The colour of the light in a photo, and its removal."""

import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, add_eps, clamp, clamp_keeping_gradient, stage
from lowlight_torch.methods.auto_enhance.cells import colour_cells
from lowlight_torch.methods.auto_enhance.constants import CELLS, EDGE, STRONGEST_CAST, TOLERANCE
from lowlight_torch.ops._statistics import image_mean
from lowlight_torch.ops._switches import fourth_power
from lowlight_torch.ops.color import channel_sum, channels, joined, lightest, luma
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.quality import channel_squares


def light_colour(image: Tensor) -> tuple[Tensor, Tensor]:
    """The light's red and blue, each over its green.

    Edges are grey on average (van de Weijer, Gevers and Gijsenij, 2007), since most come from shade
    and shape. Unlike the mean of the pixels, they are not swayed by a sky, a wall or a black level.
    """
    cells = colour_cells(image, 2 * CELLS)
    edges = cells - box_filter(cells, 1)
    light = edges.new_ones(())
    for _ in range(2):
        light = _over_green(image_mean(_votes(edges, light)))
    red, _, blue = channels(light, 3)
    return red, blue


@formula(3)
def _votes(edges: Tensor, light: Tensor) -> Tensor:
    """Edges between two colours disagree with the light found so far, and lose their vote."""
    steps, balanced = channel_sum(edges) / 3, edges / light
    grey = channel_sum(balanced) / 3
    allowed = add_eps(torch.square(TOLERANCE * grey), 1e-7)
    agreement = allowed / (allowed + channel_squares(balanced - grey) / 3)
    return edges * (agreement * steps / (steps * steps + EDGE * EDGE))


@formula(3)
def _over_green(votes: Tensor) -> Tensor:
    light = clamp(votes, low=0.0) + 1e-5
    _, green, _ = channels(light, 3)
    return clamp(light / green, 1 / STRONGEST_CAST, STRONGEST_CAST)


def white_balanced(
    image: Tensor, *, red: Tensor, blue: Tensor, black: Tensor, amount: Setting
) -> Tensor:
    """The image with that share of the light's colour taken out. Grey things keep their luma."""
    light = joined(red, torch.ones_like(red), blue) ** amount
    return _scaled(image, factors=luma(light) / light, black=black)


@stage()
@formula(3)
def _scaled(image: Tensor, factors: Tensor, black: Tensor) -> Tensor:
    # A lamp has clipped, so its colour is not the light's. Scaling it would turn it cyan.
    unclipped = 1 - fourth_power(lightest(image))
    return clamp_keeping_gradient(image + (image - black) * (factors - 1) * unclipped)
