"""AutoEnhance: add the exposure that a photo lacks, and remove the noise that this would amplify.

This project's own method; docs/auto-enhance.md gives the reasons for its steps.
"""

from typing import Annotated, Any

from torch import Tensor, nn

from lowlight_torch._contract.boundary import per_image
from lowlight_torch._contract.function import method
from lowlight_torch._contract.masks import Mask
from lowlight_torch._contract.module import InVideo, Method
from lowlight_torch._contract.results import finishing
from lowlight_torch._contract.settings import Real, Strength
from lowlight_torch._runtime import Setting
from lowlight_torch.methods.auto_enhance.estimates import cast, estimated, with_black_bars
from lowlight_torch.methods.auto_enhance.relighting import relit, surroundings
from lowlight_torch.methods.auto_enhance.smoothing import smoothed
from lowlight_torch.methods.auto_enhance.white_balance import white_balanced


def _estimate(
    image: Tensor,
    *,
    gain: Setting | None,
    noise: Setting | None,
    black: Setting | None,
    blocking: Setting | None,
    brightness: Setting,
    shadows: Setting,
    max_gain: Setting,
    floor: Setting | None,
    cast_red: Setting | None,
    cast_blue: Setting | None,
    mask: Tensor | None,
) -> dict[str, Tensor]:
    barred = with_black_bars(image, mask)
    found = estimated(barred, gain, noise, black, blocking, floor, brightness, shadows, max_gain)
    red, blue = cast(barred, cast_red, cast_blue)
    names = "gain", "noise", "black", "blocking", "floor", "cast_red", "cast_blue"
    return dict(zip(names, (*found, red, blue), strict=True))


@method
def auto_enhance(
    image: Tensor,
    *,
    gain: Annotated[
        Setting | None, Real(1, 256, optional=True, usual=4, local=True, coloured=True)
    ] = None,
    noise: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01, local=True)] = None,
    black: Annotated[Setting | None, Real(0, 0.5, optional=True, usual=0.01)] = None,
    blocking: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.5)] = None,
    brightness: Annotated[Setting, Real(0.05, 1)] = 0.5,
    shadows: Annotated[Setting, Real(0, 4)] = 1.0,
    highlights: Annotated[Setting, Real(0, 8)] = 1.0,
    denoise: Annotated[Setting, Real(0, 4)] = 1.0,
    saturation: Annotated[Setting, Real(0, 4)] = 1.0,
    strength: Strength = 1.0,
    max_gain: Annotated[Setting, Real(1, 256, usual=4)] = 256.0,
    white_balance: Annotated[Setting, Real(0, 1, usual=0.5)] = 0.0,
    floor: Annotated[Setting | None, Real(0, 1, optional=True, usual=0.01)] = None,
    cast_red: Annotated[Setting | None, Real(0.1, 10, optional=True, usual=1)] = None,
    cast_blue: Annotated[Setting | None, Real(0.1, 10, optional=True, usual=1)] = None,
    mask: Mask = None,
    validate_args: bool = True,
) -> Tensor:
    """Brighten and denoise dark or backlit photos, and leave well-exposed ones alone.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        gain: The factor on the darkest tones, 1 (no change) to 256. By default it is estimated,
            as `brightness` and `shadows` direct. It may be a map.
        noise: The standard deviation of the noise in the input's luma, 0 to 1. By default it is
            estimated. It may be a map.
        black: The input's black level, 0 to 0.5, such as 16 / 255 for video. By default it is
            estimated.
        blocking: How plainly the blocks of compression show, 0 to 1. By default it is estimated.
        brightness: The mean lightness from which a photo counts as well exposed, 0.05 to 1.
            Darker photos get a gain in proportion to it.
        shadows: How much gain large dark regions call for, as in a backlit scene, 0 to 4.
        highlights: How far bright regions are spared, 0 (one curve for the whole photo) to 8.
        denoise: How much to smooth what is brightened, 0 (not at all) to 4.
        saturation: How much colour the added light has, 0 (none) to 4.
        strength: 0 returns the input, 1 the method's result, and up to 2 exaggerates it. It may
            be a map.
        max_gain: A ceiling on the estimate of `gain`, 1 to 256. Lower it to keep night darker.
        white_balance: The share of the light's colour to remove, 0 to 1.
        floor: The height above `black` under which the photo holds no picture, and is not lifted,
            0 (lift everything) to 1. By default it is estimated.
        cast_red: The light's red over its green, 0.1 to 10, for `white_balance`. By default it is
            estimated.
        cast_blue: The light's blue over its green, likewise.
        mask: `(..., 1, H, W)` booleans, true where the picture is. Padding comes back unchanged.
        validate_args: Whether to check the pixel values, which waits for the device.

    >>> night, day = torch.linspace(0, 0.1, 32).expand(3, 32, 32), 0.5 + torch.rand(3, 32, 32) / 2
    >>> result = ll.functional.auto_enhance(torch.stack([night, day]))
    >>> bool(result[0].mean() > 3 * night.mean()), torch.allclose(result[1], day, atol=1e-3)
    (True, True)
    """
    barred, is_smoothed = with_black_bars(image, mask), isinstance(denoise, Tensor) or denoise > 0
    noise, blocking = (noise, blocking) if is_smoothed else (0.0, 0.0)
    gain, noise, black, blocking, floor = estimated(
        barred, gain, noise, black, blocking, floor, brightness, shadows, max_gain
    )
    if isinstance(white_balance, Tensor) or white_balance > 0:
        red, blue = cast(barred, cast_red, cast_blue)
        image = white_balanced(image, red=red, blue=blue, black=black, amount=white_balance)
    clean = smoothed(image, noise, blocking, gain, denoise) if is_smoothed else image
    light = {"gain": gain, "black": black, "highlights": per_image(highlights, image)}
    around = surroundings(image, **light)
    return finishing(relit, clean, image, around, floor=floor, saturation=saturation, **light)


