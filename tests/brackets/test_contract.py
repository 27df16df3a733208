"""The contract of the methods, for the layers that follow a reference."""

import inspect
import pickle

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import lowlight_torch as ll
from benchmarks.brackets import shakes, warped
from lowlight_torch._catalog import BRACKET_LAYERS, BURST_MERGE
from tests.brackets.scenes import bracket_of
from tests.contract.subject import gradient
from tests.devices import TRANSFERS, Recorder, use_narrow_strips
from tests.scenes import scene
from tests.video.scenes import at_night, filmed


def spoiled(name, seed):
    """A small bracket on which both layers act, with no value at a level or a bound."""
    clean = bracket_of(name, (-4, -2, 0), step=4)[..., :70, :90]
    bracket = warped(clean, shakes(clean, seed, size=0.15))
    bracket[0, :, 20:40, 30:50] = 0.7
    return bracket * 0.95 + scene(*bracket.shape, seed=seed) / 100


# The second has its reference in another place.
BATCH = torch.stack([spoiled("coffee", 0), spoiled("chelsea", 1)[[1, 2, 0]]])


# Two bursts, whose sharpest frames differ.
BURSTS = torch.stack([0.02 + at_night(filmed(x, 3, 1.3, (70, 90))) for x in ("coffee", "chelsea")])
BURSTS += scene(*BURSTS.shape) / 300


@pytest.fixture(params=[*BRACKET_LAYERS, BURST_MERGE], ids=lambda entry: entry.name)
def entry(request):
    return request.param


@pytest.fixture
def layer(entry):
    return entry.load()()


@pytest.fixture
def batch(entry):
    return BURSTS if entry is BURST_MERGE else BATCH


brackets_only = pytest.mark.parametrize("entry", BRACKET_LAYERS, ids=lambda entry: entry.name)


def test_function_and_module_agree(entry, layer, batch):
    function = getattr(ll.functional, entry.name)
    _, *settings = inspect.signature(function).parameters.values()
    own = inspect.signature(type(layer)).parameters.values()
    assert [(p.name, p.default) for p in settings] == [(p.name, p.default) for p in own]
    assert getattr(ll, type(layer).__name__) is type(layer)
    assert torch.equal(
        function(batch, reference=0), pickle.loads(pickle.dumps(type(layer)(0)))(batch)
    )


@brackets_only
def test_each_bracket_has_its_own_reference_which_stays(layer):
    result = layer(BATCH)
    assert layer.estimate(BATCH)["reference"].tolist() == [1, 0]
    assert torch.equal(result[[0, 1], [1, 0]], BATCH[[0, 1], [1, 0]])
    assert (result - BATCH).abs().amax((1, 2, 3, 4)).min() > 0.2
    assert torch.equal(layer(BATCH, reference=-1), layer(BATCH, reference=torch.tensor([2, 7])))


@brackets_only
def test_the_default_reference_is_the_brighter_of_two_middle_ones(layer):
    levels = torch.tensor([[0.9, 0.1, 0.6, 0.3], [0.5, 0.5, 0.5, 0.5]])
    assert layer.estimate(levels.view(2, 4, 1, 1, 1))["reference"].tolist() == [2, 2]


def test_estimates_pass_back(layer, batch):
    brackets = batch[:, None]
    estimates, expected = layer.estimate(brackets), layer(brackets)
    assert all(value.shape[:2] == (2, 1) for value in estimates.values())
    assert torch.equal(layer(brackets, **estimates), expected)
    assert torch.equal(type(layer)(**estimates)(brackets), expected)


@pytest.mark.parametrize(
    "shape",
    [(3, 3, 1, 1), (2, 1, 1, 9), (3, 3, 7, 1), (2, 3, 2, 2), (1, 3, 30, 30), (5, 3, 16, 37)],
    ids=str,
)
@pytest.mark.parametrize("leading", [(), (0,), (2, 0)], ids=str)
def test_any_shape(entry, layer, leading, shape):
    bracket = torch.rand(*leading, *shape, generator=torch.Generator().manual_seed(0))
    if entry is BURST_MERGE and shape[0] > 1:
        assert layer(bracket).shape == (*leading, *shape[1:])
    else:
        assert torch.equal(layer(bracket), bracket.squeeze(-4) if entry is BURST_MERGE else bracket)
    assert gradient(layer, bracket).isfinite().all()


@brackets_only
def test_a_sequence_comes_back_as_a_list(layer):
    result = layer(BATCH.unbind(1))
    assert isinstance(result, list)
    assert torch.equal(torch.stack(result, 1), layer(BATCH))


def test_brackets_are_independent(layer, batch):
    brackets = torch.cat([batch, batch[:1]]).double()
    brackets[2, :, :, 4] = torch.nan
    layer.validate_args = False
    results, gradients = layer(brackets), gradient(layer, brackets)
    for index in range(2):
        assert_close(results[index], layer(brackets[index]))
        assert_close(gradients[index], gradient(layer, brackets[index]))


def test_grey_equals_the_same_picture_in_rgb(layer, batch):
    grey = batch[:, :, 1:2]
    assert_close(layer(grey).repeat_interleave(3, -3), layer(grey.repeat(1, 1, 3, 1, 1)))


@pytest.mark.parametrize(("dtype", "white"), [(torch.uint8, 255), (torch.uint16, 65535)])
def test_integers_are_rounded(layer, batch, dtype, white):
    levels = (batch * white).round()
    result = layer(list(levels.to(dtype).unbind(1)))
    result = torch.stack(result, 1) if isinstance(result, list) else result
    assert result.dtype == dtype
    assert (result.float() - layer(levels / white) * white).abs().max() <= 0.51


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_and_autocast_compute_in_float32(layer, batch, dtype):
    assert torch.equal(layer(batch.to(dtype)), layer(batch.to(dtype).float()).to(dtype))
    with torch.autocast("cpu", dtype=dtype):
        result = layer(batch)
    assert torch.equal(result, layer(batch))


