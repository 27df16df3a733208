import cv2
import numpy as np
import pytest
import torch

from lowlight_torch.io import ImageFileError, read_image, write_image
from tests.io.samples import noise, png16
from tests.io.test_pixels import copy, read


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    ("suffix", "shape"), [(".pgm", (5, 7)), (".ppm", (5, 7, 3)), (".pnm", (5, 7))]
)
@pytest.mark.parametrize("binary", [0, 1])
def test_agrees_with_opencv(tmp_path, dtype, suffix, shape, binary):
    pixels, path = noise(*shape, dtype=dtype), tmp_path / f"a{suffix}"
    cv2.imwrite(str(path), pixels, [cv2.IMWRITE_PXM_BINARY, binary])
    np.testing.assert_array_equal(read(path), pixels[..., ::-1] if len(shape) == 3 else pixels)
    written = cv2.imread(str(copy(path, tmp_path / f"b{suffix}")), cv2.IMREAD_UNCHANGED)
    np.testing.assert_array_equal(written, pixels, strict=True)


@pytest.mark.parametrize(
    ("data", "values"),
    [
        (b"P1\n# a comment\n3 1\n010", [255, 0, 255]),
        (b"P4 3 1\n\x40", [255, 0, 255]),
        (b"P2 3#c\n1 15\n0 #c\n5 15\n", [0, 85, 255]),
        (b"P5 3 1 255\n\n #", [10, 32, 35]),
        (b"P5\r\n3 1\r\n255\r\n\1\2\3", [1, 2, 3]),
    ],
)
def test_spellings(tmp_path, data, values):
    (tmp_path / "a").write_bytes(data)
    assert read(tmp_path / "a").tolist() == [values]


def test_alpha_goes_through_pam(tmp_path):
    pixels = noise(5, 7, 4, dtype=np.uint16)
    (tmp_path / "a.png").write_bytes(png16(pixels))
    result = copy(copy(tmp_path / "a.png", tmp_path / "b.pnm"), tmp_path / "c.png")
    np.testing.assert_array_equal(cv2.imread(str(result), -1)[..., [2, 1, 0, 3]], pixels)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"P5 3 1 255\n\1\2", "stops early"),
        (b"P2 3 1 255\n1 2", "stops early"),
        (b"P2 1 1 255\n", "stops early"),
        (b"P2 1 1 9\n10", "above its stated maximum"),
        (b"P5 1 1 0\n\0", "maximum value is 0"),
        (b"P5 1 1 255\n\1" * 2, "several images"),
        (b"P6 99999 99999 255\n", "above the limit"),
        (b"PF\n1 1\n-1\n", "PFM files are not supported"),
    ],
)
def test_refusals(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(ImageFileError, match=cause):
        read_image(tmp_path / "a")


def test_pgm_takes_no_colour(tmp_path):
    with pytest.raises(ImageFileError, match="only grey"):
        write_image(tmp_path / "a.pgm", torch.rand(3, 4, 4))
