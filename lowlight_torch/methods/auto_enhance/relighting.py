import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, add_eps, clamp, exp
from lowlight_torch.methods.auto_enhance.cells import lattice
from lowlight_torch.methods.auto_enhance.constants import *
from lowlight_torch.ops.color import channel_sum, channels, lightest, luma_of_rgb, joined
from lowlight_torch.ops.curves import fourth_power, gate, ramp
from lowlight_torch.ops.filters import box_filter
from lowlight_torch.ops.products import less_product, plus_product
from lowlight_torch.ops.quality import channel_squares
from lowlight_torch.ops.resampling import resize


def thumbnail(image):
    return resize(lattice(image), (REGIONS, REGIONS))


def _unveiled(luma, lightness, black, gain):
    lightness, depth = clamp(lightness, 0, 1), black / (1 - black)
    veil = torch.minimum(luma, less_product(depth, depth, lightness))
    removed = 1 - 1 / torch.square(gain)
    return less_product(luma, veil, removed), less_product(lightness, veil, removed)


def regions(small, gain, black, highlights):
    luma, lightness = _unveiled(luma_of_rgb(small), lightest(small), black, gain)
    height = torch.lerp(luma, lightness, 0.5)
    mean, square, lit = channels(box_filter(joined(height, torch.square(height), gate(torch.square(height), LIT * LIT)), REGION_RADIUS), 3)
    edge = (1 - 1 / fourth_power(1 + (square - torch.square(mean)) / torch.square(EDGE_CONTRAST * (mean + TOE)))) * ramp(lit, 0.9, 0.6)
    return joined((1 - edge) * mean, edge, height + NEARBY + ramp(highlights, 0.25, 0))


def relit(clean, noisy, maps, gain, top_gain, black, floor, highlights, saturation):
    offset, slope, nearby = channels(maps, 3)
    veiled, peak = luma_of_rgb(clean), lightest(noisy)
    lightness = torch.lerp(lightest(clean), peak, fourth_power(peak))
    luma, lightness = _unveiled(veiled, lightness, black, gain)
    own = torch.lerp(luma, lightness, 0.5)
    region = plus_product(offset, slope, own)
    height = torch.minimum(own, nearby)
    extra, night = gain - 1, gate(floor, LIT_FLOOR)
    contrast = (own - region) * LOCAL_CONTRAST + GLOBAL_CONTRAST * own
    spared = 1 + highlights * region * (GAIN_LINEAR * extra + region * (FALLOFF + LIT_FALLOFF * night + region * LIT_CUBE * night))
    least, level = 1 / (1 + extra * (1 + floor / (10 * LEVEL))), clamp(floor, low=LEAST)
    picture = 1 - (1 - least) * floor * level / plus_product(level * level, height, height)
    local = extra * exp(contrast, rate=2 * highlights / (1 + highlights)) / spared * picture
    local = less_product(local, local, torch.square(lightness))
    factor = (1 + local) / (1 + local * lightness)
    rise = (factor - 1) / (factor + (MOST_COLOUR_GAIN - 1))
    faint = FAINT_COLOUR * FAINT_COLOUR * night + 1e-10
    vivid = 1 - faint / torch.maximum(channel_squares(clean - veiled), faint)
    colour_factor = 1 + rise * vivid * (saturation * (COLOUR_SHARE * MOST_COLOUR_GAIN))
    grey = less_product(luma * factor, veiled, colour_factor)
    return plus_product(grey, torch.lerp(clean, noisy, 1 / torch.square(factor)), colour_factor)
