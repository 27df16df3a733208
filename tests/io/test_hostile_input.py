"""Any bytes give a picture or an `ImageFileError`, with bounded work."""

import gc
import random
import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
import tifffile

from lowlight_torch.io import ImageFileError, read_image, write_image
from tests.fuzz import seeds
from tests.fuzz.targets import MOST_BYTES, TARGETS, within_memory
from tests.io.blocks import exif_block, heif_with, xmp_packet
from tests.io.samples import AVIF, needs, noise, png16, png_chunk, png_header

EXTREMES = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff", b"\0\0\0\x08", b"\x08\0\0\0", b"\1"]


def mutated(seed, rng):
    data = bytearray(seed)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data)), rng.randrange(len(data))
        patch = rng.choice([rng.randbytes(1), rng.choice(EXTREMES), data[other : other + 12]])
        data[at : at + len(patch)] = patch
    return bytes(data if rng.random() < 0.9 else data[: rng.randrange(len(data))])


@pytest.mark.filterwarnings("ignore")  # the decoders' own remarks
@pytest.mark.parametrize("parser", TARGETS)
def test_mutants_of_the_fuzzers_seeds(tmp_path, parser):
    rng = random.Random(0)
    for seed in getattr(seeds, parser)():
        for data in (seed, *(mutated(seed, rng) for _ in range(30))):
            TARGETS[parser](data, tmp_path / "mutant")


@pytest.mark.parametrize("parser", ["tiff", "bmp", "netpbm"])
def test_the_seeds_are_pictures(tmp_path, parser):
    for seed in getattr(seeds, parser)():
        (tmp_path / "seed").write_bytes(seed)
        assert read_image(tmp_path / "seed").numel() > 1


def test_a_target_fails_on_too_much_memory():
    with pytest.raises(AssertionError, match="0 bytes took"):
        within_memory(lambda *_: np.empty(MOST_BYTES, np.uint8))(b"", None)


def directory(changed, following=0):
    """100 million rows of one strip each, with some tags as (type, count, value) of their own."""
    tags = {256: (4, 1, 1), 257: (4, 1, 10**8), 258: (3, 1, 8), 262: (3, 1, 2), 273: (4, 1, 8)}
    tags |= {277: (3, 1, 3), 278: (4, 1, 1), 279: (4, 1, 8), 284: (3, 1, 2)} | changed
    entries = b"".join(struct.pack("<HHII", tag, *tags[tag]) for tag in sorted(tags))
    return (struct.pack("<H", len(tags)) + entries + struct.pack("<I", following)).ljust(192, b"\0")


@pytest.mark.parametrize("place", ["first", "next", "below"])
@pytest.mark.parametrize("value", [(3, 2, 0x00040004), (2, 4, 0x00616161)], ids=["list", "text"])
@pytest.mark.parametrize("tag", [256, 257, 277, 322, 323, 32997, 32998])
def test_a_tiff_size_that_is_no_number(tmp_path, tag, value, place):
    first = {
        "first": directory({tag: value}),
        "next": directory({}, following=200),
        "below": directory({330: (4, 1, 200)}),
    }[place]

    def read(data, path):
        path.write_bytes(data)
        with pytest.raises(ImageFileError, match=f"tag {tag} is not one whole number"):
            read_image(path)

    within_memory(read)(b"II*\0\x08\0\0\0" + first + directory({tag: value}), tmp_path / "a.tif")


def test_a_negative_size_is_refused(tmp_path):
    sizes = dict.fromkeys((256, 257), (9, 1, 2**32 - 2))
    (tmp_path / "a.tif").write_bytes(b"II*\0\x08\0\0\0" + directory(sizes))
    with pytest.raises(ImageFileError, match="no pixels"):
        read_image(tmp_path / "a.tif")


def png_with(tmp_path, chunks):
    (tmp_path / "a.png").write_bytes(png16(noise(4, 4, 3, dtype="u2"), chunks))
    return tmp_path / "a.png"


