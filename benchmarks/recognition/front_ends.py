"""What stands between the camera and the classifier."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import lowlight_torch as ll

FrontEnd = Callable[[Tensor], Tensor]

_MID_GREY = 0.18
_HIDDEN_UNITS = 8


class Span(NamedTuple):
    """Where a learned setting starts, and the bounds that it stays between."""

    low: float
    start: float
    high: float

    def at(self, shift: Tensor) -> Tensor:
        # A sigmoid, since a setting that a clamp holds gets no gradient to bring it back.
        odds = shift.exp() * (self.start - self.low) / (self.high - self.start)
        return self.low + (self.high - self.low) * odds / (1 + odds)


class Learned(nn.Module):
    """Calls `layer` with learned settings.

    With `per_image`, a tiny network adjusts them to each image's brightness, contrast and noise.
    """

    def __init__(self, layer: Callable[..., Tensor], per_image: bool, **spans: Span) -> None:
        super().__init__()
        self.layer, self.spans = layer, spans
        self.shifts = nn.Parameter(torch.zeros(len(spans)))
        self.predictor = None
        if per_image:
            last = nn.Linear(_HIDDEN_UNITS, len(spans), bias=False)
            nn.init.zeros_(last.weight)
            self.predictor = nn.Sequential(nn.Linear(3, _HIDDEN_UNITS), nn.Tanh(), last)

    def settings(self, images: Tensor) -> dict[str, Tensor]:
        """Each setting, shaped `(B, 1, 1, 1)`."""
        shifts = self.shifts.expand(len(images), -1)
        if self.predictor is not None:
            # Scaled so that one learning rate suits both terms.
            shifts = shifts + self.predictor(_describe(images)) / _HIDDEN_UNITS**0.5
        pairs = zip(self.spans.items(), shifts.unbind(1), strict=True)
        return {name: span.at(shift).view(-1, 1, 1, 1) for (name, span), shift in pairs}

    def forward(self, images: Tensor) -> Tensor:
        return self.layer(images, **self.settings(images))


def _describe(images: Tensor) -> Tensor:
    """The logs of brightness, relative contrast and relative grain, near zero for dark photos."""
    luma = ll.ops.luma(images)
    mean = luma.mean((1, 2, 3)) + 1e-3
    grain = luma.diff(dim=-1).diff(dim=-2).abs().mean((1, 2, 3))
    measures = [mean / 0.04, luma.std((1, 2, 3)) / mean / 0.6, grain / mean / 0.3]
    return (torch.stack(measures, 1) + 0.05).log()


def global_gain(images: Tensor, target: Tensor | float = _MID_GREY) -> Tensor:
    """Raise each image's mean linear light to `target`. Brighter images stay as they are."""
    light = ll.ops.srgb_to_linear(images)
    gain = target / light.mean((1, 2, 3), keepdim=True).clamp_min(1e-6)
    return ll.ops.linear_to_srgb(light * gain.clamp_min(1)).clamp(0, 1)


def _gain_and_gamma(images: Tensor, target: Tensor, gamma: Tensor) -> Tensor:
    return ll.ops.power(global_gain(images, target), gamma)


def _learned_auto_enhance(per_image: bool) -> Learned:
    return Learned(
        ll.AutoEnhance(),
        per_image,
        brightness=Span(0.05, 0.5, 1),
        shadows=Span(0, 1, 4),
        highlights=Span(0, 1, 8),
        denoise=Span(0, 1, 4),
        saturation=Span(0, 1, 4),
        strength=Span(0, 1, 2),
    )


BASELINES: dict[str, Callable[[], FrontEnd]] = {
    "none": nn.Identity,
    "gamma 0.4": lambda: lambda images: images**0.4,
    "global gain": lambda: global_gain,
    "gain and gamma, predicted": lambda: Learned(
        _gain_and_gamma, True, target=Span(0, _MID_GREY, 1), gamma=Span(0.2, 1, 3)
    ),
}
FRONT_ENDS: dict[str, Callable[[], FrontEnd]] = {
    **BASELINES,
    # A control: how much of a denoiser's benefit does the plainest smoothing give?
    "blur, then global gain": lambda: lambda images: global_gain(ll.ops.binomial_blur(images)),
    "BIMEF, learned": lambda: Learned(
        ll.BIMEF(),
        False,
        ratio=Span(1, 6, 100),
        mu=Span(0, 0.5, 4),
        smoothness=Span(0, 0.5, 10),
        strength=Span(0, 1, 2),
    ),
    "AutoEnhance, defaults": ll.AutoEnhance,
    "AutoEnhance, learned": lambda: _learned_auto_enhance(per_image=False),
    "AutoEnhance, predicted": lambda: _learned_auto_enhance(per_image=True),
}
