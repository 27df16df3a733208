"""TIFF, through tifffile: Pillow cuts 16-bit colour to 8 bits and kornia scrambles planes."""

import io

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG

from lowlight_torch.io import _exif, _ifd, _iptc
from lowlight_torch.io._codecs import _fax
from lowlight_torch.io._codecs._tiff_checks import check_decodable, check_tags, code_name, only_page
from lowlight_torch.io._colour import cmyk_to_rgb
from lowlight_torch.io._samples import collapse_grey, convert, is_overshoot, unpremultiply
from lowlight_torch.io._types import Decoded, Metadata, Refusal, among

_PHOTOMETRIC, _DESCRIPTION, _XMP, _IPTC, _PHOTOSHOP, _PROFILE = 262, 270, 700, 33723, 34377, 34675
_LAST_OF_LAYOUT = 532  # the tags up to here that are not descriptive say how the pixels are stored
_LARGEST_SAMPLE, _WHITE_LEVEL = (281, 341), 50717
_DEPTH_WHITES = {2**bits - 1 for bits in range(8, 16)}
_COLOUR_CHANNELS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}


def decode(data: bytes, max_pixels: int) -> Decoded:
    check_tags(data)
    # For these microscopes' files, tifffile would follow the directories without limit.
    with tifffile.TiffFile(
        io.BytesIO(data), is_lsm=False, is_ndpi=False, is_scanimage=False
    ) as tiff:
        page = only_page(tiff)
        if _PHOTOMETRIC not in page.tags and page.compression not in _fax.COMPRESSIONS:
            is_grey = page.samplesperpixel < 3  # as libtiff assumes
            page.photometric = PHOTOMETRIC.MINISBLACK if is_grey else PHOTOMETRIC.RGB
        colours = _colour_channels(page)
        check_decodable(page, data, max_pixels)
        samples, metadata = _samples(page), _metadata(data, page)
    kept = {*_exif.DESCRIPTIVE, _XMP, _IPTC, _PHOTOSHOP, _PROFILE, _ifd.EXIF_IFD, _ifd.GPS_IFD}
    others = [tag for tag in page.tags if tag.code > _LAST_OF_LAYOUT and tag.code not in kept]
    left_out = among({"its inks": colours == 4} | {f"its tag {tag.name}": True for tag in others})
    white = _stated_white(page, data, samples[..., :colours])
    if page.photometric == PHOTOMETRIC.SEPARATED:
        if samples.dtype.kind == "f" and not is_overshoot(samples.min(), samples.max()):
            raise Refusal("its float inks are outside [0, 1]; scale them, or export it as RGB")
        rgb = cmyk_to_rgb(samples[..., :colours], metadata.icc_profile)
        samples = np.concatenate([rgb, samples[..., colours:]], axis=-1)
    elif page.photometric == PHOTOMETRIC.PALETTE and not metadata.icc_profile:
        samples = collapse_grey(samples)
    if EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
        samples = unpremultiply(samples)
    is_scaled = samples.dtype.kind == "u" and page.photometric != PHOTOMETRIC.PALETTE
    scaled_from = 2**page.bitspersample - 1 if is_scaled else None
    return Decoded(samples, metadata, (), left_out, scaled_from=scaled_from, stated_white=white)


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
    described = _exif.descriptive(_ifd.parse(metadata.exif or _exif.EMPTY))
    resources = metadata._native.get("resources", b"")
    if records := _iptc.records(resources):
        described.fields[_IPTC] = _ifd.Field(_ifd.UNDEFINED, len(records), records)
    if resources:
        described.fields[_PHOTOSHOP] = _ifd.Field(_ifd.BYTE, len(resources), resources)
    if comment := metadata._native.get("comment"):
        text = comment.rstrip(b"\0") + b"\0"
        described.fields.setdefault(_DESCRIPTION, _ifd.Field(_ifd.ASCII, len(text), text))
    if not described.fields and not described.children:
        return data
    # tifffile writes no EXIF or GPS directory, so replace its directory by one that has them.
    extended = bytearray(data)
    _ifd.append(extended, described._replace(fields=described.fields | _ifd.parse(data).fields))
    return bytes(extended)


