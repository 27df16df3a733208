"""Choosing the encoder and the layout of a result, and what the encoder is told."""

from collections.abc import Iterator
from fractions import Fraction

import av
from av.video.reformatter import ColorTrc

from lowlight_torch.cli.clips.colour import Layout
from lowlight_torch.cli.clips.containers import AVI, MKV, WEBM, Container
from lowlight_torch.cli.clips.frames import UNSPECIFIED, VideoSpec
from lowlight_torch.io._types import Refusal

DEFAULT_QUALITY = 93
_EVEN_SIZES_ONLY = ("libx264", "libx265")  # wherever pixels share their chroma


def choose(
    container: Container,
    source: av.Codec,
    layout: Layout,
    spec: VideoSpec,
    tick: Fraction,
    quality: int | None,
) -> tuple[str, Layout]:
    """The first suitable encoder that keeps the depth; failing that, one that keeps ten bits."""
    suitable = _suitable(container, source, layout, spec, tick, quality)
    names = [name for name in suitable if name in av.codecs_available]
    for bits in (layout.bits, *(depth for depth in (12, 10) if depth < layout.bits)):
        for name in names:
            formats = {format.name for format in av.Codec(name, "w").video_formats or ()}
            for stored in _layouts(name, layout._replace(bits=bits), spec):
                if stored.pixel_format in formats:
                    return name, stored
    raise Refusal(f"this build of PyAV has no encoder for {layout.bits} bits in {container.name}")


def options(name: str, container: Container, quality: int | None) -> dict[str, str]:
    # Quality 100, 90, 75 and 50 are the rate factors 0, 16, 26 and 36 of x264.
    loss = (1 - (quality or DEFAULT_QUALITY) / 100) ** 0.5
    if name == "ffv1":
        return {"level": "3"}
    if name in ("mpeg4", "mjpeg"):
        step = f"{1 + 30 * loss**2.5:.0f}"
        return {"qmin": step, "qmax": step}
    if name == "libvpx-vp9":
        lossless = str(int(loss == 0))
        return {"crf": f"{63 * loss:.0f}", "lossless": lossless, "cpu-used": "4", "row-mt": "1"}
    if name == "libsvtav1":
        return {"crf": f"{max(63 * loss, 1):.0f}", "preset": "8"}
    common = {"crf": f"{51 * loss:.1f}", "preset": "faster"}
    if container is AVI:  # it has no times of presentation, so frames must be stored in turn
        common["bf"] = "0"
    return common | ({"x265-params": "log-level=none"} if name == "libx265" else {})


def _suitable(
    container: Container,
    source: av.Codec,
    layout: Layout,
    spec: VideoSpec,
    tick: Fraction,
    quality: int | None,
) -> list[str]:
    is_lossless = source.lossless and not source.lossy and quality is None
    if container is WEBM:
        return ["libvpx-vp9", "libsvtav1"]
    if container is not AVI:
        keeps_hevc = source.name == "hevc" and spec.field_order is None  # x265 codes no fields
        modern = ["libx265", "libx264"] if keeps_hevc else ["libx264", "libx265"]
        return ["ffv1", *modern] if is_lossless and container is MKV else modern
    if spec.transfer == ColorTrc.ARIB_STD_B67:  # AVI leaves it to the codec to say so
        return ["libx264"]
    # What reads AVI may be old, so a codec of its time stays, if it can describe the picture.
    if is_lossless and spec.pixel_aspect == 1:
        return ["ffv1", "libx264"]
    if source.name == "mjpeg" and layout.is_yuv and layout.full_range and layout.bits == 8:
        return ["mjpeg"]
    is_plain = layout[:3] == ("yuv420p", 8, False) and spec.matrix == UNSPECIFIED
    if "mpeg4" in source.name and is_plain and tick.denominator < 2**16:
        return ["mpeg4"]
    return ["libx264"]


def _layouts(name: str, layout: Layout, spec: VideoSpec) -> Iterator[Layout]:
    """The layouts to try, the most faithful first."""
    if name == "ffv1":
        yield layout
        if layout.pixel_format == "gbrp":  # it takes planar RGB only from nine bits up
            yield layout._replace(bits=10)
    if layout.family == "gbrp":
        layout = layout._replace(family="yuv444p")
    elif layout.family == "gray":  # few players take grey alone
        layout = layout._replace(family="yuv420p")
    down, across = layout.chroma_step
    down *= 1 if spec.field_order is None else 2
    if name in _EVEN_SIZES_ONLY and (spec.height % down or spec.width % across):
        layout = layout._replace(family="yuv444p")
    yield layout
    if name not in _EVEN_SIZES_ONLY:
        yield layout._replace(family="yuv420p")
