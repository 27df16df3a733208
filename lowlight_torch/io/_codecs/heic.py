"""HEIC, through the optional pillow-heif."""

import io
import struct
from types import ModuleType

import numpy as np

from lowlight_torch.io import _exif
from lowlight_torch.io._codecs._boxes import main_image
from lowlight_torch.io._colour import profile_of_code_points
from lowlight_torch.io._orientation import stated_orientation, unturned
from lowlight_torch.io._samples import convert, is_opaque, unpremultiply
from lowlight_torch.io._types import (
    Decoded,
    Metadata,
    Refusal,
    among,
    check_padded_size,
    check_single,
    check_size,
    check_version,
    unsupported,
)

_LOSSLESS = -1
_OTHER_CODINGS = {
    b"avc1": "AVC-coded",
    b"vvc1": "VVC-coded",
    b"jpeg": "JPEG-coded",
    b"j2k1": "JPEG 2000-coded",
    b"unci": "uncompressed",
}


def decode(data: bytes, max_pixels: int) -> Decoded:
    library, main = _library(), main_image(data)
    if main.coding in _OTHER_CODINGS:
        raise unsupported(f"{_OTHER_CODINGS[main.coding]} HEIF")
    if not main.kind and b"moov" in data:
        raise unsupported("HEIF sequence")
    if stored_size := main.first(b"ispe"):  # a small crop may hide a huge picture
        width, height = struct.unpack_from(">4xII", stored_size)
        check_padded_size(width, height, max_pixels)
    heif = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False, hdr_to_16bit=False)
    width, height = heif.size
    check_size(width, height, max_pixels)
    check_single(len(heif), "images")
    info, white = heif.info, 2 ** heif.info["bit_depth"] - 1
    samples = np.atleast_3d(np.array(heif))  # a copy: before 1.6, a view outlives its memory
    samples = convert(samples, samples.dtype, white=white)
    if heif.premultiplied_alpha:
        samples = unpremultiply(samples)
    profile = info.get("icc_profile") or profile_of_code_points(
        *main.code_points(), is_grey=samples.shape[2] < 3
    )
    metadata = Metadata(exif=info.get("exif"), icc_profile=profile, xmp=info.get("xmp"))
    # libheif has cropped and turned the pixels as the container says.
    turn, left_out = main.orientation(), main.left_out + among({"its 12 bits": white > 1023})
    return Decoded(unturned(samples, turn), metadata, (), left_out, turn, scaled_from=white)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    height, width, channels = np.atleast_3d(samples).shape
    mode = {1: "L", 3: "RGB", 4: "RGBA"}[channels] + (";16" if samples.dtype == np.uint16 else "")
    exif = _exif.with_orientation(metadata.exif, stated_orientation(metadata))
    buffer = io.BytesIO()
    _library().encode(
        mode,
        (width, height),
        samples.tobytes(),
        buffer,
        # One quality serves colours and alpha, and alpha must not change.
        quality=_LOSSLESS if channels == 4 and not is_opaque(samples[..., 3]) else quality,
        exif=exif and _exif.PREFIX + exif,  # its orientation also goes into the container
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp,
    )
    return buffer.getvalue()


def _library() -> ModuleType:
    try:
        import pillow_heif
    except ImportError:
        raise Refusal("HEIC needs one more package: pip install pillow-heif") from None
    check_version("HEIC", pillow_heif, "1.1.1")
    return pillow_heif
