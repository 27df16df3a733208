"""The YUV conversions against H.273's equations in float64, and against OpenCV."""

import cv2
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from lowlight_torch.ops import rgb_to_yuv, yuv_to_rgb
from tests.devices import TRANSFERS, Recorder
from tests.scenes import photo, scene

WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


def codes(rgb, matrix, full_range, bits):
    (red, blue), (r, g, b) = WEIGHTS[matrix], np.moveaxis(rgb, -3, 0)
    y = red * r + (1 - red - blue) * g + blue * b
    uv = np.stack([(b - y) / (2 - 2 * blue), (r - y) / (2 - 2 * red)], -3)
    if full_range:
        return y[:, None] * (2**bits - 1), uv * (2**bits - 1) + 2 ** (bits - 1)
    return (219 * y[:, None] + 16) * 2 ** (bits - 8), (224 * uv + 128) * 2 ** (bits - 8)


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("matrix", WEIGHTS)
@pytest.mark.parametrize(
    ("dtype", "bits"), [(torch.uint8, 8), *((torch.uint16, x) for x in (10, 16))]
)
def test_both_ways_follow_the_standard(dtype, bits, matrix, full_range):
    rgb = torch.rand(2, 3, 9, 11, generator=torch.Generator().manual_seed(0))
    rgb[0, :, 0, :8] = torch.cartesian_prod(*[torch.tensor([0.0, 1.0])] * 3).t()
    form = {"full_range": full_range, "matrix": matrix, "bits": bits}
    planes = rgb_to_yuv(rgb, subsample=False, dtype=dtype, **form)
    for plane, exact in zip(
        planes, codes(rgb.double().numpy(), matrix, full_range, bits), strict=True
    ):
        assert plane.dtype == dtype
        assert np.abs(plane.numpy() - exact).max() < 0.51
    assert (yuv_to_rgb(*planes, dtype=torch.float32, **form) - rgb).abs().max() < 2 / 2**bits


def test_nv12_as_opencv_reads_it():
    nv12 = torch.randint(16, 236, (48, 40), generator=torch.Generator().manual_seed(0)).byte()
    y, uv = nv12[None, :32], nv12[32:].view(16, 20, 2).movedim(-1, 0)
    ours = yuv_to_rgb(y, uv, full_range=False, matrix="bt601").permute(1, 2, 0)
    theirs = torch.from_numpy(cv2.cvtColor(nv12.numpy(), cv2.COLOR_YUV2RGB_NV12))
    assert ours.dtype == torch.uint8
    assert (ours.int() - theirs.int()).abs().max() <= 1


def test_jpegs_planes_as_opencv_writes_them():
    image = (photo("coffee", 8) * 255).round().byte()
    ours = torch.cat(rgb_to_yuv(image, full_range=True, matrix="bt601", subsample=False))
    theirs = cv2.cvtColor(image.permute(1, 2, 0).numpy(), cv2.COLOR_RGB2YCrCb)[..., [0, 2, 1]]
    assert np.abs(ours.permute(1, 2, 0).int().numpy() - theirs).max() <= 1


def test_a_full_range_frame_keeps_its_darkest_levels():
    y = torch.arange(256).byte().view(1, 16, 16)
    rgb = yuv_to_rgb(y, torch.full((2, 8, 8), 128).byte(), full_range=True)
    assert torch.equal(rgb, y.expand(3, -1, -1))


@pytest.mark.parametrize("size", [(1, 1), (6, 8), (7, 5)])
def test_a_round_trip_at_half_size_changes_no_code(size):
    y, uv = rgb_to_yuv(0.3 + scene(2, 2, 3, *size) / 3, full_range=False, dtype=torch.uint8)
    assert uv.shape == (2, 2, 2, *((side + 1) // 2 for side in size))
    rgb = yuv_to_rgb(y, uv, full_range=False, dtype=torch.float32)
    again = rgb_to_yuv(rgb, full_range=False, dtype=torch.uint8)
    assert all(map(torch.equal, again, (y, uv)))
    across_only = uv.repeat_interleave(2, -2)[..., : size[0], :]
    assert torch.equal(yuv_to_rgb(y, across_only, full_range=False, dtype=torch.float32), rgb)


def test_grey_empty_and_gradients():
    assert rgb_to_yuv(scene(1, 4, 4), full_range=True, dtype=torch.uint8)[1].eq(128).all()
    planes = rgb_to_yuv(torch.zeros(0, 3, 4, 4), full_range=True)
    assert yuv_to_rgb(*planes, full_range=True).shape == (0, 3, 4, 4)
    image = (0.3 + scene(3, 3, 4, dtype=torch.float64) / 3).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: yuv_to_rgb(*rgb_to_yuv(x, full_range=False), full_range=True), image
    )


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16], ids=str)
def test_the_planes_stay_on_their_device(dtype):
    with FakeTensorMode(allow_non_fake_inputs=True), Recorder() as recorder:
        planes = rgb_to_yuv(torch.empty(2, 3, 9, 8, dtype=dtype, device="meta"), full_range=False)
        assert yuv_to_rgb(*planes, full_range=False).dtype == dtype
    assert (recorder.devices, recorder.faults) == ({"meta"}, set())
    assert not [name for name in recorder.names if name.startswith(TRANSFERS)]


Y, UV = torch.zeros(1, 8, 8).byte(), torch.zeros(2, 4, 4).byte()


@pytest.mark.parametrize(
    ("planes", "form", "error", "message"),
    [
        ((Y, UV), {"full_range": "tv"}, TypeError, "True or False"),
        ((Y, UV), {"matrix": "709"}, ValueError, "bt601, bt709"),
        ((Y, UV), {"bits": 10}, ValueError, "bits must be"),
        ((Y, UV), {"dtype": torch.int32}, TypeError, "uint8, uint16 or floats"),
        ((Y.int(), UV.int()), {}, TypeError, "uint8, uint16 or floats"),
        ((Y.numpy(), UV), {}, TypeError, "expected a tensor"),
        ((Y, UV.float()), {}, ValueError, "one dtype"),
        ((Y[0], UV), {}, ValueError, "expected y shaped"),
        ((Y, UV.movedim(0, -1)), {}, ValueError, "movedim"),
        ((Y, UV[..., :3]), {}, ValueError, "half of"),
    ],
)
def test_bad_input_is_explained(planes, form, error, message):
    with pytest.raises(error, match=message):
        yuv_to_rgb(*planes, **{"full_range": True} | form)
