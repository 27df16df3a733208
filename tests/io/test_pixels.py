"""Every way of storing a picture reads as the same picture, and is written as it was."""

import io
import struct
from dataclasses import replace

import cv2
import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, features

from lowlight_torch.io import Metadata, read_image, write_image
from tests.io.samples import (
    AVIF,
    BMP_ALPHA,
    SRGB,
    SUFFIXES,
    camera_exif,
    channels_last,
    cmyk_profile,
    has,
    largest_difference,
    load,
    needs,
    noise,
    png16,
    save,
    scene,
)

LOSSLESS = [".png", ".tif", ".bmp"]
LITTLE_CMS = imagecodecs.cms_version().split()[1]


def read(path):
    return channels_last(read_image(path))


def read_as_stored(path):
    return channels_last(read_image(path, return_metadata=True)[0])


def copy(source, target):
    image, metadata = read_image(source, return_metadata=True)
    write_image(target, image, metadata=metadata)
    return target


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_reads_what_pillow_reads_whatever_the_name(tmp_path, suffix):
    path = save(tmp_path / f"a{suffix}", scene(37, 53))
    expected = load(path)
    image = read_image(path.rename(tmp_path / "夜 景 é.GIF"))
    assert image.dtype == torch.uint8
    assert image.is_contiguous()
    np.testing.assert_array_equal(channels_last(image), expected)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_pillow_reads_what_is_written(tmp_path, suffix):
    path = tmp_path / f"a{suffix.upper()}"
    write_image(path, torch.from_numpy(scene(37, 53)).permute(2, 0, 1))
    assert largest_difference(load(path), scene(37, 53)) <= (0 if suffix in LOSSLESS else 10)
    with Image.open(path) as image:
        assert image.format == Image.registered_extensions()[suffix]


@pytest.mark.parametrize("suffix", LOSSLESS)
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 1, 1), (1, 5, 3), (1, 3, 4), (3, 3, 1), (3, 4, 3)]
)
def test_sizes_that_look_like_channels(tmp_path, suffix, shape):
    image = torch.from_numpy(noise(*shape))
    write_image(tmp_path / f"a{suffix}", image)
    assert torch.equal(read_image(tmp_path / f"a{suffix}"), image)


def test_progressive_jpeg_equals_baseline(tmp_path):
    progressive = save(tmp_path / "a.jpg", scene(), progressive=True)
    np.testing.assert_array_equal(read(progressive), read(save(tmp_path / "b.jpg", scene())))


def test_mpo_gives_its_main_picture_and_tells_of_a_second_view(tmp_path):
    path, twin = tmp_path / "a.jpg", save(tmp_path / "twin.jpg", scene())
    save(path, scene(), format="MPO", save_all=True, append_images=[Image.new("RGB", (8, 8))])
    np.testing.assert_array_equal(read(path), read(twin))

    data = bytearray(path.read_bytes())
    main_entry = data.index(struct.pack("<I", 0x030000), data.index(b"MPF\0") + 50)
    struct.pack_into("<I", data, main_entry + 16, 0x020002)  # the type of a stereo view
    path.write_bytes(data)
    with pytest.warns(UserWarning, match="first of its 2 views"):
        np.testing.assert_array_equal(read(path), read(twin))


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
@pytest.mark.parametrize("profile", [None, cmyk_profile()], ids=["plain", "profiled"])
def test_cmyk_becomes_rgb_and_loses_its_profile(tmp_path, suffix, profile):
    if profile and (features.version("littlecms2") < "2.18") != (LITTLE_CMS < "2.18"):
        pytest.skip("Little CMS 2.18 changed this table's colours, and only one library has it")
    path = tmp_path / f"a{suffix}"
    inks = np.dstack([scene(), scene(seed=1)[..., 0]])
    Image.frombytes("CMYK", (56, 40), inks.tobytes()).save(path, icc_profile=profile)
    with Image.open(path) as stored:
        expected = stored.convert("RGB")
        if profile:
            ideal, srgb = expected, ImageCms.createProfile("sRGB")
            expected = ImageCms.profileToProfile(
                stored, io.BytesIO(profile), srgb, outputMode="RGB"
            )
            assert largest_difference(np.array(ideal), np.array(expected)) > 20
    assert largest_difference(read(path), np.array(expected)) <= 1
    with Image.open(copy(path, tmp_path / "b.jpg")) as result:
        assert result.mode == "RGB"
        assert "icc_profile" not in result.info


@pytest.mark.parametrize("suffix", [s for s in SUFFIXES if s != ".webp"])
def test_grey_stays_grey(tmp_path, suffix):
    grey = scene()[..., 0]
    source = save(tmp_path / f"a{suffix}", grey)
    assert read_image(source).shape == (1, 40, 56)
    if suffix == ".avif" and not has(pillow="12.3.0"):
        pytest.skip("this Pillow cannot show that an AVIF was written as grey")
    assert largest_difference(load(copy(source, tmp_path / f"b{suffix}")), grey) <= 4