def _metadata(data: bytes, page: tifffile.TiffPage) -> Metadata:
    directory = _ifd.parse(data, page.offset)
    xmp, profile, iptc, photoshop = (
        directory.fields[tag].value if tag in directory.fields else b""
        for tag in (_XMP, _PROFILE, _IPTC, _PHOTOSHOP)
    )
    order = _ifd.byte_order(data)
    dpi, directory = _exif.resolution(data, directory), _exif.descriptive(directory)
    if page.is_shaped or page.is_imagej or page.is_ome:
        directory.fields.pop(_DESCRIPTION, None)  # it states a layout that we do not keep
    return Metadata(
        exif=_ifd.serialise(directory, order) if directory.fields or directory.children else None,
        icc_profile=profile,
        xmp=xmp,
        dpi=dpi,
        _native={"resources": _iptc.resources(photoshop, iptc)},
    )


def _stated_white(page: tifffile.TiffPage, data: bytes, colours: np.ndarray) -> int | None:
    """Some writers give the largest value present as `MaxSampleValue`, so only 2^n - 1 counts."""
    is_light = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    if page.bitspersample != 16 or colours.dtype != np.uint16 or not is_light:
        return None
    fields, order = _ifd.parse(data, page.offset).fields, _ifd.byte_order(data)
    if 1 <= (white := _ifd.number(fields.get(_WHITE_LEVEL), order)) < 2**16:
        return int(white)
    largest = (_ifd.number(fields.get(tag), order) for tag in _LARGEST_SAMPLE)
    return next((int(n) for n in largest if n in _DEPTH_WHITES and colours.max() <= n), None)


def _colour_channels(page: tifffile.TiffPage) -> int:
    """How many of the channels are colours. One more may follow, if it is alpha."""
    is_jpeg = page.compression == COMPRESSION.JPEG and page.planarconfig == PLANARCONFIG.CONTIG
    if page.photometric == PHOTOMETRIC.YCBCR and is_jpeg:
        colours = 3  # the JPEG decoder returns RGB
    elif page.photometric in _COLOUR_CHANNELS:
        colours = _COLOUR_CHANNELS[PHOTOMETRIC(page.photometric)]
    else:
        space = code_name(page.photometric)
        raise Refusal(f"its colour space is {space}, which is not supported; export it as RGB")
    if page.samplesperpixel - colours not in (0, 1) or EXTRASAMPLE.UNSPECIFIED in page.extrasamples:
        raise Refusal(f"its {page.samplesperpixel} channels are not just colours and alpha")
    return colours


def _samples(page: tifffile.TiffPage) -> np.ndarray:
    """`(H, W, channels)` over the full range of their type, with zero as black or as no ink."""
    kind, bits = page.dtype.kind if page.dtype else "?", page.bitspersample
    if not isinstance(bits, int) or not (kind == "f" or (kind in "bu" and bits <= 16)):
        depths = "/".join(code_name(depth) for depth in np.ravel(bits)[:4].tolist())
        what = page.dtype if page.dtype and isinstance(bits, int) else f"of {depths} bits"
        raise Refusal(f"its samples are {what}, which is not supported; use 8, 16 bits or float")
    # tifffile's axes are planes, depth, rows, columns, interleaved channels.
    stored = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    samples = stored[0] if len(stored) == 1 else stored[..., 0].transpose(1, 2, 0)
    if page.photometric == PHOTOMETRIC.PALETTE:
        return _look_up(samples, page)
    if kind != "f":
        samples = convert(samples, np.uint8 if bits <= 8 else np.uint16, white=2**bits - 1)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        samples[..., 0] = 1 - samples[..., 0] if kind == "f" else ~samples[..., 0]
    return samples


def _look_up(samples: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    palette = np.asarray(page.colormap).T
    # A TIFF palette has 16 bits, nearly always widened from 8 by a factor of 256 or 257.
    # Old writers left the 8 bits as they were, and libtiff reads them so.
    if palette.max() < 256:
        palette = palette.astype(np.uint8)
    elif (palette % 256 == 0).all() or (palette % 257 == 0).all():
        palette = (palette >> 8).astype(np.uint8)
    alpha = convert(samples[..., 1:], palette.dtype, white=2**page.bitspersample - 1)
    return np.concatenate([palette.take(samples[..., 0], axis=0), alpha], axis=-1)