class AutoEnhance(Method, function=auto_enhance):
    """`auto_enhance` as a layer. Keywords in a call override the settings that it holds.

    >>> layer, frames = ll.AutoEnhance(), torch.rand(4, 3, 32, 32) / 8
    >>> layer(frames, **layer.estimate(frames[0])).shape  # one exposure for all frames
    torch.Size([4, 3, 32, 32])
    """

    def __init__(
        self,
        *,
        gain: Setting | None = None,
        noise: Setting | None = None,
        black: Setting | None = None,
        blocking: Setting | None = None,
        brightness: Setting = 0.5,
        shadows: Setting = 1.0,
        highlights: Setting = 1.0,
        denoise: Setting = 1.0,
        saturation: Setting = 1.0,
        strength: Setting = 1.0,
        max_gain: Setting = 256.0,
        white_balance: Setting = 0.0,
        floor: Setting | None = None,
        cast_red: Setting | None = None,
        cast_blue: Setting | None = None,
        validate_args: bool = True,
    ) -> None:
        super().__init__(locals())

    def forward(self, image: Tensor, **overrides: Any) -> Tensor:
        return self._forward(image, **overrides)

    def estimate(self, image: Tensor, **overrides: Any) -> dict[str, Tensor]:
        """The settings that a call would estimate, by name, with one value for each image."""
        return self._estimate(_estimate, image, **overrides)

    def _in_video(self, settings: dict[str, Any]) -> InVideo:
        balance = settings["white_balance"]
        idle = () if isinstance(balance, Tensor) or balance else (("cast_red", 1), ("cast_blue", 1))
        # These fall as frames are averaged. A black that trailed would darken the shadows.
        speeds = (("noise", 3), ("black", 2), ("floor", 2))
        return InVideo(noise="noise", speeds=speeds, idle=idle)

    def _why_stuck(self, name: str, settings: dict[str, Any]) -> str | None:
        casts, is_off = ("cast_red", "cast_blue"), self._is_at("white_balance", 0, settings)
        if name == "max_gain" and self._is_at(name, 256, settings):
            return "no estimate reaches 256; start it under your photos' gain, such as at 4"
        if name in casts and is_off and not isinstance(settings["white_balance"], nn.Parameter):
            return "it acts through white_balance, which is 0; first set that higher, such as to 1"
        if name == "white_balance" and is_off and all(self._is_at(x, 1, settings) for x in casts):
            return "both casts are 1, and stay there while it is 0; start it higher, such as at 0.5"
        return None
