"""Each method's steps, as labelled pictures from a dark photo or from a bracket."""

import torch
from torch import Tensor

import lowlight_torch as ll
from lowlight_torch import ops
from lowlight_torch.methods import (
    illumination_fusion,
    lab_fusion,
    lime,
    two_exposure_fusion,
)
from lowlight_torch.methods.auto_enhance.constants import NOISE_MARGIN
from lowlight_torch.methods.auto_enhance.relighting import picture_share, surroundings
from lowlight_torch.ops.color import mix_channels
from lowlight_torch.ops.quality import WEIGHT_FLOOR

Panels = list[tuple[str, Tensor]]


def steps_of_auto_enhance(dark: Tensor) -> Panels:
    layer = ll.AutoEnhance()
    found, result = layer.estimate(dark), layer(dark)
    gain, black = (found[name].view(1, 1, 1, 1) for name in ("gain", "black"))
    clean = ops.denoise(dark, NOISE_MARGIN * found["noise"])
    planes = surroundings(dark[None], gain=gain, black=black, highlights=torch.ones_like(gain))
    offset, slope, nearby = planes[0]
    height = ((ops.luma(clean)[0] + clean.amax(0)) / 2 - found["black"]).relu()
    lifted = picture_share(torch.minimum(height, nearby), found["floor"], found["gain"] - 1)
    factor = (ops.luma(result) + 1 / 255) / (ops.luma(clean) + 1 / 255)
    return [
        ("input", dark),
        ("denoised, shown times 6", 6 * clean),
        ("tone of each region", offset + slope * height),
        ("what stands above the floor", lifted),
        (f"each pixel's factor, up to {factor.max():.0f}", factor / factor.max()),
        ("result", result),
    ]


def bimef(dark: Tensor) -> Panels:
    T, k = ops.estimate_illumination(dark), ll.BIMEF().estimate(dark)["ratio"]
    return [
        ("input", dark),
        ("largest channel", dark.amax(0)),
        ("illumination", T),
        (f"virtual exposure, ratio {k:.1f}", ops.camera_response(dark, k)),
        ("weight of the input", T.sqrt()),
        ("result", ll.BIMEF()(dark)),
    ]


def fusion_of_illuminations(dark: Tensor) -> Panels:
    first = illumination_fusion._illumination(dark)
    gain = ll.IlluminationFusion().estimate(dark)["gain"]
    versions = torch.stack([first, illumination_fusion._brightened(first, gain), ops.clahe(first)])
    weights = ops.normalize_weights(versions * (-((versions - 0.5) ** 2) / (2 * 0.25**2)).exp())
    return [
        ("input", dark),
        ("reflectance", dark / first),
        ("result", ll.IlluminationFusion()(dark)),
        *zip(("illumination", "brightened", "equalised"), versions, strict=True),
        *(("its weight", weight) for weight in weights),
    ]


def virtual_exposure(dark: Tensor) -> Panels:
    k = ll.VirtualExposure().estimate(dark)["exposure"]
    copies = torch.stack([(dark + i * k / 5 * dark * (1 - dark)).clamp(max=1) for i in range(6)])
    measures = (ops.contrast, ops.saturation, ops.saliency)
    weights = torch.stack([measure(copies) + WEIGHT_FLOOR for measure in measures]).prod(0)
    return _fusion(
        {"input": 0, "copy 2 of 5": 2, "copy 5 of 5": 5},
        copies,
        weights,
        ll.VirtualExposure()(dark),
    )


def brightening(dark: Tensor) -> Panels:
    gain = ll.Brightening().estimate(dark)["gain"]
    lifted = dark * (1 + (-14 * ops.luma(dark) ** 1.6).exp())
    copies = torch.stack([(lifted * x).clamp(max=1) for x in (1, gain * 5 / 8, gain)])
    names = {"shadows lifted": 0, f"times {gain * 5 / 8:.1f}": 1, f"times {gain:.1f}": 2}
    return _fusion(names, copies, _lab_weights(copies), ll.Brightening()(dark))


def oagc(dark: Tensor) -> Panels:
    gamma = ll.OAGC().estimate(dark)["gamma"]
    copies = torch.stack([dark, ops.power(dark, gamma)])
    names = {"input": 0, f"gamma {gamma:.2f}": 1}
    return _fusion(names, copies, _edge_aware_weights(copies), ll.OAGC()(dark))


def steps_of_lime(dark: Tensor) -> Panels:
    T = lime.illumination(dark, smoothness=0.15, iterations=None)
    found = [("largest channel", dark.amax(0)), ("illumination", T)]
    return [("input", dark), *found, ("result", ll.LIME()(dark))]


def mertens_fusion(bracket: Tensor) -> Panels:
    return _fusion(_BRACKET, bracket, ops.mertens_weight(bracket), ll.MertensFusion()(bracket))


def fusion_in_lab(bracket: Tensor) -> Panels:
    return _fusion(_BRACKET, bracket, _lab_weights(bracket), ll.LabFusion()(bracket))


def edge_aware_fusion(bracket: Tensor) -> Panels:
    return _fusion(_BRACKET, bracket, _edge_aware_weights(bracket), ll.EdgeAwareFusion()(bracket))


def fusion_of_two(bracket: Tensor) -> Panels:
    pair, layer = (bracket[:1], bracket[-1:]), ll.TwoExposureFusion()
    virtual = ops.power(two_exposure_fusion._virtual_image(*pair), layer.estimate(*pair)["gamma"])
    copies = torch.cat([pair[0], virtual, pair[1]])
    names = {"dark": 0, "virtual exposure": 1, "bright": 2}
    return _fusion(names, copies, _edge_aware_weights(copies), layer(*pair))


_BRACKET = {"dark": 0, "middle": 1, "bright": 2}


def _fusion(shown: dict[str, int], copies: Tensor, weights: Tensor, result: Tensor) -> Panels:
    """A row of exposures and the result, over a row of their weights."""
    shares = ops.normalize_weights(weights)
    exposures = [(name, copies[index]) for name, index in shown.items()]
    return [*exposures, ("result", result), *(("its weight", shares[i]) for i in shown.values())]


def _lab_weights(copies: Tensor) -> Tensor:
    lightness = lab_fusion._psi(mix_channels(copies, lab_fusion._TO_XYZ))[:, 1:2]
    darkest, _, brightest = torch.eye(3).view(3, 3, 1, 1, 1)
    return lab_fusion._weight(lightness, darkest, brightest, 0.2)


def _edge_aware_weights(copies: Tensor) -> Tensor:
    guides = ops.luma(copies)
    weights = ops.mertens_weight(copies) * guides.mean((1, 2, 3), keepdim=True) ** 2
    return ops.gradient_guided_filter(ops.normalize_weights(weights), guides)


# By the method's name: what draws its steps, and how many go in a row.
STEPS = {
    "auto_enhance": (steps_of_auto_enhance, 3),
    "bimef": (bimef, 3),
    "illumination_fusion": (fusion_of_illuminations, 3),
    "virtual_exposure": (virtual_exposure, 4),
    "brightening": (brightening, 4),
    "oagc": (oagc, 3),
    "lime": (steps_of_lime, 4),
    "two_exposure_fusion": (fusion_of_two, 4),
    "mertens_fusion": (mertens_fusion, 4),
    "lab_fusion": (fusion_in_lab, 4),
    "edge_aware_fusion": (edge_aware_fusion, 4),
}
