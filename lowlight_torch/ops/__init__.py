"""The building blocks of the methods, for composing your own.

All take float tensors with any leading dimensions, treat each image alone, and are differentiable
unless they say otherwise. Unlike the methods, they do not check pixel values, and only the YUV
conversions take integers.
"""

from lowlight_torch.ops.color import grey_world, linear_to_srgb, luma, srgb_to_linear
from lowlight_torch.ops.equalization import clahe
from lowlight_torch.ops.filters import box_filter, gradient_guided_filter, guided_filter
from lowlight_torch.ops.fusion import blend, normalize_weights
from lowlight_torch.ops.histogram import match_histogram
from lowlight_torch.ops.illumination import (
    estimate_illumination,
    illumination_links,
    illumination_residual,
    solve_illumination,
)
from lowlight_torch.ops.morphology import closing
from lowlight_torch.ops.noise import denoise, estimate_noise
from lowlight_torch.ops.pyramid import (
    binomial_blur,
    collapse_pyramid,
    full_depth,
    gaussian_pyramid,
    laplacian_pyramid,
    pyramid_down,
    pyramid_up,
)
from lowlight_torch.ops.quality import (
    contrast,
    mertens_weight,
    saliency,
    saturation,
    well_exposedness,
)
from lowlight_torch.ops.resampling import resize
from lowlight_torch.ops.search import golden_section_search, secant_descent
from lowlight_torch.ops.tone import camera_response, power
from lowlight_torch.ops.yuv import rgb_to_yuv, yuv_to_rgb

__all__ = [
    "binomial_blur",
    "blend",
    "box_filter",
    "camera_response",
    "clahe",
    "closing",
    "collapse_pyramid",
    "contrast",
    "denoise",
    "estimate_illumination",
    "estimate_noise",
    "full_depth",
    "gaussian_pyramid",
    "golden_section_search",
    "gradient_guided_filter",
    "grey_world",
    "guided_filter",
    "illumination_links",
    "illumination_residual",
    "laplacian_pyramid",
    "linear_to_srgb",
    "luma",
    "match_histogram",
    "mertens_weight",
    "normalize_weights",
    "power",
    "pyramid_down",
    "pyramid_up",
    "resize",
    "rgb_to_yuv",
    "saliency",
    "saturation",
    "secant_descent",
    "solve_illumination",
    "srgb_to_linear",
    "well_exposedness",
    "yuv_to_rgb",
]
