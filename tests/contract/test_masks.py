"""Under a mask, a method sees the picture alone."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks.padding import LAYOUTS, OUTLINES, distance_from_unpadded, distance_under_outline
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch._contract.masks import covered
from tests.contract.subject import Subject
from tests.exporting import EXPORTERS
from tests.scenes import photo, scene, underexposed


@pytest.fixture(params=SINGLE_IMAGE_METHODS)
def method(request):
    return Subject(request.param)


def masks(height, width):
    """A box, a disk, scattered pixels, a single pixel, everything and nothing."""
    rows, columns = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    shapes = [
        (rows > 2) & (rows < height - 4) & (columns < width // 2),
        (rows - height / 2).hypot(columns - width / 2) < height / 2.5,
        torch.rand(height, width, generator=torch.Generator().manual_seed(0)) < 0.7,
        (rows == 3) & (columns == 5),
        rows >= 0,
        rows < 0,
    ]
    return torch.stack(shapes).unsqueeze(1)


@pytest.mark.parametrize("padding", [114 / 255, -2.1, torch.nan])
def test_padding_comes_back_as_it_came_and_changes_nothing(method, padding):
    images, mask = scene(6, 3, 19, 22), masks(19, 22)
    padded = images.where(mask, padding).requires_grad_()
    result, expected = method(padded, mask=mask), method(images, mask=mask).where(mask, padding)
    assert_close(result, expected, atol=0, rtol=0, equal_nan=True)
    assert_close(result[4], method(images[4]))

    (gradient,) = torch.autograd.grad(result.where(mask, 0).sum(), padded)
    assert gradient.isfinite().all()
    assert gradient.where(~mask, 0).count_nonzero() == 0
    assert gradient[0].count_nonzero() > 0


def test_estimates_under_a_mask_pass_back(method):
    layer, images, mask = method.module(), scene(6, 3, 19, 22), masks(19, 22)
    estimates = layer.estimate(images.where(mask, 1), mask=mask)
    assert_close(layer(images, mask=mask, **estimates), layer(images, mask=mask))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16])
@pytest.mark.parametrize("channels", [1, 3])
def test_types_and_one_mask_for_all(dtype, channels):
    white = {torch.uint8: 255, torch.uint16: 65535}.get(dtype, 1)
    images, mask = (scene(2, 2, channels, 19, 22) * white).to(dtype), masks(19, 22)[0]
    result = ll.Brightening()(images, mask=mask)
    assert (result.shape, result.dtype) == (images.shape, dtype)
    expected = ll.Brightening()(images.float() / white, mask=mask.expand(2, 2, -1, -1, -1))
    assert_close(result.float() / white, expected, atol=0.51 / 255, rtol=0)
    assert torch.equal(result.float() * ~mask, images.float() * ~mask)


def test_padding_as_wide_as_the_picture_is_its_reflection():
    picture, margins = torch.rand(1, 3, 6, 9), (0, 9, 6, 0)
    mask = F.pad(torch.ones(1, 1, 6, 9, dtype=torch.bool), margins)
    expected = F.pad(picture, (0, 8, 5, 0), "reflect")
    assert torch.equal(covered(F.pad(picture, margins), mask)[..., 1:, :-1], expected)


@pytest.mark.parametrize("width", [40, 70, 150, 333])
def test_covered_padding_keeps_the_pictures_mean(width):
    ramp, margins = torch.linspace(0, 1, 100).view(1, 1, 1, -1), (0, width)
    mask = F.pad(torch.ones_like(ramp, dtype=torch.bool), margins)
    assert covered(F.pad(ramp, margins), mask).mean() == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_night_photos_come_out_as_they_do_unpadded(method, layout, data):
    paths = sorted((data / "exdark").rglob("*.jpg"))[::200]
    photos = [F.avg_pool2d(ll.io.read_image(path) / 255, 2) for path in paths]
    levels = [distance_from_unpadded(method.function, photo, layout) for photo in photos]
    assert torch.tensor(levels).median() < 5


@pytest.mark.parametrize("outline", OUTLINES)
@pytest.mark.parametrize("stops", [0, 4])
def test_the_outline_does_not_move_the_exposure(outline, stops):
    picture = underexposed(photo("chelsea", 2), stops) if stops else photo("chelsea", 2)
    assert distance_under_outline(ll.functional.auto_enhance, picture, outline) < (
        5 if stops else 1
    )


def test_bad_masks_are_refused():
    layer, images = ll.BIMEF(), scene(2, 3, 8, 9)
    with pytest.raises(TypeError, match=r"\.bool\(\)"):
        layer(images, mask=torch.ones(2, 1, 8, 9))
    for shape in ((2, 8, 9), (2, 3, 8, 9), (2, 1, 4, 4), (3, 1, 8, 9), (8, 9)):
        with pytest.raises(ValueError, match=r"shaped \(2, 1, 8, 9\)"):
            layer(images, mask=torch.ones(shape, dtype=torch.bool))
    with pytest.raises(TypeError, match="no setting 'mask'"):
        ll.MertensFusion()(images, mask=torch.ones(1, 8, 9, dtype=torch.bool))


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = ll.Brightening(levels=2)

    def forward(self, image, mask):
        return self.layer(image, mask=mask)


WAYS = EXPORTERS | {
    "compile": lambda model, _: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "vmap": lambda model, _: torch.vmap(model),
}


@pytest.mark.smoke
@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("way", WAYS)
def test_a_mask_is_an_input_of_a_graph(way):
    model, images, mask = Masked().eval(), scene(6, 3, 19, 22), masks(19, 22)
    graph = WAYS[way](model, (images, mask))
    assert_close(graph(images, mask.flip(0)), model(images, mask.flip(0)), atol=2e-3, rtol=0)
