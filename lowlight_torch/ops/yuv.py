"""Between a video decoder's Y'CbCr planes and RGB, as ITU-T H.273 defines them.

Each colour sample is repeated over its pixels, and made again as their mean. So a round trip
neither blurs the colour nor shifts it, wherever the decoder sites its samples.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lowlight_torch._runtime import clamp_keeping_gradient, op
from lowlight_torch.ops._cells import cell_means
from lowlight_torch.ops.color import as_rgb, mix_channels

# The shares of red and of blue in the luma.
_MATRICES = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}
_BITS = {torch.uint8: 8, torch.uint16: 16}


class _Codes(NamedTuple):
    """Luma is stored as `black + luma_span * Y`, and colour as `grey + colour_span * C`."""

    black: float
    luma_span: float
    grey: float
    colour_span: float
    most: float


def yuv_to_rgb(
    y: Tensor,
    uv: Tensor,
    *,
    full_range: bool,
    matrix: str = "bt709",
    bits: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """A decoder's planes as `(..., 3, H, W)` RGB, on their device, clamped to black and white.

    Args:
        y: The luma, `(..., 1, H, W)`: uint8, uint16, or floats that hold 8-bit codes over 255.
        uv: Cb and Cr, `(..., 2, h, w)`, of the same type. Each side is the luma's, or half of it.
        full_range: Whether black is 0 and white is 255, as in JPEG and on many phones and webcams.
            Otherwise they are 16 and 235. The decoder reports which.
        matrix: `"bt709"` for HD video, `"bt601"` for SD video and JPEG, or `"bt2020"`.
        bits: How many of uint16's low bits are used, such as 10 for `yuv420p10le`. The default is
            all, which is right for P010, since that fills the high bits.
        dtype: The result's type; by default that of the planes. Floats spare dark tones a rounding.

    >>> y, uv = torch.tensor([[[16, 235]]]).byte(), torch.full((2, 1, 1), 128).byte()
    >>> ll.ops.yuv_to_rgb(y, uv, full_range=False)[0]
    tensor([[  0, 255]], dtype=torch.uint8)
    """
    _check_types(y, uv)
    codes, dtype = _codes(y.dtype, bits, full_range), dtype or y.dtype
    luma = (_floats(y) - codes.black) / codes.luma_span
    colour = (_floats(uv) - codes.grey) / codes.colour_span
    return _stored(_rgb(luma, colour, *_shares(matrix)) * _white(dtype), _white(dtype), dtype)


def rgb_to_yuv(
    image: Tensor,
    *,
    full_range: bool,
    matrix: str = "bt709",
    subsample: bool = True,
    bits: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """The planes `(y, uv)` for an encoder, on the image's device. The inverse of `yuv_to_rgb`.

    Args:
        image: `(..., C, H, W)`, C = 3 or 1; floats in [0, 1], uint8 or uint16.
        full_range: Whether black is to be 0 and white 255, and not 16 and 235.
        matrix: `"bt709"`, `"bt601"` or `"bt2020"`.
        subsample: Whether the colour has half the height and width, rounded up, as in NV12.
        bits: How many low bits of a uint16 result to use. The default is all.
        dtype: The planes' type; by default the image's. Floats hold 8-bit codes over 255.

    >>> y, uv = ll.ops.rgb_to_yuv(torch.ones(3, 4, 6), full_range=False, dtype=torch.uint8)
    >>> y.unique(), uv.shape
    (tensor([235], dtype=torch.uint8), torch.Size([2, 2, 3]))
    """
    given = _type_of(image)
    dtype = dtype or given
    codes = _codes(dtype, bits, full_range)
    luma, colour = _yuv(_floats(image) / _white(given), *_shares(matrix), subsample)
    y, uv = luma * codes.luma_span + codes.black, colour * codes.colour_span + codes.grey
    return _stored(y, codes.most, dtype), _stored(uv, codes.most, dtype)


@op
def _rgb(luma: Tensor, colour: Tensor, red: float, blue: float) -> Tensor:
    _check_shapes(luma, colour)
    green, from_u, from_v = 1 - red - blue, 2 * (1 - blue), 2 * (1 - red)
    to_green = (-from_u * blue / green, -from_v * red / green)
    colour = mix_channels(colour, ((0.0, from_v), to_green, (from_u, 0.0)))
    for dim in (-2, -1):
        if colour.shape[dim] != luma.shape[dim]:
            places = torch.arange(luma.shape[dim], device=luma.device)
            colour = colour.index_select(dim, places // 2)
    return luma + colour


@op
def _yuv(image: Tensor, red: float, blue: float, subsample: bool) -> tuple[Tensor, Tensor]:
    image = clamp_keeping_gradient(as_rgb(image))
    green, per_u, per_v = 1 - red - blue, 0.5 / (1 - blue), 0.5 / (1 - red)
    to_colour = ((-red * per_u, -green * per_u, 0.5), (0.5, -green * per_v, -blue * per_v))
    colour = mix_channels(cell_means(image, 2) if subsample else image, to_colour)
    return mix_channels(image, ((red, green, blue),)), colour


def _codes(dtype: torch.dtype, bits: int | None, full_range: bool) -> _Codes:
    if not isinstance(full_range, bool):
        raise TypeError(f"full_range must be True or False, got {full_range!r}")
    whole = _bits(dtype)
    if bits is not None and bits not in range(8, whole + 1):
        raise ValueError(f"bits must be from 8 to {whole} for {dtype} planes, got {bits!r}")
    step = 2 ** ((bits or whole) - 8)
    most = 256 * step - 1
    codes = (0, most, 128 * step, most) if full_range else [x * step for x in (16, 219, 128, 224)]
    unit = 1 if dtype in _BITS else 255
    return _Codes(*[x / unit for x in (*codes, most)])


def _shares(matrix: str) -> tuple[float, float]:
    if matrix not in _MATRICES:
        raise ValueError(f"matrix must be one of {', '.join(_MATRICES)}, got {matrix!r}")
    return _MATRICES[matrix]


def _check_types(y: Tensor, uv: Tensor) -> None:
    if _type_of(y) != _type_of(uv) or y.device != uv.device:
        raise ValueError(
            f"expected planes of one dtype and device, got {y.dtype} on {y.device} "
            f"and {uv.dtype} on {uv.device}"
        )


def _check_shapes(y: Tensor, uv: Tensor) -> None:
    are_planes = y.ndim >= 3 and y.shape[-3] == 1 and uv.shape[:-2] == (*y.shape[:-3], 2)
    sides = zip(y.shape[-2:], uv.shape[-2:], strict=False)
    if not are_planes or not all(own == whole or own == (whole + 1) // 2 for whole, own in sides):
        raise ValueError(
            "expected y shaped (..., 1, H, W) and uv (..., 2, H, W), or with half of H or W, got "
            f"{tuple(y.shape)} and {tuple(uv.shape)}; for NV12's pairs use uv.movedim(-1, -3)"
        )


def _type_of(x: object) -> torch.dtype:
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a tensor, got {type(x).__name__}; use torch.from_dlpack")
    return x.dtype


def _bits(dtype: torch.dtype) -> int:
    if dtype not in _BITS and not dtype.is_floating_point:
        raise TypeError(f"expected uint8, uint16 or floats, got {dtype}")
    return _BITS.get(dtype, 8)


def _white(dtype: torch.dtype) -> int:
    return 1 if dtype.is_floating_point else 2 ** _bits(dtype) - 1


def _floats(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float64 else x.float()


def _stored(x: Tensor, most: float, dtype: torch.dtype) -> Tensor:
    x = clamp_keeping_gradient(x, 0, most)
    return (x if dtype.is_floating_point else x.detach().round()).to(dtype)
