"""A call that reaches each kernel, as a function of `(2, H, W)` planes in [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F

import lowlight_torch as ll
from lowlight_torch import ops
from lowlight_torch._augment import blur, jpeg
from lowlight_torch._catalog import METHODS
from lowlight_torch.methods import _gamma, bimef
from lowlight_torch.ops import (
    _diffusion,
    _quiet_blocks,
    _statistics,
    _windows,
    color,
    filters,
    fusion,
    histogram,
    quality,
    resampling,
)
from lowlight_torch.ops._color_difference import ciede2000
from tests.contract.subject import Subject


class Case(NamedTuple):
    kernel: str
    call: Callable
    gradient: str | None = None  # the ending of the kernel that gives it
    tolerance: float = 2e-6  # of the result, as a share of its largest value
    least: int = 1  # side


def rgb(x):
    return torch.stack([x, x.flip(-1), x.flip(-2) * x], -3)


def bracket(x):
    """Two brackets of three exposures with two channels, and their weights."""
    images = rgb(x).unsqueeze(-3) * torch.stack([x, 1 - x], -3).unsqueeze(-4)
    return images, rgb(x + 0.1).unsqueeze(-3)


def by_levels(x):
    images, weights = bracket(x)
    shares = [fusion.later_shares(level.square()) for level in ops.gaussian_pyramid(weights)]
    return fusion.blend_by_levels(images, *shares)


def solved(x, iterations):
    horizontal, vertical = 10 ** (3 * x.flip(0))[..., 1:], 10 ** (2 * x)[..., 1:, :]
    return ops.solve_illumination(x, horizontal, vertical, iterations)


def rounding_errors(x):
    """Of two blocks by three. The steps are so coarse that rounding decides no coefficient."""
    planes = F.interpolate(rgb(x), (16, 24))
    steps = 150 + torch.arange(256, device=x.device).view(2, 2, 8, 8).to(x) / 3
    return jpeg._rounding_errors(planes, steps[:, 1:])


def twice(x, less):
    return [2 * side - less for side in x.shape[-2:]]


def linear(kernel, call, **others):
    return Case(kernel, call, "transposed", **others)


CASES = {
    "blur": linear("pyramid.blur", ops.binomial_blur),
    "down": linear("pyramid.down", ops.pyramid_down),
    "up": linear("pyramid.up", lambda x: ops.pyramid_up(x, twice(x, 0))),
    "up to odd": linear("pyramid.up", lambda x: ops.pyramid_up(x, twice(x, 1))),
    "bands": Case(
        "pyramid.bands",
        lambda x: torch.cat([band.flatten() for band in ops.laplacian_pyramid(x)]),
        least=2,
    ),
    "blend": Case("blend.blend", lambda x: ops.blend(*bracket(x[:1])), "backward"),
    "blend at one scale": Case("blend.blend", lambda x: ops.blend(*bracket(x), 1), "backward"),
    "blend by levels": Case("blend.blend_by_levels", lambda x: by_levels(x[:1])),
    "shares": Case(
        "blend.share_out", lambda x: ops.normalize_weights(bracket(x)[0] * (x[0] > 0.3))
    ),
    "small box": linear("windows.box_mean", lambda x: ops.box_filter(x, 1)),
    "large box": linear("windows.box_mean", lambda x: ops.box_filter(x, 4)),
    "window": linear(
        "windows.window_means", lambda x: _windows.window_means(x, (0.5, 0.3, 0.2)), least=3
    ),
    "blocks": linear("windows.block_means", lambda x: _statistics.block_means(x, 3), least=3),
    "laplacian": linear("windows.laplacian", quality._laplacian),
    "closing": Case("windows.closing", lambda x: ops.closing(x, 3)),
    "matrix": linear("channels.mix", lambda x: color.mix_channels(rgb(x), ((1, 2, 3), (0, -1, 2)))),
    "shrink": linear("resampling.resize", lambda x: ops.resize(x, (3, 2))),
    "enlarge": linear("resampling.resize", lambda x: ops.resize(x, (19, 14))),
    "bilinear": Case("resampling.enlarged", lambda x: resampling.enlarged(x, 19, 14)),
    "diffusion": Case(
        "diffusion.diffused", lambda x: _diffusion.diffused(rgb(x), x.new_full((), 0.01), 3.0, 1)
    ),
    "diffusion by a map": Case(
        "diffusion.diffused",
        lambda x: _diffusion.diffused(x[:, None], (x.flip(0)[:, None] - 0.4).relu() / 9, 2.0, 2),
    ),
    "quiet blocks": Case(
        "quiet.walked_down",
        lambda x: _quiet_blocks._walked_down(torch.stack([x**4 * x.flip(0), x.flip(0)], -3), 4),
    ),
    "guided": Case("guided.guided", lambda x: ops.guided_filter(x, x[:1] ** 2, 6, 0.01)),
    "statistics": Case("guided.statistics", lambda x: torch.cat(filters._statistics(x))),
    "gradient guided": Case(
        "pixels.run", lambda x: ops.gradient_guided_filter(x, x**2, 2), tolerance=2e-5
    ),
    "counts": Case(
        "histograms.row_counts",
        lambda x: histogram.cumulative_counts((x.float() * 4080).round().to(x) / 4080),
    ),
    "clahe": Case("histograms.equalize", lambda x: ops.clahe(x, 2.0, 3), tolerance=2e-4),
    "brief solve": Case("solver.solve", lambda x: solved(x[:1], 2), tolerance=2e-5, least=2),
    "taps of each image": Case(
        "camera.blurred",
        lambda x: blur.blurred(
            x[:, None], blur.gaussian_taps(x[:, None, :1, :1] * 3, 2.0, same_radius=False), 0.7
        ),
    ),
    "jpeg": Case("camera.rounding_errors", rounding_errors, tolerance=1e-5),
    "ratio": Case(
        "ratio.search", lambda x: bimef._search(rgb(x) / 4, x[:, None]), tolerance=2e-3, least=7
    ),
    "gamma": Case("gamma.search", lambda x: _gamma.optimal_gamma(rgb(x) / 3, 0.1), tolerance=1e-3),
}


def calls():
    """Public calls on `(B, 3, H, W)` images, which between them reach every formula."""

    def levels(x):
        return (x * 255).round().byte().contiguous(memory_format=torch.channels_last)

    def estimates(x):
        found = ll.AutoEnhance().estimate(x)
        return torch.stack([found.pop("gain").log(), *found.values()])

    return {name: Subject(name) for name in METHODS} | {
        "exponents": lambda x: Subject("mertens_fusion")(x, contrast=0.5, exposedness=2.0),
        "8 bits, at a strength": lambda x: ll.functional.brightening(levels(x), strength=0.7) / 255,
        "grey": lambda x: ll.functional.virtual_exposure(x[:, :1], exposure=3.0, copies=2),
        "highlights": lambda x: Subject("lab_fusion")(x.sqrt(), highlights=1.0),
        "balanced": lambda x: ll.functional.auto_enhance(x / 4, white_balance=1.0, denoise=0.0),
        "8 bits at night": lambda x: ll.functional.auto_enhance(levels(x**3), gain=9.0) / 255,
        "estimates": lambda x: estimates(x**3),
        "grey noise": lambda x: ops.denoise(x[:, :1], 0.05),
        "delta_e": lambda x: ciede2000(x, x.flip(-3).roll(1, -1)) / 100,
        "night": lambda x: ll.functional.night(x, noise_sample=x - 0.2, warmth=0.3, quality=None),
        "jpeg tables": lambda x: jpeg._quantizer_steps(1 + 99 * x[:, :1, :1, :1]),
        "darken": lambda x: ll.functional.darken(x, stops=2.0, noise_sample=x - 0.2, bits=12),
        "ssim": lambda x: ll.metrics.ssim(x, x.square()),
        "mef_ssim": lambda x: ll.metrics.mef_ssim(x.sqrt(), [x, 1 - (1 - x).square()]),
        "camera_response": lambda x: ops.camera_response(ops.power(x, 0.5), 3.0),
        "linear_to_srgb": lambda x: ops.linear_to_srgb(ops.srgb_to_linear(x) * 0.9),
        "match_histogram": lambda x: ops.match_histogram(x, x.sqrt()),
        "measures": lambda x: ops.contrast(x) + ops.saturation(x) + ops.well_exposedness(x),
        "mertens_weight": lambda x: ops.mertens_weight(x, 0.5),
        "saliency": ops.saliency,
        "secant_descent": lambda x: ops.secant_descent(lambda y: y - x, x * 0, 0, 1, 3),
    }
