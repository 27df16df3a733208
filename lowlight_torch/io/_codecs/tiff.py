"""TIFF, through tifffile: Pillow cuts 16-bit colour to 8 bits and kornia scrambles planes."""

import io
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from lowlight_torch.io import _exif, _ifd
from lowlight_torch.io._colour import cmyk_to_rgb
from lowlight_torch.io._formats import unsupported
from lowlight_torch.io._samples import collapse_grey, convert, unpremultiply
from lowlight_torch.io._types import Decoded, Metadata, Refusal, check_single, check_size

_DESCRIPTION, _XMP, _DNG_VERSION = 270, 700, 50706
_UNITS_AN_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    with tifffile.TiffFile(file) as tiff:
        page = _only_page(tiff)
        check_size(page.imagewidth, page.imagelength, max_pixels)
        colours = _colour_channels(page)
        file.seek(0)
        data = file.read()
        _check_complete(page, len(data))
        samples = _samples(page)
        profile = page.iccprofile
        if page.photometric == PHOTOMETRIC.SEPARATED:
            rgb, profile = cmyk_to_rgb(samples[..., :colours], profile), None
            samples = np.concatenate([rgb, samples[..., colours:]], axis=-1)
        elif page.photometric == PHOTOMETRIC.PALETTE and not profile:
            samples = collapse_grey(samples)
        if EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
            samples = unpremultiply(samples)
        directory = _ifd.parse(data)
        xmp = directory.fields[_XMP].value if _XMP in directory.fields else None
        directory = _exif.descriptive(directory)
        if page.is_shaped or page.is_imagej or page.is_ome:
            directory.fields.pop(_DESCRIPTION, None)  # it states a layout that we do not keep
        has_exif = directory.fields or directory.children
        exif = _ifd.serialise(directory, tiff.byteorder) if has_exif else None
        return Decoded(samples, Metadata(exif=exif, icc_profile=profile, xmp=xmp, dpi=_dpi(page)))


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    channels = np.atleast_3d(samples).shape[2]
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        samples,
        # EXIF values are copied as bytes, so the file takes their byte order.
        byteorder=">" if metadata.exif and _ifd.byte_order(metadata.exif) == ">" else "<",
        bigtiff=False,
        photometric="rgb" if channels >= 3 else "minisblack",
        planarconfig="contig" if channels > 1 else None,
        extrasamples=["unassalpha"] if channels in (2, 4) else None,
        compression="zlib",
        predictor=samples.dtype.kind == "u",
        iccprofile=metadata.icc_profile,
        resolution=metadata.dpi,
        extratags=[(_XMP, "B", len(metadata.xmp), metadata.xmp, True)] if metadata.xmp else None,
        metadata=None,
        software=False,
        maxworkers=1,
    )
    data = buffer.getvalue()
    if not metadata.exif:
        return data
    # tifffile writes no EXIF or GPS directory, so replace its directory by one that has them.
    described, extended = _exif.descriptive(_ifd.parse(metadata.exif)), bytearray(data)
    _ifd.append(extended, described._replace(fields=described.fields | _ifd.parse(data).fields))
    return bytes(extended)


def _only_page(tiff: tifffile.TiffFile) -> tifffile.TiffPage:
    if not tiff.pages:
        raise ValueError("no image directory")
    page = tiff.pages.first
    # Most raw formats are TIFFs whose first page is a preview, with the sensor's data below it.
    if _DNG_VERSION in page.tags or (page.is_reduced and page.subifds):
        raise unsupported("camera raw")
    further = sum(not other.aspage().is_reduced for other in tiff.pages[1:])
    stacked = (tiff.imagej_metadata or {}).get("images", 1)
    check_single(max(1 + further, page.imagedepth, stacked), "pages")
    return page


def _colour_channels(page: tifffile.TiffPage) -> int:
    """How many of the channels are colours. One more may follow, if it is alpha."""
    if page.photometric == PHOTOMETRIC.YCBCR and page.compression == COMPRESSION.JPEG:
        colours = 3  # the JPEG decoder returns RGB
    elif page.photometric in _COLOUR_CHANNELS:
        colours = _COLOUR_CHANNELS[PHOTOMETRIC(page.photometric)]
    else:
        space = getattr(page.photometric, "name", page.photometric)
        raise Refusal(f"its colour space is {space}, which is not supported; export it as RGB")
    if page.samplesperpixel - colours not in (0, 1) or EXTRASAMPLE.UNSPECIFIED in page.extrasamples:
        raise Refusal(f"its {page.samplesperpixel} channels are not just colours and alpha")
    return colours


def _check_complete(page: tifffile.TiffPage, file_bytes: int) -> None:
    """tifffile fills missing strips with black, which would pass for a very dark photo."""
    strips = list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if len(strips) < np.prod(page.chunked) or not all(
        start and size and start + size <= file_bytes for start, size in strips
    ):
        raise ValueError("image data is missing")


def _samples(page: tifffile.TiffPage) -> np.ndarray:
    """`(H, W, channels)` over the full range of their type, with zero as black or as no ink."""
    kind, bits = page.dtype.kind if page.dtype else "?", page.bitspersample
    if not isinstance(bits, int) or not (kind == "f" or (kind in "bu" and bits <= 16)):
        raise Refusal(f"its samples are {page.dtype}; export it as 8-bit, 16-bit or float")
    # tifffile's axes are planes, depth, rows, columns, interleaved channels.
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = stored[0] if len(stored) == 1 else stored[..., 0].transpose(1, 2, 0)
    if kind == "f":
        low, high = samples.min(), samples.max()
        if not 0 <= low <= high <= 1:
            raise Refusal(f"its float values span {low:g} to {high:g}, outside [0, 1]; scale them")
    elif page.photometric == PHOTOMETRIC.PALETTE:
        return _look_up(samples, page)
    else:
        samples = convert(samples, np.uint8 if bits <= 8 else np.uint16, white=2**bits - 1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = 1 - samples[..., 0] if kind == "f" else ~samples[..., 0]
    return samples


def _look_up(samples: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    palette = np.asarray(page.colormap).T
    # A TIFF palette has 16 bits, nearly always widened from 8 by a factor of 256 or 257.
    if (palette % 256 == 0).all() or (palette % 257 == 0).all():
        palette = (palette >> 8).astype(np.uint8)
    alpha = convert(samples[..., 1:], palette.dtype, white=2**page.bitspersample - 1)
    return np.concatenate([palette.take(samples[..., 0], axis=0), alpha], axis=-1)


def _dpi(page: tifffile.TiffPage) -> tuple[float, float] | None:
    if "XResolution" not in page.tags or page.resolutionunit not in _UNITS_AN_INCH:
        return None
    scale, (across, down) = _UNITS_AN_INCH[RESUNIT(page.resolutionunit)], page.resolution
    return (across * scale, down * scale) if across > 0 and down > 0 else None
