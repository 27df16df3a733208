"""What a decoded frame says about its picture, and its planes as arrays."""

import struct
from fractions import Fraction
from typing import Any, NamedTuple, cast

import av
import numpy as np
from av.sidedata.sidedata import SideDataContainer
from av.video.frame import PictureType
from av.video.reformatter import ColorRange, ColorTrc
from numpy.typing import DTypeLike

from lowlight_torch.cli.clips.colour import BT601, BT709, LUMA_SHARES, Layout
from lowlight_torch.io._types import Refusal

UNSPECIFIED = 2  # in each of the colour codes of ITU-T H.273
_DEPTHS = (8, 10, 12, 16)


class PerceptualQuantizer(Refusal):
    """The clip has the PQ curve of HDR. The argument is whether it also states its colours."""


class VideoSpec(NamedTuple):
    """What a player needs besides the samples. The three colour codes are as the file has them."""

    width: int
    height: int
    pixel_aspect: Fraction
    display_matrix: tuple[int, ...] | None
    matrix: int
    primaries: int
    transfer: int
    chroma_site: str
    field_order: int | None


def spec_of(frame: av.VideoFrame, pixel_aspect: Fraction | None, field_order: int) -> VideoSpec:
    side_data = side_data_of(frame)
    if "DOVI_RPU_BUFFER" in side_data and frame.color_trc == UNSPECIFIED:
        raise Refusal("it is HDR (Dolby Vision alone); export it as HLG or SDR first")
    turn = side_data.get("DISPLAYMATRIX")
    codes = (frame.colorspace, frame.color_primaries, frame.color_trc)
    # 0 and 3 are reserved, or stand for RGB.
    matrix, primaries, transfer = (UNSPECIFIED if code in (0, 3) else code for code in codes)
    return VideoSpec(
        frame.width,
        frame.height,
        pixel_aspect or Fraction(1),
        None if turn is None else struct.unpack("9i", turn),
        matrix,
        primaries,
        transfer,
        _chroma_site(frame),
        field_order if frame.interlaced_frame else None,
    )


def side_data_of(frame: av.VideoFrame) -> dict[str, bytes]:
    # `frame.side_data` makes a cycle, which would keep each frame until the next collection.
    return {d.type.name: bytes(d) for d in cast(Any, SideDataContainer)(frame).values()}


def _chroma_site(frame: av.VideoFrame) -> str:
    """Where among its pixels a shared chroma sample lies. PyAV hides it, but its scaler knows."""
    probe = frame.reformat(16, 16, "yuv420p", threads=1)
    probe.make_writable()
    _, blue, red = _views(probe, np.uint8)
    blue[:], red[:] = np.indices((8, 8)) * 32
    _, blue, red = _views(probe.reformat(format="yuv444p", threads=1), np.uint8)
    is_top, is_left = blue[8, 8] > 124, red[8, 8] > 124  # 128 on the sample, and 120 beside it
    return "top" * bool(is_top) + "left" * bool(is_left) or "center"


def layout_of(frame: av.VideoFrame) -> Layout:
    """The planar layout that holds all of this frame. Refuses what a result would falsify."""
    if frame.color_trc == ColorTrc.SMPTE2084:
        raise PerceptualQuantizer(UNSPECIFIED not in (frame.colorspace, frame.color_primaries))
    format = frame.format
    colours = [component for component in format.components if not component.is_alpha]
    if len(colours) < len(format.components) or format.has_palette:
        check_opaque(frame.to_ndarray(format="rgba")[..., 3].min() == 255)
    bits = next((depth for depth in _DEPTHS if depth >= colours[0].bits), _DEPTHS[-1])
    if format.is_rgb or format.has_palette:
        return Layout("gbrp", bits, True, BT709)
    if len(colours) == 1:
        return Layout("gray", bits, frame.color_range != ColorRange.MPEG, BT709)
    matrix = frame.colorspace
    if matrix in (0, UNSPECIFIED, 3):  # guess as players do
        matrix = BT709 if frame.width >= 1280 or frame.height > 576 else BT601
    if matrix not in LUMA_SHARES:
        raise Refusal(f"its colour matrix (code {matrix}) is not supported; convert it to BT.709")
    across, down = format.chroma_width(4) < 4, format.chroma_height(4) < 4
    family = "yuv444p" if not across else "yuv420p" if down else "yuv422p"
    is_full = frame.color_range == ColorRange.JPEG or format.name.startswith("yuvj")
    return Layout(family, bits, is_full, matrix)


def check_opaque(is_opaque: bool) -> None:
    if not is_opaque:
        raise Refusal("it has transparency, which a result would lose; flatten it first")


def planes_of(frame: av.VideoFrame, layout: Layout, spec: VideoSpec) -> tuple[np.ndarray, ...]:
    """The frame's `(1, h, w)` planes in this layout, at this size. The range is left as it is."""
    if (
        frame.format.name.replace("yuvj", "yuv") != layout.pixel_format
        or (frame.width, frame.height) != spec[:2]
    ):
        span = ColorRange.JPEG if layout.full_range else ColorRange.MPEG
        frame = frame.reformat(
            *spec[:2], layout.pixel_format, src_color_range=span, dst_color_range=span, threads=1
        )
    return tuple(plane[None] for plane in _views(frame, layout.dtype))


def frame_of(
    samples: np.ndarray, layout: Layout, spec: VideoSpec, carrier: av.VideoFrame | None
) -> av.VideoFrame:
    """A frame from its planes' samples, which follow one another, and all else from `carrier`."""
    shape = spec.width, spec.height, layout.pixel_format
    frame = carrier.reformat(*shape, threads=1) if carrier else av.VideoFrame(*shape)
    frame.make_writable()
    frame.pict_type = PictureType.NONE
    for plane in _views(frame, layout.dtype):
        plane[:], samples = samples[: plane.size].reshape(plane.shape), samples[plane.size :]
    return frame


def _views(frame: av.VideoFrame, dtype: DTypeLike) -> list[np.ndarray]:
    if any(plane.line_size < 0 for plane in frame.planes):  # bottom row first, as in some AVIs
        array = frame.to_ndarray()
        return [array] if array.ndim == 2 else [array[..., channel] for channel in (1, 2, 0)]
    return [
        np.frombuffer(cast(bytes, plane), dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]