@pytest.mark.parametrize("suffix", LOSSLESS)
def test_palettes_and_single_bits(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    colour = Image.fromarray(scene()).quantize(13)
    grey = Image.fromarray(scene()[..., 0]).quantize(13)
    for image, mode in ((colour, "RGB"), (grey, "L"), (grey.convert("1"), "L")):
        image.save(path)
        np.testing.assert_array_equal(read(path), np.array(image.convert(mode)))


@pytest.mark.parametrize("mode", ["P", "L", "RGB"])
def test_png_with_a_transparent_colour(tmp_path, mode):
    image = Image.fromarray(scene()).convert(mode)
    image.save(tmp_path / "a.png", transparency=image.getpixel((5, 5)))
    with Image.open(tmp_path / "a.png") as stored:
        expected = np.array(stored.convert("LA" if mode == "L" else "RGBA"))
    assert expected[..., -1].min() == 0
    np.testing.assert_array_equal(load(copy(tmp_path / "a.png", tmp_path / "b.png")), expected)


@pytest.mark.parametrize(
    "suffix", [s for s in SUFFIXES if s != ".jpg" and (s != ".bmp" or has(**BMP_ALPHA))]
)
@pytest.mark.parametrize("colours", [1, 3])
def test_alpha_is_untouched(tmp_path, suffix, colours):
    alpha = noise(40, 56)
    source = save(tmp_path / "a.png", np.dstack([scene()[..., :colours], alpha]))
    result = copy(source, tmp_path / f"b{suffix}")
    np.testing.assert_array_equal(load(result)[..., -1], alpha)
    assert largest_difference(load(result)[..., 0], scene()[..., 0]) <= 10
    np.testing.assert_array_equal(read_image(result, return_metadata=True)[1].alpha, alpha)


def test_premultiplied_tiff_gives_straight_colours(tmp_path):
    colours, alpha = noise(9, 7, 3, dtype=np.uint16), np.full((9, 7, 1), 20000, np.uint16)
    stored = np.dstack([np.rint(colours * (alpha / 65535)).astype(np.uint16), alpha])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", extrasamples=["assocalpha"])
    assert largest_difference(read_as_stored(tmp_path / "a.tif"), colours) <= 2


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_sixteen_bits_survive(tmp_path, suffix, channels):
    pixels = noise(9, 7, channels, dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(png16(pixels))
    result = copy(tmp_path / "a.png", tmp_path / f"b{suffix}")
    image, metadata = read_image(result, return_metadata=True)
    planes = [*image.numpy(), *([] if metadata.alpha is None else [metadata.alpha])]
    np.testing.assert_array_equal(np.dstack(planes), pixels)
    if channels in (1, 3):
        seen = np.atleast_3d(cv2.imread(str(result), cv2.IMREAD_UNCHANGED))
        np.testing.assert_array_equal(seen[..., ::-1], pixels)


@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "separate"},
        {"planarconfig": "separate", "compression": "lzw", "predictor": True, "rowsperstrip": 7},
        {"byteorder": ">"},
        {"bigtiff": True, "tile": (16, 16), "compression": "zlib"},
    ],
    ids=str,
)
def test_tiff_layouts(tmp_path, options):
    pixels = noise(20, 37, 3, dtype=np.uint16)
    stored = pixels.transpose(2, 0, 1) if "planarconfig" in options else pixels
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", **options)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), pixels)


def test_tiff_conventions(tmp_path):
    path, grey = tmp_path / "a.tif", noise(9, 8, dtype=np.uint16)
    tifffile.imwrite(path, 65535 - grey, photometric="miniswhite")
    np.testing.assert_array_equal(read(path), grey)
    packed = np.unpackbits(grey.astype(">u2").view(np.uint8)).reshape(-1, 16)[:, :12]
    tifffile.imwrite(path, np.packbits(packed).reshape(9, 12), metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:  # old writers cannot pack 12 bits
        tiff.pages.first.tags["ImageWidth"].overwrite(8)
        tiff.pages.first.tags["BitsPerSample"].overwrite(12)
    assert largest_difference(read(path), (grey >> 4) / 4095 * 65535) < 0.51
    tifffile.imwrite(path, scene(), compression="jpeg", compressionargs={"level": 100})
    assert largest_difference(read(path), scene()) <= 8
    with tifffile.TiffWriter(path) as writer:
        writer.write(scene())
        writer.write(scene()[::4, ::4], subfiletype=1)  # a thumbnail is not a further page
    np.testing.assert_array_equal(read(path), scene())


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_float_tiff_stays_float(tmp_path, dtype):
    pixels = (scene() / 251).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb")
    result = tifffile.imread(copy(tmp_path / "a.tif", tmp_path / "b.tif"))
    np.testing.assert_array_equal(result, pixels, strict=True)


@pytest.mark.parametrize("bits", [10, 12])
@needs(**AVIF)
def test_deep_avif_keeps_its_levels(tmp_path, bits):
    ramp = np.tile(np.arange(64, dtype=np.uint16)[None, :, None], (16, 1, 3))
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(ramp, 100, bitspersample=bits))
    assert largest_difference(read(tmp_path / "a.avif"), ramp / (2**bits - 1) * 65535) < 0.51


