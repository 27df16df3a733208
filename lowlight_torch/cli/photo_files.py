"""Reading and writing pictures as the command does: fit for the methods, saying what was lost."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from lowlight_torch.cli.batch.claim import Claim
from lowlight_torch.cli.batch.record import finish
from lowlight_torch.cli.report import note
from lowlight_torch.io._formats import Format
from lowlight_torch.io._levels import suspected_white
from lowlight_torch.io._orientation import stated_orientation
from lowlight_torch.io._read import Picture, read_picture
from lowlight_torch.io._samples import convert
from lowlight_torch.io._tone import tone_curve
from lowlight_torch.io._write import encode_picture, stripped


def load(path: str, arguments: Namespace) -> Picture:
    """Read a photo on the sRGB curve, as floats if its file has another."""
    white, keep = arguments.white_level, arguments.keep_orientation
    picture = read_picture(path, arguments.max_pixels, white_level=white, keep_orientation=keep)
    for remark in picture.notes:
        note(path, remark)
    if not (picture.states_depth or white) and (white := suspected_white(picture.pixels)):
        note(
            path,
            f"its 16-bit values reach only {picture.pixels.max()}, and it is taken for a dark "
            f"photo; if it has {white.bit_length()} bits, pass --white-level {white}",
        )
    curve = tone_curve(picture.metadata.icc_profile)
    return picture._replace(pixels=curve.to_srgb(picture.pixels)) if curve else picture


def load_all(claim: Claim, format: Format | None, arguments: Namespace) -> list[Picture]:
    """The photos of a job, unless its result would cost something that it must not."""
    photos = [load(path, arguments) for path in claim.job.sources]
    claim.require_own(photos[0].metadata.exif)
    for path, photo in zip(claim.job.sources, photos, strict=True):
        if path in claim.replaced:
            parts = [*photo.left_out, *["its format"] * (format not in (None, photo.format))]
            claim.require_whole([f"the result lacks {part}" for part in parts])
    return photos


def save(
    claim: Claim,
    result: np.ndarray,
    sources: Sequence[Picture],
    format: Format | None,
    arguments: Namespace,
) -> None:
    """Write a result with the tone curve and metadata of its first source, and the deepest type."""
    metadata, dtype = sources[0].metadata, np.result_type(*(source.dtype for source in sources))
    path, kind = claim.job.target, format or sources[0].format
    curve = tone_curve(metadata.icc_profile)
    pixels = curve.from_srgb(result, dtype) if curve else convert(result, dtype)
    if arguments.strip_metadata:
        metadata = stripped(metadata)
    data = encode_picture(pixels, metadata, kind, arguments.quality, path)
    with claim.opened() as file:
        finish(file, data, kind.name, claim.record)
    if not kind.holds_metadata and stated_orientation(metadata) != 1:
        note(path, f"its pixels are unturned, and {kind.name.upper()} has no orientation tag")
    if format is None and dtype.name not in kind.dtypes:
        note(path, "written with 8 bits; --format png keeps the depth of the original")


def describe_shape(pixels: np.ndarray) -> str:
    channels, height, width = pixels.shape
    return f"{width}x{height} {'grey' if channels == 1 else 'colour'}"
