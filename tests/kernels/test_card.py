"""What only a card can show."""

import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch import ops
from tests.kernels.cases import CASES, calls
from tests.kernels.test_methods import defined
from tests.scenes import scene

pytestmark = pytest.mark.gpu


@pytest.fixture(params=["", "off"], ids=["kernels", "definitions"])
def _either_way(request, monkeypatch):
    monkeypatch.setenv("LOWLIGHT_KERNELS", request.param)


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_gives_the_same_bits_on_every_run(name):
    x = scene(2, *((50, 50) if name == "ratio" else (540, 961))).sqrt().cuda()
    first = CASES[name].call(x)
    assert all(torch.equal(CASES[name].call(x), first) for _ in range(10))


def test_solves_on_several_streams_do_not_disturb_each_other():
    image, layer = scene(1, 3, 540, 960).cuda(), ll.LIME(validate_args=False)
    expected, found = layer(image), []
    torch.cuda.synchronize()
    for stream in [torch.cuda.Stream() for _ in range(3)] * 4:
        with torch.cuda.stream(stream):
            found.append(layer(image))
    torch.cuda.synchronize()
    assert all(torch.equal(x, expected) for x in found)
    assert (expected.cpu() - layer(image.cpu())).abs().max() < 1 / 255


@pytest.mark.parametrize("mode", ["", "off"])
def test_not_even_the_first_call_of_a_process_waits(mode, monkeypatch):
    monkeypatch.setenv("LOWLIGHT_KERNELS", mode)
    program = (
        "import torch, lowlight_torch as ll; x = torch.rand(2, 3, 3, 60, 70, device='cuda')\n"
        "torch.cuda.set_sync_debug_mode('error'); off = {'validate_args': False}\n"
        "ll.BIMEF(**off)(x), ll.LabFusion(**off)(x), ll.AutoEnhance(**off)(x)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", ["bimef", "illumination_fusion", "mertens_fusion", "oagc"])
def test_more_images_than_a_grids_second_axis_holds(name):
    images, call = torch.rand(70_000, 3, 8, 8, device="cuda") / 6, calls()[name]
    assert_close(call(images)[-4:], call(images[-4:]), atol=2 / 255, rtol=0)


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(("rows", "new"), [(300_000, 600_000), (2_100_000, 70_000)])
def test_a_tall_strip_is_resized_down_to_its_last_row(rows, new):
    x = torch.linspace(0.2, 0.8, rows).view(1, rows, 1).expand(1, rows, 2)
    assert_close(ops.resize(x.cuda(), (new, 2)).cpu(), ops.resize(x, (new, 2)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("times", [16, 24, 32, 33])
def test_float64_shrinks_by_any_factor(times):
    x = scene(1, 10 * times, 10 * times, dtype=torch.float64)
    assert_close(ops.resize(x.cuda(), (10, 10)).cpu(), ops.resize(x, (10, 10)))


@pytest.mark.usefixtures("_either_way")
def test_a_batch_of_over_2_to_the_31_values():
    if torch.cuda.mem_get_info()[0] < 50e9:
        pytest.skip("needs 50 GB of the card's memory")
    x = torch.rand(90, 3, 2160, 3840, device="cuda")
    for call in (ops.pyramid_down, ops.luma, ops.srgb_to_linear, lambda x: ops.closing(x, 1)):
        assert_close(call(x)[-1:], defined(call, x[-1:]))
