"""Finding the one picture in a TIFF, and making sure that its decoder will give all of it."""

import math
import struct
from contextlib import suppress
from itertools import islice

import imagecodecs
import tifffile
from tifffile import COMPRESSION, FILLORDER, TiffPage

from lowlight_torch.io import _ifd, _raw
from lowlight_torch.io._codecs import _fax, _segments, jpeg
from lowlight_torch.io._types import (
    Refusal,
    check_padded_size,
    check_single,
    check_size,
    check_version,
    unsupported,
)

_MOST_DIRECTORIES = 64
_MAKE, _FAX3_OPTIONS, _FAX4_OPTIONS, _UNCOMPRESSED_RUNS = 271, 292, 293, 2
# Width, height, channels, a tile's sides and the depths; and the types of whole numbers.
_SIZES, _WHOLE, _BELOW = (256, 257, 277, 322, 323, 32997, 32998), (1, 3, 4, 6, 8, 9, 16, 17), 330


def check_tags(data: bytes) -> None:
    """Sizes must be numbers: tifffile multiplies them too, which would repeat a list or a text."""
    order, word = _ifd.byte_order(data), "Q" if _ifd.is_big(data) else "I"
    offsets: list[int | None] = [None]
    for offset in islice(offsets, 4 * _MOST_DIRECTORIES):
        with suppress(ValueError, struct.error):  # there is no directory, as at the end of a chain
            fields, _, entries, _ = _ifd.parse(data, offset)
            for entry in entries:
                tag, kind, count = struct.unpack_from(f"{order}HH{word}", data, entry)
                if tag in _SIZES and (count != 1 or kind not in _WHOLE):
                    raise Refusal(f"damaged TIFF (its tag {tag} is not one whole number)")
            offsets += struct.unpack_from(order + word, data, entries.stop)
            below = fields[_BELOW].value[: 8 * _MOST_DIRECTORIES] if _BELOW in fields else b""
            offsets += [at for (at,) in struct.iter_unpack(order + word, below)]


def only_page(tiff: tifffile.TiffFile) -> TiffPage:
    """The picture, beside which there may be thumbnails and masks."""
    if not tiff.pages:
        raise ValueError("no image directory")
    # `len(tiff.pages)` would follow a loop of directories until memory runs out.
    chain = islice(tiff.pages, _MOST_DIRECTORIES + 1)
    pages = list({page.offset: page.aspage() for page in chain}.values())
    if len(pages) > _MOST_DIRECTORIES:
        check_single(len(pages), "or more pages")
    full = [page for page in pages if not page.is_reduced and not page.is_mask]
    page = (full or pages)[0]
    below = [child.aspage() for child in islice(pages[0].pages or (), _MOST_DIRECTORIES)]
    # A raw file's first page is mostly a preview, with the sensor's data below it or elsewhere.
    if (
        any(map(_is_sensor_data, pages + below))
        or any(child.imagewidth > page.imagewidth for child in below)
        or ((not full or not page.imagewidth) and (page.subifds or _MAKE in page.tags))
    ):
        raise unsupported("camera raw")
    stacked = (tiff.imagej_metadata or {}).get("images", 1)
    check_single(max(len(full), page.imagedepth, stacked), "pages")
    return page


def code_name(code: object) -> str:
    """A tag's number, by name if it has one. A damaged tag may hold any text in its place."""
    if not isinstance(code, int):
        raise ValueError("a tag that should hold a number does not")
    return str(getattr(code, "name", code))


def check_decodable(page: TiffPage, data: bytes, max_pixels: int) -> None:
    """Decoders paint what is missing black, white or grey, which would pass for the photo."""
    check_size(page.imagewidth, page.imagelength, max_pixels)
    if page.is_tiled:  # each is decoded whole, however little of it lies within the picture
        check_padded_size(page.tilewidth, page.tilelength * page.tiledepth, max_pixels)
    if page.samplesperpixel > 1 and page.planarconfig not in (1, 2):  # tifffile would scramble it
        raise ValueError("its channels are neither interleaved nor in planes")
    if page.compression in _fax.COMPRESSIONS:
        check_version("a fax-coded TIFF", imagecodecs, "2026.3.6")
        check_version("a fax-coded TIFF", tifffile, "2026.3.3")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = code_name(page.compression)
        raise Refusal(f"its compression is {name}, which is not supported; export it with Deflate")
    strips = list(zip(page.dataoffsets, page.databytecounts, strict=False))
    if (0, 0) in strips:
        raise Refusal("it leaves out parts of its picture (a sparse TIFF), which is not supported")
    if len(strips) < math.prod(page.chunked) or not all(
        start and size and start + size <= len(data) for start, size in strips
    ):
        raise ValueError("image data is missing")
    for index, (start, size) in enumerate(strips[: math.prod(page.chunked)]):
        if page.compression in _fax.COMPRESSIONS:
            _check_fax(page, data[start : start + size], _rows(page, index))
        elif page.compression == COMPRESSION.JPEG and not page.jpegheader:
            _check_jpeg(page, data[start : start + size], max_pixels)


def _is_sensor_data(page: TiffPage) -> bool:
    return (
        page.photometric in _raw.PHOTOMETRICS
        or page.compression in _raw.COMPRESSIONS
        or any(tag in page.tags for tag in _raw.TAGS)
    )


def _rows(page: TiffPage, index: int) -> int:
    if page.is_tiled:
        return page.tilelength
    above = index % math.ceil(page.imagelength / page.rowsperstrip) * page.rowsperstrip
    return min(page.rowsperstrip, page.imagelength - above)


def _check_fax(page: TiffPage, strip: bytes, rows: int) -> None:
    is_fax3 = page.compression == _fax.GROUP_3
    options = page.tags.valueof(_FAX3_OPTIONS if is_fax3 else _FAX4_OPTIONS, 0)
    if page.fillorder == FILLORDER.LSB2MSB:
        strip = bytes(imagecodecs.bitorder_decode(strip))
    if _fax.is_whole(strip, page.compression, options, rows, page.tilewidth or page.imagewidth):
        return
    if options & _UNCOMPRESSED_RUNS:
        raise Refusal("its fax coding has uncompressed runs, which are not supported")
    raise ValueError("its fax data stops early")


def _check_jpeg(page: TiffPage, strip: bytes, max_pixels: int) -> None:
    tables = (page.jpegtables or _segments.START).removesuffix(_segments.END)
    parted = _segments.part(tables + strip.removeprefix(_segments.START))
    check_padded_size(parted.frame.width, parted.frame.height, max_pixels)
    jpeg.decode_whole(parted)
