"""All that AutoEnhance reads from a photo as a whole, each as given or else estimated."""

from typing import NamedTuple

from torch import Tensor

from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.masks import bounding_box
from lowlight_torch._runtime import Setting
from lowlight_torch.methods.auto_enhance.cells import Cells, measured
from lowlight_torch.methods.auto_enhance.depths import Depths, black_level, depths
from lowlight_torch.methods.auto_enhance.flaws import flaws
from lowlight_torch.methods.auto_enhance.gain import missing_gain
from lowlight_torch.methods.auto_enhance.night import floor_level, signs_of_night
from lowlight_torch.methods.auto_enhance.white_balance import light_colour
from lowlight_torch.ops._quiet_blocks import quiet_noise


class Estimates(NamedTuple):
    gain: Tensor
    noise: Tensor
    black: Tensor
    blocking: Tensor
    floor: Tensor


def with_black_bars(image: Tensor, mask: Tensor | None) -> Tensor:
    """The estimates leave bars out, so their grid then lies on the picture alone."""
    return image if mask is None else image * bounding_box(mask)


def estimated(
    image: Tensor,
    gain: Setting | None,
    noise: Setting | None,
    black: Setting | None,
    blocking: Setting | None,
    floor: Setting | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Setting,
) -> Estimates:
    """They rest on the photo's own flaws, whatever the denoiser is told."""
    if gain is None or noise is None or black is None or blocking is None or floor is None:
        cells = measured(image)
        depth = depths(cells)
        own = from_cells(
            cells,
            depth,
            *quiet_noise(image, depth.video),
            black=None if black is None else per_image(black, image),
            brightness=brightness,
            shadows=shadows,
            max_gain=per_image(max_gain, image),
        )
        given = gain, noise, black, blocking, floor
        gain, noise, black, blocking, floor = [
            found if x is None else x for x, found in zip(given, own, strict=True)
        ]
    return Estimates(*[per_image(x, image) for x in (gain, noise, black, blocking, floor)])


def from_cells(
    cells: Cells,
    depth: Depths,
    quiet: Tensor,
    evenness: Tensor,
    *,
    black: Tensor | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Tensor,
) -> Estimates:
    noise, blocking, presence = found = flaws(cells, depth, quiet, evenness)
    black = black_level(cells, depth, presence) if black is None else black
    signs = signs_of_night(cells, depth, black, noise)
    wishes = {"brightness": brightness, "shadows": shadows}
    gain = missing_gain(cells, depth, black, signs, presence, max_gain=max_gain, **wishes)
    return Estimates(gain, noise, black, blocking, floor_level(cells, depth, found, black, signs))


def cast(image: Tensor, red: Setting | None, blue: Setting | None) -> tuple[Tensor, Tensor]:
    if red is None or blue is None:
        found = light_colour(image)
        red, blue = found[0] if red is None else red, found[1] if blue is None else blue
    return per_image(red, image), per_image(blue, image)
