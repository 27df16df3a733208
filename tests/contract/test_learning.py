"""Settings are learned: directly, by a network, and across processes."""

import pickle
import sys

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import lowlight_torch as ll
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from tests.contract.subject import Subject
from tests.scenes import scene


def test_each_setting_is_recovered(method):
    """Image i starts with setting i wrong, so all are fitted at once and none masks another."""
    for estimated in {False, bool(method.estimated)}:
        known = {
            k: v for k, v in method.typical().items() if estimated or k not in method.estimated
        }
        known.pop("max_gain", None)  # A ceiling acts only where it hides other settings.
        wanted = [key for key in known if (key in method.estimated) == estimated]
        image = scene(1, 3, 16, 16) * 0.4
        if method.takes == "bracket":
            image[..., 6:9, 6:10] += torch.linspace(0.7, 0.88, 4)  # A lamp, for `highlights`.
        images = image.expand(len(wanted), -1, -1, -1)
        target, own = method(images, **known), torch.eye(len(wanted))
        factors = nn.Parameter(torch.full((len(wanted),), 1.1))
        optimiser = torch.optim.Rprop([factors], lr=0.03)
        for _ in range(25):
            learned = {k: known[k] * (1 + own[i] * (factors - 1)) for i, k in enumerate(wanted)}
            optimiser.zero_grad()
            (method(images, **known | learned) - target).square().sum().backward()
            optimiser.step()
        assert dict(zip(wanted, factors.tolist(), strict=True)) == pytest.approx(
            dict.fromkeys(wanted, 1), abs=0.01
        )


def test_a_parameter_in_a_module_is_trained(method):
    key, value = next(iter(method.typical().items()))
    arguments = method.arguments(scene(2, 3, 16, 16))
    target = method.module(**{key: value})(*arguments)
    module = method.module(**{key: nn.Parameter(torch.tensor(value * 1.2))})
    optimiser = torch.optim.Rprop(module.parameters(), lr=value / 20)
    for _ in range(20):
        optimiser.zero_grad()
        F.mse_loss(module(*arguments), target).backward()
        optimiser.step()
    assert getattr(module, key).item() == pytest.approx(value, rel=0.01)


def test_past_a_bound_only_the_gradient_that_leads_back_remains(method):
    image = scene(2, 3, 16, 16, dtype=torch.float64)
    for key, kind in method.ranges.items():
        for bound, outward in ((kind.low, -1), (kind.high, 1)):
            at, past = (
                torch.tensor(float(x), dtype=torch.float64, requires_grad=True)
                for x in (bound, bound + outward / 100)
            )
            (slope,) = torch.autograd.grad(method(image, **{key: at}).square().sum(), at)
            for sign in (1, -1):
                loss = sign * method(image, **{key: past}).square().sum()
                leads_back = sign * slope * outward > 0
                assert_close(torch.autograd.grad(loss, past)[0], sign * slope * leads_back)


@pytest.mark.parametrize(
    ("module", "key", "start"),
    [
        (ll.AutoEnhance, "gain", 1.0),
        (ll.BIMEF, "ratio", 1.0),
        (ll.BIMEF, "mu", 0.0),
        (ll.Brightening, "gain", 1.6),
        (ll.VirtualExposure, "exposure", 0.0),
        (ll.IlluminationFusion, "strength", 0.0),
    ],
)
def test_a_parameter_comes_back_from_past_its_bound(module, key, start):
    dark = scene(1, 3, 16, 16) / 4
    layer = module(**{key: nn.Parameter(torch.tensor(start))})
    optimiser, values = torch.optim.Adam(layer.parameters(), 0.02), []
    for target in [dark * 0.5] * 2 + [dark * 0 + 0.9] * 15:
        optimiser.zero_grad()
        F.mse_loss(layer(dark), target).backward()
        optimiser.step()
        values.append(getattr(layer, key).item())
    assert values[0] < start < values[-1] - 0.1


def test_reset_parameters_restores_the_starting_values(method):
    first = next(iter(settings := method.per_image(2)))
    layer = method.module(**settings | {first: nn.Parameter(settings[first].clone())})
    expected = {key: value.clone() for key, value in settings.items()}
    for twin in (layer, pickle.loads(pickle.dumps(layer))):
        twin.to("meta").to_empty(device="cpu").reset_parameters()
        assert_close(dict(twin.state_dict()), expected)


def test_a_layer_that_was_built_on_the_meta_device_resets_to_the_defaults(method):
    with torch.device("meta"):
        layer = method.module(**{key: nn.Parameter(torch.ones(1)) for key in method.ranges})
    layer.to_empty(device="cpu").reset_parameters()
    for key, kind in method.ranges.items():
        value, default = getattr(layer, key).item(), method.defaults[key]
        assert kind.low <= value <= kind.high
        assert default is None or value == pytest.approx(default)


def test_a_parameter_of_shape_one_learns_as_a_scalar_does(method):
    """FSDP shards no scalars."""
    sharded = method.learned()
    scalars = method.module(
        **{k: nn.Parameter(x[0].detach()) for k, x in sharded.named_parameters()}
    )
    for image in (scene(3, 16, 16), scene(2, 2, 3, 16, 16)):
        gradients = [
            torch.autograd.grad(layer(*method.arguments(image)).sum(), list(layer.parameters()))
            for layer in (sharded, scalars)
        ]
        assert_close(torch.cat(gradients[0]), torch.stack(gradients[1]))


def test_a_network_predicts_a_setting_for_each_image():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))
    optimiser = torch.optim.Adam(network.parameters(), lr=0.03)

    def predicted(images):
        return 3 + network(10 * images.mean((1, 2, 3))[:, None] - 2)[:, 0]

    def wanted(images):
        return 5 - 12 * images.mean((1, 2, 3))

    for seed in range(80):
        images = scene(8, 3, 8, 8, seed=seed)
        results = (ll.functional.brightening(images, gain=f(images)) for f in (predicted, wanted))
        optimiser.zero_grad()
        F.mse_loss(*results).backward()
        optimiser.step()
    unseen = scene(16, 3, 8, 8, seed=999)
    assert (predicted(unseen) - wanted(unseen)).abs().mean() < wanted(unseen).std() / 5


class Ensemble(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList()
        for method in map(Subject, SINGLE_IMAGE_METHODS):
            self.layers.append(method.learned().double())

    def forward(self, images):
        return sum(layer(images).square().mean() for layer in self.layers)


def gradients_of(model, images):
    model(images).backward()
    return torch.cat([parameter.grad for parameter in model.parameters()])


def train_one_rank(rank, images, folder):
    dist.init_process_group(
        "gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2
    )
    model = nn.parallel.DistributedDataParallel(Ensemble())
    torch.save(gradients_of(model, images.chunk(2)[rank]), folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_processes_get_the_gradients_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    images = scene(4, 3, 16, 16, dtype=torch.float64)
    torch.multiprocessing.spawn(train_one_rank, (images, tmp_path), nprocs=2)
    expected = gradients_of(Ensemble(), images)
    for rank in range(2):
        assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)
