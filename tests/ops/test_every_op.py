"""What holds for all of `ll.ops`: half types, overshoot, exporters and tracers."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from lowlight_torch import ops
from tests.contract.frames import hard_frames
from tests.exporting import EXPORTERS, traced
from tests.scenes import scene


def bracket(x):
    return torch.stack([x, x * x], -4)


def system(x):
    return x, *ops.illumination_links(x)


def half_of(x):
    return x[..., ::2, ::2]


CALLS = {
    "blend": lambda x: ops.blend(bracket(x), bracket(x[..., :1, :, :])),
    "box_filter": lambda x: ops.box_filter(x, 15),
    "camera_response": lambda x: ops.camera_response(x, 4.0),
    "closing": lambda x: ops.closing(x, 3),
    "collapse_pyramid": lambda x: ops.collapse_pyramid([x, half_of(x)]),
    "gaussian_pyramid": lambda x: ops.gaussian_pyramid(x)[-1],
    "golden_section_search": lambda x: ops.golden_section_search(
        lambda y: (y - x).abs(), torch.zeros_like(x), 1.0
    ),
    "gradient_guided_filter": lambda x: ops.gradient_guided_filter(x, x),
    "guided_filter": lambda x: ops.guided_filter(x, x, 4, 1e-8),
    "illumination_links": lambda x: ops.illumination_links(x)[0] / 1000,
    "illumination_residual": lambda x: ops.illumination_residual(x * 0, *system(x)),
    "laplacian_pyramid": lambda x: ops.laplacian_pyramid(x)[1],
    "match_histogram": lambda x: ops.match_histogram(x, x.flip(-3)),
    "normalize_weights": lambda x: ops.normalize_weights(bracket(x[..., :1, :, :])),
    "power": lambda x: ops.power(x, 0.3),
    "pyramid_up": lambda x: ops.pyramid_up(half_of(x), x.shape[-2:]),
    "resize": lambda x: ops.resize(x, (20, 90)),
    "rgb_to_yuv": lambda x: ops.rgb_to_yuv(x, full_range=False)[1],
    "secant_descent": lambda x: ops.secant_descent(lambda y: y - x, torch.zeros_like(x), 0, 1, 20),
    "solve_illumination": lambda x: ops.solve_illumination(*system(x)),
    "yuv_to_rgb": lambda x: ops.yuv_to_rgb(
        x[..., :1, :, :], half_of(x[..., 1:, :, :]), full_range=False
    ),
}
CALLS = {name: CALLS.get(name, getattr(ops, name)) for name in ops.__all__ if name != "full_depth"}
SEARCHES = ("golden_section_search", "secant_descent")
FOR_COLOUR = ("contrast", "denoise", "estimate_noise", "luma", "mertens_weight", "rgb_to_yuv")
FOR_COLOUR += ("saliency", "saturation")


def frames():
    return torch.stack(list(hard_frames().values()))


class Call(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def forward(self, x):
        return CALLS[self.name](x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", CALLS)
def test_half_types_give_the_rounded_result_of_float32(name, dtype):
    x = frames().to(dtype)
    result, expected = CALLS[name](x), CALLS[name](x.float())
    assert result.dtype == dtype
    assert result.isfinite().all()
    assert (result.float() - expected).abs().mean() < torch.finfo(dtype).eps
    with torch.autocast("cpu", dtype=dtype):
        assert torch.equal(CALLS[name](x.float()), expected)


@pytest.mark.parametrize("name", CALLS)
def test_overshoot_stays_small(name):
    """The sRGB curve is steep at black, and goes on as steeply below it."""
    generator = torch.Generator().manual_seed(0)
    x = frames() + 0.06 * (torch.rand(frames().shape, generator=generator) - 0.5)
    result, inside = CALLS[name](x), CALLS[name](x.clamp(0, 1))
    margin = 0.4 if name == "linear_to_srgb" else 0.15
    assert min(inside.min(), 0) - margin < result.min() <= result.max() < inside.max() + margin


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("name", [name for name in CALLS if name != "yuv_to_rgb"])
def test_other_channels_work_or_are_explained(name, channels):
    x = scene(2, channels, 12, 14)
    if name in FOR_COLOUR:
        with pytest.raises(ValueError, match="C = 3 or 1"):
            CALLS[name](x)
    else:
        assert CALLS[name](x).isfinite().all()


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("name", [name for name in CALLS if name not in SEARCHES])
def test_tracers_are_right_or_raise(name):
    module, x = Call(name), scene(1, 3, 11, 14)
    other = scene(1, 3, 11, 14, seed=1)
    trace = traced(module, (x,))
    assert_close(trace(other), module(other), atol=1e-3, rtol=0)
    with pytest.raises(RuntimeError, match="sum exactly to"):
        trace(scene(1, 3, 40, 50))


def test_fx_keeps_an_op_as_a_leaf():
    graph = torch.fx.symbolic_trace(Call("guided_filter"))
    assert [n.target for n in graph.graph.nodes if n.op == "call_function"] == [ops.guided_filter]


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("name", ["blend", "clahe", "denoise", "solve_illumination"])
def test_a_compiled_caller_gets_one_graph(name):
    x = scene(2, 3, 11, 14).requires_grad_()
    compiled = torch.compile(CALLS[name], fullgraph=True, backend="aot_eager")
    results = compiled(x), CALLS[name](x)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(y.square().sum(), x) for y in results), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("exporter", ["onnx", "onnx-torchscript"])
@pytest.mark.parametrize("name", CALLS)
def test_onnx_meets_the_hard_frames(name, exporter):
    module, x = Call(name).eval(), frames()
    # An exported solver cannot stop by itself, and takes the count that the manual gives.
    eager = partial(CALLS[name], iterations=6) if name == "estimate_illumination" else module
    error = (EXPORTERS[exporter](module, (torch.rand_like(x),))(x) - eager(x)).abs()
    assert error.flatten(1).mean(1).max() < 1e-3
