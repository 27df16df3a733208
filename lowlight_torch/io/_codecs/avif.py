"""AVIF. Pillow codes 8 bits and metadata, and imagecodecs 10 and 12 bits; neither crops."""

import io

import imagecodecs
import numpy as np
from PIL import AvifImagePlugin, ExifTags, Image

from lowlight_torch.io import _exif
from lowlight_torch.io._codecs._boxes import main_image, with_images
from lowlight_torch.io._colour import profile_of_code_points
from lowlight_torch.io._orientation import stated_orientation
from lowlight_torch.io._samples import convert
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_single, check_size

_HIGH_DEPTH, _TWELVE_BITS, _MONOCHROME = 0x40, 0x20, 0x10
_SPEED, _TOP_SPEED = 6, 10
_DERIVED = {b"iovl": "an overlay", b"iden": "an edit of another", b"sato": "a sample transform"}


def decode(data: bytes, max_pixels: int) -> Decoded:
    main = main_image(data)
    if main.kind in _DERIVED:
        raise Refusal(f"its image is {_DERIVED[main.kind]}, which is not supported")
    # The decoders refuse a whole file for odd EXIF, or for a crop that splits chroma samples.
    plain = bytearray(data)
    for span in main.own:
        plain[span] = bytes(span.stop - span.start)
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(plain))
    check_size(*image.size, max_pixels)
    check_single(image.n_frames, "frames")
    flags = (main.first(b"av1C") or bytes(3))[2]
    white = 255 if not flags & _HIGH_DEPTH else 4095 if flags & _TWELVE_BITS else 1023
    if white == 255:
        is_grey = flags & _MONOCHROME and image.mode == "RGB"  # as Pillow before 12.3 gives it
        samples = np.asarray(image.getchannel(0) if is_grey else image)
    else:
        samples = convert(imagecodecs.avif_decode(plain), np.uint16, white=white)
    samples = main.cropped(np.atleast_3d(samples))
    profile = image.info.get("icc_profile") or profile_of_code_points(
        *main.code_points(), is_grey=samples.shape[2] < 3
    )
    xmp = image.info.get("xmp")
    metadata = Metadata(exif=main.exif, icc_profile=profile, xmp=xmp, _white=white)
    return Decoded(samples, metadata, (), main.left_out, main.orientation(), scaled_from=white)


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if samples.dtype == np.uint8:
        return _by_pillow(samples, metadata, quality, _SPEED)
    bits, layout = 12 if metadata._white == 4095 else 10, "yuv444" if quality >= 90 else "yuv420"
    levels = np.rint(samples * np.float32((2**bits - 1) / 65535)).astype(np.uint16)
    deep = imagecodecs.avif_encode(
        levels, quality, speed=_SPEED, bitspersample=bits, pixelformat=layout
    )
    # Pillow describes a blank picture, which has alpha unless the real one is opaque.
    is_solid = samples.shape[2:] == (4,) and bool((levels[..., 3] == 2**bits - 1).all())
    blank = np.full(samples.shape, 255 * is_solid, np.uint8)
    return with_images(_by_pillow(blank, metadata, 1, _TOP_SPEED), bytes(deep))


def _by_pillow(samples: np.ndarray, metadata: Metadata, quality: int, speed: int) -> bytes:
    has_alpha = samples.shape[2:] == (4,)
    orientation = stated_orientation(metadata)
    exif = _exif.with_orientation(metadata.exif, orientation)
    buffer = io.BytesIO()
    Image.fromarray(samples).save(
        buffer,
        "AVIF",
        quality=quality,
        speed=speed,
        subsampling="4:0:0" if samples.ndim == 2 else "4:4:4" if quality >= 90 else "4:2:0",
        advanced={"alpha:lossless": "1"} if has_alpha else None,
        exif=exif and _VerbatimExif(exif, orientation),
        icc_profile=metadata.icc_profile,
        xmp=metadata.xmp,
    )
    return buffer.getvalue()


class _VerbatimExif(Image.Exif):
    """Tells Pillow the turn for the container, and keeps it from rebuilding the block."""

    def __init__(self, block: bytes, orientation: int) -> None:
        super().__init__()
        self._block = block
        self[ExifTags.Base.Orientation] = orientation

    def __bool__(self) -> bool:
        return True

    def tobytes(self, offset: int = 8) -> bytes:
        return _exif.PREFIX + self._block