def test_failed_pngs_do_not_use_up_the_references_to_none(tmp_path):
    (tmp_path / "a.png").write_bytes(png_header(3, 2) + png_chunk(b"IDAT", b"no zlib stream"))

    def references_after(count):
        for _ in range(count):
            with pytest.raises(ImageFileError, match="corrupt"):
                read_image(tmp_path / "a.png")
        gc.collect()
        return sys.getrefcount(None)

    assert references_after(1) - references_after(300) < 100


BOMB = zlib.compress(bytes(40 << 20))
OVERLAPPING = exif_block(*[(tag, 7, 48_000, b"\x08") for tag in range(4000)])
LOOP = exif_block((34665, 4, 1, b"\x08"), (34853, 4, 1, b"\x08"), (40965, 4, 1, b"\x08"))
ENTITIES = b"".join(b'<!ENTITY e%d "%s">' % (n + 1, b"&e%d;" % n * 10) for n in range(12))
HOSTILE = {
    "overlapping fields": png_chunk(b"eXIf", OVERLAPPING),
    "loop of directories": png_chunk(b"eXIf", LOOP),
    "huge count": png_chunk(
        b"eXIf", b"II+\0\x08\0\0\0" + struct.pack("<QQ", 16, 2**60) + bytes(99)
    ),
    "text bombs": png_chunk(b"zTXt", b"XML:com.adobe.xmp\0\0" + BOMB) * 20,
    "entities": png_chunk(
        b"tEXt", b"XML:com.adobe.xmp\0<!DOCTYPE x [%s]>" % ENTITIES + xmp_packet(b"", b"&e12;")
    ),
    "many properties": png_chunk(
        b"zTXt", b"XML:com.adobe.xmp\0\0" + zlib.compress(xmp_packet(b"", b"<a/>" * 1_000_000))
    ),
    "open tags": png_chunk(b"tEXt", b"XML:com.adobe.xmp\0" + b"<rdf:Description a='<!--" * 50_000),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_metadata_costs_neither_memory_nor_the_picture(tmp_path, name):
    path = png_with(tmp_path, HOSTILE[name])
    read_image(path)  # whatever it imports is not counted
    tracemalloc.start()
    try:
        image, metadata = read_image(path, return_metadata=True)
        write_image(tmp_path / "b.jpg", image, metadata=metadata)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert image.shape == (3, 4, 4)
    assert peak < 48 << 20


def test_limits_are_named(tmp_path):
    with pytest.raises(ImageFileError, match="profile inflates beyond the limit of 16 MB"):
        read_image(png_with(tmp_path, png_chunk(b"iCCP", b"p\0\0" + BOMB)))
    jpeg = seeds.saved("JPEG", progressive=True)
    (tmp_path / "a.jpg").write_bytes(
        jpeg[:-2] + jpeg[jpeg.rindex(b"\xff\xda") : -2] * 500 + b"\xff\xd9"
    )
    with pytest.raises(ImageFileError, match="510 scans"):
        read_image(tmp_path / "a.jpg")


@needs(**AVIF)
def test_a_count_of_boxes_is_not_trusted(tmp_path):
    avif = bytearray(heif_with(seeds.saved("AVIF")))
    struct.pack_into(">I", avif, avif.rindex(b"ipma") + 8, 2**32 - 1)
    (tmp_path / "a.avif").write_bytes(avif)
    with pytest.raises(ImageFileError, match="a box is cut short"):
        read_image(tmp_path / "a.avif")


@pytest.mark.parametrize(
    ("count", "software"), [(1, None), (3, None), (150, None), (150, "SI.LINE_FORMAT_VERSION")]
)
def test_a_loop_of_tiff_directories_ends(tmp_path, count, software):
    path, pixels = tmp_path / "a.tif", noise(4, 4)
    with tifffile.TiffWriter(path) as writer:
        for index in range(count):
            writer.write(pixels, subfiletype=int(index > 0), metadata=None, software=software)
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path, is_scanimage=False) as tiff:
        struct.pack_into("<I", data, tiff.pages.next_page_offset, tiff.pages.first.offset)
    path.write_bytes(data)
    if count < 64:
        assert read_image(path)[0].tolist() == pixels.tolist()
    else:
        with pytest.raises(ImageFileError, match="65 or more pages"):
            read_image(path)
