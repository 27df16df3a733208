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
from tests.scenes import photo, scene, underexposed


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


@pytest.mark.parametrize(
    ("key", "wanted"), [("denoise", 0.8), ("noise", 0.01), ("floor", 0.03), ("shadows", 0.8)]
)
def test_a_setting_is_learned_from_zero(key, wanted):
    image = underexposed(photo("astronaut", 12), 3)
    target = ll.AutoEnhance(**{key: wanted})(image)
    layer = ll.AutoEnhance(**{key: 0.0}).learn(key)
    optimiser = torch.optim.Rprop(layer.parameters(), lr=wanted / 10)
    for _ in range(20):
        optimiser.zero_grad()
        F.mse_loss(layer(image), target).backward()
        optimiser.step()
    assert getattr(layer, key).item() == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize("key", ["denoise", "noise", "floor", "shadows"])
def test_the_gradient_at_zero_is_the_results_slope(key):
    image, zero = scene(3, 24, 25, dtype=torch.float64) / 8, torch.zeros((), dtype=torch.float64)

    def loss(value):
        return ll.functional.auto_enhance(image, blocking=0.0, **{key: value}).square().sum()

    slope = (loss(1e-9) - loss(0.0)) / 1e-9
    assert slope.abs() > 1e-3
    assert_close(torch.func.grad(loss)(zero), slope, atol=0, rtol=1e-3)


@pytest.mark.parametrize(
    ("starts", "advice"),
    [
        ({"max_gain": 256.0}, "max_gain would get no gradient.*such as at 4"),
        ({"max_gain": 1000.0}, "such as at 4"),
        ({"cast_red": 1.0}, "acts through white_balance"),
        ({"cast_blue": 0.8}, "acts through white_balance"),
        ({"cast_red": 1.0, "cast_blue": 1.0, "white_balance": 0.0}, "such as at 0.5"),
    ],
)
def test_a_start_that_has_no_gradient_is_refused(starts, advice):
    parameters = {key: nn.Parameter(torch.tensor(value)) for key, value in starts.items()}
    with pytest.raises(ValueError, match=advice):
        ll.AutoEnhance(**parameters)
    with pytest.raises(ValueError, match="would get no gradient"):
        setattr(ll.AutoEnhance(), *next(iter(parameters.items())))
    ll.AutoEnhance(**{key: x.detach() for key, x in parameters.items()})


def test_learn_starts_every_setting_where_it_has_a_gradient(method):
    images = torch.stack([underexposed(photo("astronaut", 16), stops) for stops in (0, 3, 5)])
    for key in method.ranges:
        given = {"white_balance": 1.0} if key.startswith("cast_") else {}
        layer = method.module(**given)
        assert layer.learn(key) is layer
        assert [name for name, _ in layer.named_parameters()] == [key]
        start, default = getattr(layer, key).item(), method.defaults[key]
        assert default is None or key == "max_gain" or start == pytest.approx(default)
        assert layer.ranges[key][0] <= start <= layer.ranges[key][1]
        layer(*method.arguments(images)).square().sum().backward()
        assert getattr(layer, key).grad != 0, key


def test_learn_keeps_present_values_and_parameters():
    given, mu = torch.tensor([2, 3]), nn.Parameter(torch.tensor(0.3), requires_grad=False)
    layer = ll.BIMEF(ratio=given, mu=mu, strength=0.75).learn("ratio", "mu", "strength")
    assert layer.mu is mu
    assert all(x.requires_grad for x in layer.parameters())
    assert (layer.ratio.tolist(), layer.strength.tolist()) == ([2, 3], [0.75])
    assert not list(layer.buffers())
    layer.load_state_dict({"ratio": given, "mu": mu, "strength": torch.tensor(0.5)})
    assert layer.strength.tolist() == [0.5]
    assert ll.BIMEF(ratio=given).to("meta").learn("mu").mu.is_meta


def test_what_learn_started_on_the_meta_device_can_be_reset():
    names = ("brightness", "gain", "max_gain", "white_balance", "cast_red", "cast_blue")
    with torch.device("meta"):
        layer = ll.AutoEnhance(brightness=0.25).learn(*names)
    layer.to_empty(device="cpu").reset_parameters()
    assert [getattr(layer, name).item() for name in names] == [0.25, 4, 4, 0.5, 1, 1]


@pytest.mark.parametrize("names", [(), ("iterations",), ("mu", "gamma"), (["mu"],)])
def test_learn_names_the_settings_that_it_takes(names):
    with pytest.raises(ValueError, match=r"\(ratio, mu, smoothness, strength\)"):
        (layer := ll.BIMEF()).learn(*names)
    assert not layer.state_dict()


def test_ranges_are_those_that_are_enforced(method):
    ranges = method.module().ranges
    assert list(ranges) == list(method.ranges)
    for key, (low, high) in ranges.items():
        method.module(**{key: low}), method.module(**{key: high})
        for outside in (low - 1e-6, high + 1e-6):
            with pytest.raises(ValueError, match="must lie in"):
                method.module(**{key: outside})
    assert ll.Align().ranges == {}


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
