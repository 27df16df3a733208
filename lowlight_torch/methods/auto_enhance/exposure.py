import torch
from torch import Tensor

from lowlight_torch._kernels import formula
from lowlight_torch._runtime import Setting, add_eps, clamp, exp
from lowlight_torch.methods.auto_enhance.cells import expanded
from lowlight_torch.methods.auto_enhance.constants import *
from lowlight_torch.ops.color import channel_sum, channels, lightest
from lowlight_torch.ops.curves import fourth_power, gate, ramp
from lowlight_torch.ops.quality import channel_squares
from lowlight_torch.ops.statistics import image_max, image_mean
DEBUG={}

def exposure(colour, texture, lines, blocks, quiet, evenness, given_black, finds_black, brightness, shadows, max_gain):
    square, steps, squared_steps = channels(texture, 3)
    picture = gate(steps, FLAT)
    weight = picture + TRACE
    coverage = image_mean(weight)
    weight = weight / coverage
    grey = channel_sum(colour)
    std = torch.sqrt(torch.relu(square - torch.square(grey)) + 1e-6) / (3 - grey)
    colour = expanded(colour)
    grey, light = channel_sum(colour) / 3, lightest(colour)
    level = (grey + light) / 2
    lightness = image_mean(light * weight)

    terms = torch.log(picture + 1e-6) - level / SOFTNESS
    darkness = exp(terms - torch.detach(image_max(terms)))
    darkest = image_mean(colour * darkness) / image_mean(darkness)
    low, high = -lightest(-darkest), lightest(darkest)
    deep = (channel_sum(darkest) / 3 + high) / 2
    above = torch.relu(level - deep) + LEAST_RISE
    mean_above = image_mean(above * weight)
    above = above / (1 + above / KNEE)
    rise, mean_rise = exp(image_mean(torch.log(above) * weight)), image_mean(above * weight)
    skew = mean_rise / rise - 1
    contrast = image_mean(std * weight)
    pixels = lines / (FLAT * FLAT)
    evidence = ramp(coverage, 0.2, 0.4) * gate(pixels, CELLS * CELLS / 2)

    sparse = 1 / (1 + fourth_power(torch.square(steps) / (SPARSE_STEPS * squared_steps + 1e-7)))
    shade = weight / (level + MEAN_OFFSET)
    poster = image_mean(sparse * shade * gate(level, CLIPPED)) / image_mean(shade)
    blocking = 1 - (1 - blocks) * (1 - ramp(poster, POSTER_START, POSTER_FULL) * evidence)
    noise = quiet * (1 + 2 * ramp(evenness / (1 + 2 * blocking), EVEN_START, EVEN_FULL)) / 3
    grain = noise * blocks

    spread = image_mean(torch.sqrt(torch.square(level - image_mean(level*weight)) + 1e-12) * weight)
    chance = FAINTEST * (blocking + 0.02) + 0.002 * lightness + (NOISE_SHARE + NOISY_SIDE * torch.rsqrt(pixels + CELLS * CELLS)) * contrast * (lightness + KNEE)
    present = gate(torch.square(spread / chance), 1)

    dark = ramp(lightness, DARK_PHOTO, DARK_PHOTO * 0.6)
    video = VIDEO_BLACK * ramp(low, VIDEO_START, VIDEO_BLACK) * ramp(coverage, 0.05, 0.15)
    veil = torch.minimum(low  - rise * DEEP_B, MOST_VEIL * mean_above) * evidence
    black = torch.maximum(video, veil) * dark * present * finds_black + given_black

    height = torch.relu(level - black)
    std = std * (1 + black / (height + KNEE))
    contrast = image_mean(std * weight)
    unshaded = image_mean(gate(torch.square(light), SHADOW * SHADOW) * weight)
    typical = exp(image_mean(torch.log(height + CELL_OFFSET) * weight))
    mean_colour = image_mean(colour * weight) - black
    upper = height / (height + rise + deep - black + LEVEL)
    mean_upper = image_mean(upper * weight)
    gathered = image_mean((upper - mean_upper) * steps * weight)
    lights = image_mean(torch.square(torch.relu(light - black)) * weight)
    cast = 1 - (LEVEL - lightest(-mean_colour)) / (LEVEL + lightest(mean_colour))
    signs = lights / NIGHT_LIGHTS + torch.relu(gathered) / NIGHT_DETAIL + torch.square(contrast / NIGHT_CONTRAST) + NIGHT_GRAIN * grain / LEVEL + NIGHT_CAST * cast
    odds = NIGHT_SHARP * torch.log(signs + 1e-3)
    night = torch.sigmoid(odds)
    blank = 1 / (1 + fourth_power(std / (BLANK_NOISE / KNEE)))
    void = blank * weight / (1 + fourth_power(above / mean_rise))
    share = image_mean(void)
    sky = image_mean(void * height) / (share + 1e-4) * gate(torch.square(share * contrast / 0.05), SKY_SHARE * SKY_SHARE)
    tint = torch.relu(high - low - cast * (high - black)) / (1 + torch.square((low - black) / VEIL_DEPTH))
    floor = night * (DAY_FLOOR + NIGHT_FLOOR / (1 + fourth_power(lightness / DAY))) + dark * (SKY_FLOOR * sky + VEIL_FLOOR * tint * gate(tint, VEIL_KNEE))
    floor = floor + FOG_FLOOR * night * torch.relu(deep - black)
    floor = clamp(floor * evidence, high=1)

    lacking = ramp(lightness / brightness, 1, 1 - FADE)
    wanted = EXPOSURE * brightness * lacking / (typical + MEAN_OFFSET) / (1 + torch.square(contrast / HALVING_CONTRAST))
    backlight = BACKLIGHT * ramp(unshaded, UNSHADED_START, UNSHADED_START - UNSHADED_SPAN)
    asked = shadows * shadows + shadows * (shadows < 0.1) * (0.1 - shadows)
    extra = torch.sqrt(torch.square(wanted) + asked * torch.square(backlight) + 0.00390625) - 0.0625
    fog = torch.relu(high - black) * (gate(skew, FLAT_SKEW) + GRAIN_FOG * grain / LEVEL) * evidence / FOG
    harsh = night / NIGHT_GAIN + GRAIN_LIMIT * grain
    limit = fourth_power(fog) + fourth_power(harsh)
    extra = extra * torch.sqrt(torch.rsqrt(1 + fourth_power(extra / brightness) * limit))
    gain = torch.minimum(1 + extra * present, max_gain)
    DEBUG.update(locals())
    return gain, black, floor, blocking, noise
