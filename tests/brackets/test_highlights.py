"""The bracket fusions' `highlights`."""

import pytest
import torch

import lowlight_torch as ll
from tests.brackets.scenes import bracket_of, expose

pytestmark = pytest.mark.parametrize("fusion", [ll.MertensFusion, ll.LabFusion, ll.EdgeAwareFusion])


def room_with_a_window(top=120, side=24, room=0.02):
    generator = torch.Generator().manual_seed(0)
    light = room * (1 + 0.3 * torch.rand(3, 200, 256, generator=generator))
    window = (..., slice(top, top + side), slice(top, top + side))
    light[window] = 4 + 5 * torch.rand(side, side, generator=generator)
    return expose(light, (-3.3, 0, 3.3)), window


def clipped(image):
    return (image.amax(0) > 254.5 / 255).float().mean()


@pytest.mark.parametrize(
    "place", [{}, {"top": 0}, {"side": 8}, {"side": 40, "room": 0.03}], ids=str
)
def test_a_small_highlight_keeps_its_detail_and_has_no_ring(fusion, place):
    bracket, window = room_with_a_window(**place)
    plain, kept = fusion()(bracket), fusion(highlights=1.0)(bracket)
    assert clipped(kept[window]) < 0.1 < 0.3 < clipped(plain[window])
    assert kept[window].std() > 0.5 * bracket[0][window].std()
    assert (
        torch.corrcoef(torch.stack([x[window].flatten() for x in (kept, bracket[0])]))[0, 1] > 0.8
    )
    change = (kept - plain).abs()
    change[window] = 0
    assert change.max() < 1 / 255


def test_the_setting_fades_in(fusion):
    bracket, window = room_with_a_window()
    results = fusion(highlights=torch.tensor([0, 0.5, 1]))(bracket.expand(3, -1, -1, -1, -1))
    torch.testing.assert_close(results[0], fusion()(bracket))
    none, half, full = (clipped(result[window]) for result in results)
    assert none > half > full


def test_a_blend_that_fits_is_unchanged(fusion):
    bracket = bracket_of(stops=(-3, -2.5, -2))
    assert torch.equal(fusion(highlights=1.0)(bracket), fusion()(bracket))


def test_the_gradient_is_that_of_the_result(fusion):
    torch.manual_seed(0)
    bracket = room_with_a_window(20, 8)[0][..., :48, :48].double() * 0.98
    bracket += 0.01 * torch.rand_like(bracket)
    direction, projection = torch.randn_like(bracket) / 10, torch.randn_like(bracket[0])

    def projected(step, amount):
        return (fusion()(bracket + step * direction, highlights=amount) * projection).sum()

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.0, 0.9)]
    assert torch.autograd.gradcheck(projected, inputs, eps=1e-8)
    assert torch.autograd.grad(projected(*inputs), inputs[1])[0] != 0