@pytest.mark.parametrize("count", [1, 3])
def test_the_input_is_never_modified_whatever_its_strides(layer, batch, count):
    bracket = batch[:, :count].movedim(2, -1).contiguous().movedim(-1, 2)
    result = layer(bracket)
    assert_close(result, layer(batch[:, :count]))
    result.zero_()
    assert torch.equal(bracket, batch[:, :count])


def test_working_in_strips_changes_nothing(layer, batch, monkeypatch):
    expected = layer(batch.double())
    use_narrow_strips(monkeypatch)
    assert_close(layer(batch.double()), expected)


def test_the_gradient_is_that_of_the_result(layer, batch):
    torch.manual_seed(0)
    bracket = batch[0].double()
    direction, projection = torch.randn(2, *bracket.shape, dtype=torch.float64) / 10

    def projected(step):
        return (layer(bracket + step * direction) * projection).sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(projected, step, eps=1e-9)
    assert torch.equal(layer(bracket.clone().requires_grad_()), layer(bracket))


def test_given_transforms_get_a_gradient():
    bracket = BATCH[0, :2, :, :12, :14].double()
    transforms = torch.eye(3) + scene(1, 2, 3, 3, dtype=torch.float64)[0] / 500
    transforms[0, :2, 2] += 1.3

    def total(transforms):
        return ll.functional.align(bracket, transforms=transforms).square().sum()

    assert torch.autograd.gradcheck(total, transforms.requires_grad_(), eps=1e-9, rtol=1e-3)


def test_gradients_are_moderate_on_hard_brackets(layer, batch):
    flat = torch.tensor([[0, 0, 0], [0, 0.5, 1], [1, 1, 1], [1e-7, 0, 1e-7]]).view(4, 3, 1, 1, 1)
    brackets = torch.cat([flat.expand(4, *batch.shape[1:]), batch.round(), batch / 50])
    assert gradient(layer, brackets).abs().max() < 1e3


def test_func_transforms(layer, batch):
    brackets = batch.double()
    assert_close(torch.vmap(layer)(brackets), layer(brackets))
    tracked = brackets.clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(tracked).square().sum(), tracked)
    assert_close(torch.vmap(torch.func.grad(lambda x: layer(x).square().sum()))(brackets), expected)


def test_nothing_touches_the_host(layer):
    with FakeTensorMode(allow_non_fake_inputs=True):
        bracket = torch.empty(2, 3, 3, 19, 22, device="meta", requires_grad=True)
        with Recorder() as recorder:
            layer(bracket).sum().backward()
    assert bracket.grad.shape == bracket.shape
    assert recorder.devices == {"meta"}
    assert not recorder.faults
    traps = (*TRANSFERS, "mm", "bmm", "linalg", "kthvalue")
    assert not [name for name in recorder.names if name.startswith(traps)]


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_compiles_to_one_graph(layer, batch, backend):
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    for brackets in (batch, batch[..., 3:, 5:]):
        assert_close(compiled(brackets), layer(brackets), atol=1e-3, rtol=0)
    assert_close(gradient(compiled, batch), gradient(layer, batch), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("quiet_tracers")
def test_exports_with_a_dynamic_batch(layer, batch):
    shapes = [{0: torch.export.Dim("batch")}]
    program = torch.export.export(layer, (torch.zeros_like(batch),), dynamic_shapes=shapes)
    brackets = batch[[1, 0, 1]]
    assert_close(program.module()(brackets), layer(brackets), atol=0.01, rtol=0)


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("kind", [ll.Align, ll.BurstMerge])
def test_an_export_for_any_size_is_refused_with_the_reason(kind):
    shapes = [{3: torch.export.Dim("height", min=32), 4: torch.export.Dim("width", min=32)}]
    with pytest.raises(ValueError, match="built for one size"):
        torch.export.export(kind(), (torch.zeros(2, 2, 3, 48, 64),), dynamic_shapes=shapes)


@pytest.mark.parametrize(
    ("bracket", "settings", "error", "message"),
    [
        (BATCH[0, 0], {}, ValueError, "stack the exposures"),
        ([], {}, ValueError, "at least one"),
        ([BATCH[0, 0], BATCH[0, 1, :, 1:]], {}, ValueError, "one shape"),
        (BATCH.movedim(2, -1), {}, ValueError, "channels last"),
        (BATCH * 255, {}, ValueError, "divide by 255"),
        (BATCH * torch.nan, {}, ValueError, "NaN"),
        (BATCH.numpy(), {}, TypeError, "from_numpy"),
        (BATCH, {"reference": 3}, ValueError, "0 to 2"),
        (BATCH, {"reference": 1.0}, TypeError, "index"),
        (BATCH, {"reference": torch.ones(2)}, TypeError, "indices"),
        (BATCH, {"reference": torch.ones(3).long()}, ValueError, "one per bracket"),
    ],
)
def test_bad_input_is_explained(layer, bracket, settings, error, message):
    with pytest.raises(error, match=message):
        layer(bracket, **settings)


def test_bad_settings_of_align_are_explained():
    with pytest.raises(TypeError, match="as keywords"):
        ll.Align(transforms=ll.Align().estimate(BATCH))
    with pytest.raises(TypeError, match="cannot be learned"):
        ll.Align(tolerance=torch.ones(()))
    with pytest.raises(ValueError, match="N, 3, 3"):
        ll.Align(transforms=torch.eye(3))
    with pytest.raises(ValueError, match=r"shaped \(3, 3, 3\)"):
        ll.Align()(BATCH, transforms=torch.eye(3).expand(2, 3, 3))
