"""Whatever the kernels cannot serve goes through the definitions, and is right."""

import os
import subprocess
import sys

import pytest
import torch
from functorch.compile import make_boxed_func
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch import ops
from tests.contract.subject import Subject, every_method, gradient, relative_error
from tests.kernels.cases import solved
from tests.kernels.test_methods import BRIEF, defined
from tests.scenes import scene

pytestmark = [
    pytest.mark.usefixtures("quiet_tracers"),
    pytest.mark.filterwarnings("ignore:`torch.jit.script` is:"),
]

# One call for each way in which a kernel has a gradient, and one that has none.
WAYS = {
    "linear": lambda x: ops.box_filter(x, 1).square(),
    "backward": lambda x: ops.blend(x.unsqueeze(-3), x.unsqueeze(-3).square()),
    "implicit": lambda x: solved(x[..., 0, :, :], 30 if x.dtype == torch.float64 else 4),
    "formula": lambda x: ops.power(x, 0.4),
}


@pytest.fixture(params=WAYS)
def call(request):
    return WAYS[request.param]


@pytest.fixture
def image(device):
    return scene(1, 3, 2, 2).to(device)


def direction(image):
    return scene(*image.shape, seed=1).to(image) - 0.2


def slope_along(function, image):
    """By finite differences in float64."""
    x, step = image.cpu().double(), 1e-5 * direction(image).cpu().double()
    return (function(x + step) - function(x - step)) / 2e-5


def test_float64_and_the_off_switch_take_no_kernel(call, image, used):
    expected = call(image.double())
    assert_close(defined(call, image), expected.float(), atol=1e-5, rtol=1e-4)
    assert used == []
    assert_close(call(image), expected.float(), atol=1e-5, rtol=1e-4)
    assert used != []


def test_another_device_takes_no_kernel(interpreter, used):
    assert ll.Brightening()(torch.empty(2, 3, 9, 9, device="meta")).is_meta
    assert used == []


def test_a_misspelt_mode_is_refused(monkeypatch):
    monkeypatch.setenv("LOWLIGHT_KERNELS", "of")
    with pytest.raises(ValueError, match="must be off, interpret or unset, got 'of'"):
        ll.BIMEF()(scene(3, 8, 8))


def test_forward_mode(call, image):
    expected = slope_along(call, image)
    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(call(forward_ad.make_dual(image, direction(image)))).tangent
    for tangent in (dual, torch.func.jvp(call, (image,), (direction(image),))[1]):
        assert relative_error(tangent.cpu(), expected) < 1e-3


def test_second_derivatives(call, image):
    def loss_gradient(x):
        x = x if x.requires_grad else x.clone().requires_grad_()
        return torch.autograd.grad(call(x).square().sum(), x, create_graph=True)[0]

    x = image.clone().requires_grad_()
    (found,) = torch.autograd.grad(loss_gradient(x), x, direction(image))
    assert relative_error(found.cpu(), slope_along(loss_gradient, image)) < 2e-3


def test_func_transforms(call, image):
    def loss(x):
        return call(x).square().sum()

    images, x = torch.stack([image, image / 2]), image.cpu().double().requires_grad_()
    assert_close(
        torch.vmap(call)(images)[1], call(image.double() / 2).float(), atol=1e-5, rtol=1e-4
    )
    found = torch.vmap(torch.func.grad(loss))(images)[0]
    assert relative_error(found.cpu(), torch.autograd.grad(loss(x), x)[0]) < 1e-3


@pytest.mark.parametrize("name", ["linear", "backward"])
def test_batched_gradients(name, image):
    found = torch.autograd.functional.jacobian(WAYS[name], image, vectorize=True)
    expected = torch.autograd.functional.jacobian(WAYS[name], image.cpu().double())
    assert relative_error(found.cpu(), expected) < 1e-4