@pytest.mark.parametrize("quality", [60, 95, 100])
@pytest.mark.parametrize("kind", ["grey", "colour", "alpha", "opaque"])
@pytest.mark.parametrize("bits", [10, 12])
@needs(**AVIF)
def test_deep_avif_is_written_as_deep_with_its_metadata(tmp_path, bits, kind, quality):
    white, ramp = 2**bits - 1, np.tile(np.arange(64, dtype=np.uint16), (16, 1)) + 100
    alpha = [ramp * 3 if kind == "alpha" else ramp * 0 + white] * (kind in ("alpha", "opaque"))
    stored = ramp if kind == "grey" else np.dstack([ramp, ramp + 50, ramp + 90, *alpha])
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(stored, 100, bitspersample=bits))
    image, metadata = read_image(tmp_path / "a.avif", return_metadata=True)
    profile = None if kind == "grey" else SRGB
    metadata = replace(metadata, exif=camera_exif(), icc_profile=profile)
    write_image(tmp_path / "b.avif", image, metadata=metadata, quality=quality)
    result = np.atleast_3d(imagecodecs.avif_decode((tmp_path / "b.avif").read_bytes()))
    error = np.abs(result.astype(int) - np.atleast_3d(stored)[..., : result.shape[2]])
    assert error[..., :3].mean() <= (0 if quality == 100 else white / 255)
    assert kind != "alpha" or not error[..., 3].any()
    with Image.open(tmp_path / "b.avif") as shown:
        assert (shown.getexif()[271], shown.info.get("icc_profile")) == ("Nocturne", profile)


@pytest.mark.parametrize("mode", ["L;16", "RGB;16"])
def test_deep_heic_keeps_its_levels(tmp_path, mode):
    ramp = np.tile(np.arange(64, dtype=np.uint16)[None, :, None], (16, 1, len(mode) - 3)).squeeze()
    pillow_heif.encode(mode, (64, 16), (ramp << 6).tobytes(), tmp_path / "a.heic", quality=-1)
    assert largest_difference(read(tmp_path / "a.heic"), ramp / 1023 * 65535) < 0.51
    assert (
        pillow_heif.open_heif(copy(tmp_path / "a.heic", tmp_path / "b.heic")).info["bit_depth"]
        == 10
    )


def test_lossless_webp_stays_lossless_unless_a_quality_is_given(tmp_path):
    source = save(tmp_path / "a.webp", noise(20, 20, 3))
    np.testing.assert_array_equal(load(copy(source, tmp_path / "b.webp")), noise(20, 20, 3))
    image, metadata = read_image(source, return_metadata=True)
    write_image(tmp_path / "c.webp", image, metadata=metadata, quality=50)
    assert b"VP8L" not in (tmp_path / "c.webp").read_bytes()[:40]


@pytest.mark.parametrize(
    "suffix", [".jpg", ".webp", pytest.param(".avif", marks=needs(**AVIF)), ".heic"]
)
def test_quality_sets_the_size(tmp_path, suffix):
    for quality in (20, 80):
        write_image(
            tmp_path / f"{quality}{suffix}", torch.from_numpy(noise(3, 64, 64)), quality=quality
        )
    assert (tmp_path / f"20{suffix}").stat().st_size < (tmp_path / f"80{suffix}").stat().st_size


def test_deeper_types_are_rounded_and_overshoot_is_clamped(tmp_path):
    floats = torch.tensor([[[-0.1, 0.4 / 255, 0.6 / 255, 1.2]]], requires_grad=True)
    write_image(tmp_path / "a.bmp", floats)
    write_image(tmp_path / "b.bmp", torch.tensor([[[0, 128, 129, 65535]]], dtype=torch.uint16))
    assert (
        load(tmp_path / "a.bmp").tolist() == load(tmp_path / "b.bmp").tolist() == [[0, 0, 1, 255]]
    )
    write_image(tmp_path / "c.png", torch.full((1, 1, 1), 0.25, dtype=torch.bfloat16))
    assert load(tmp_path / "c.png").tolist() == [[16384]]


def test_opaque_alpha_is_no_obstacle_to_jpeg(tmp_path):
    metadata = Metadata(alpha=np.full((4, 4), 255, np.uint8))
    write_image(tmp_path / "a.jpg", torch.zeros(3, 4, 4), metadata=metadata)
    assert load(tmp_path / "a.jpg").shape == (4, 4, 3)