def test_exports_and_traces_hold_the_definitions(image, used):
    layer, other = ll.Brightening(validate_args=False), image / 2
    graphs = [torch.export.export(layer, (image,), strict=x).module() for x in (False, True)]
    graphs.append(make_fx(layer)(image))
    for graph in graphs:
        assert_close(graph(other), layer(other.double()).float(), atol=1e-4, rtol=0)
    assert used == []


PROGRAM = """
import sys, warnings
{before}
import torch, lowlight_torch as ll
x = torch.rand(2, 3, 9, 8, requires_grad=True)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for _ in range(2):
        (y := ll.Brightening()(x)).sum().backward()
assert (y - ll.Brightening()(x.double())).abs().max() < 1e-4 and x.grad.any()
print([str(warning.message) for warning in caught], bool(sys.modules.get("triton")))
"""


def printed(before, mode):
    """Without its interpreter, Triton cannot launch on CPU tensors."""
    environment = {**os.environ, "TRITON_INTERPRET": "0", "LOWLIGHT_KERNELS": mode}
    command = [sys.executable, "-c", PROGRAM.format(before=before)]
    return subprocess.check_output(command, env=environment, text=True)


def test_a_cpu_imports_no_triton():
    assert printed("", "") == "[] False\n"


def test_a_missing_triton_passes_in_silence():
    assert printed("sys.modules['triton'] = None", "interpret") == "[] False\n"


def test_a_triton_that_cannot_launch_warns_once(interpreter):
    assert printed("", "interpret").count("without its kernels") == 1


def compiled_with_graphs(function, **options):
    graphs = []
    backend = aot_autograd(fw_compiler=lambda x, _: graphs.append(x.code) or make_boxed_func(x))
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True, **options), graphs


@pytest.mark.parametrize("name", every_method("bimef", "mertens_fusion"))
def test_at_a_fixed_size_the_graphs_hold_plain_operators_around_the_kernels(name, device):
    method, image = Subject(name), scene(2, 3, 4, 6).to(device)
    layer = method.module(**BRIEF.get(name, {}))
    compiled, graphs = compiled_with_graphs(layer, dynamic=False)
    found, expected = (
        gradient(lambda x, f=f: f(*method.arguments(x)), image) for f in (compiled, layer)
    )
    assert relative_error(found, expected) < 1e-4
    assert len(graphs) == 2
    for code in graphs:
        assert "lowlight_torch.kernel" in code
        assert "aten.mul" in code
        assert "lowlight_torch.call" not in code
        assert "convolution" not in code


def test_at_dynamic_sizes_one_operator_runs_the_kernels(device, used):
    compiled, graphs = compiled_with_graphs(ll.MertensFusion(), dynamic=True)
    for size in ((4, 6), (9, 5)):
        bracket = scene(2, 2, 3, *size).to(device)
        used.clear()
        found = compiled(bracket)
        assert {"blend.blend", "pixels.run"} <= set(used)
        assert torch.equal(found, ll.MertensFusion()(bracket))
    assert len(graphs) == 1


def test_a_compiled_op_takes_its_kernel_at_any_size(device):
    class Model(nn.Module):
        def forward(self, x):
            return ops.box_filter(ops.pyramid_down(x), 1)

    compiled, graphs = compiled_with_graphs(Model(), dynamic=True)
    for size in ((6, 8), (11, 7)):
        x = scene(2, 3, *size).to(device)
        assert_close(gradient(compiled, x), gradient(Model(), x))
    assert [code.count("lowlight_torch.kernel") for code in graphs] == [2, 2]


@pytest.mark.smoke
def test_a_compiled_solve_has_a_gradient_beside_links_that_have_none(device):
    def solve(x):
        return ops.solve_illumination(x, x[..., 1:].detach() * 9, x[..., 1:, :].detach() * 9, 2)

    image = scene(1, 2, 3).to(device)
    assert_close(gradient(compiled_with_graphs(solve)[0], image), gradient(solve, image))
