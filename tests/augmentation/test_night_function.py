"""`ll.functional.night`, and `generator=` in the functions and the transforms."""

import inspect
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

import lowlight_torch as ll
from lowlight_torch.functional import darken, night
from tests.augmentation.test_draws import NAMES, OnePhoto, copies, distinct
from tests.contract.frames import hard_frames
from tests.devices import Recorder
from tests.scenes import photo, scene

FIXED = {"stops": 1.5, "warmth": 0.4, "lamps": 0.5, "blur": 1.2, "denoising": 0.3}
FIXED |= {"saturation": 0.8, "contrast": 1.3, "crush": 0.03}
SMOOTH = FIXED | {"unevenness": 0.5, "cast": 0.2, "red_cast": 0.1, "blue_cast": -0.2}
SMOOTH |= {"electrons": 3000.0}


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def tensors(settings, **options):
    return {name: torch.tensor(value, **options) for name, value in settings.items()}


def test_it_takes_every_setting_of_the_transform():
    names = inspect.signature(ll.transforms.RandomNight).parameters.keys() - {"p"}
    assert names <= inspect.signature(night).parameters.keys()


@pytest.mark.parametrize("quality", [None, 60.0])
def test_numbers_tensors_and_the_transform_agree(quality):
    image, settings = photo("coffee", 8), FIXED | ({"quality": quality} if quality else {})
    plain = {"electrons": None, "quality": None}
    expected = ll.transforms.RandomNight(**plain | settings, unevenness=0, p=1)(image)
    for given in (settings, tensors(settings)):
        assert (night(image, **plain | given) - expected).abs().mean() < 1e-5


def test_each_image_has_its_own_settings():
    images, noise = scene(2, 2, 3, 20, 18), torch.randn(2, 2, 3, 20, 18, generator=seeded())
    factors = torch.tensor([[0.4, 0.6], [0.8, 1.0]])
    settings = {name: x * factors for name, x in (FIXED | {"quality": 80}).items()}
    together = night(images, noise_sample=noise, **settings)
    own = {name: x[1, 0].item() for name, x in settings.items()}
    assert_close(together[1, 0], night(images[1, 0], noise_sample=noise[1, 0], **own))


def test_max_blur_is_a_ceiling():
    run = partial(night, scene(3, 20, 18), electrons=None, quality=None)
    assert_close(run(blur=torch.tensor(5.0), max_blur=1), run(blur=1))


def test_gradients_of_the_image_and_every_smooth_setting_are_exact():
    settings = tensors(SMOOTH, dtype=torch.float64, requires_grad=True)
    image = (0.3 + scene(2, 3, 6, 7, dtype=torch.float64)).requires_grad_()
    shading = torch.rand(2, 2, dtype=torch.float64, generator=seeded()).requires_grad_()

    def run(image, shading, *values):
        given = dict(zip(settings, values, strict=True))
        return night(image, shading=shading, quality=None, generator=seeded(), **given)

    inputs = image, shading, *settings.values()
    assert all(x.abs().sum() > 0 for x in torch.autograd.grad(run(*inputs).sum(), inputs))
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_a_higher_quality_is_known_to_lose_less():
    run = partial(night, photo("coffee", 4), stops=1, electrons=None)
    quality = torch.tensor(40.0, requires_grad=True)
    (run(quality=quality) - run(quality=None)).square().mean().backward()
    assert quality.grad < 0


def test_settings_can_be_learned_through_the_compression():
    run = partial(night, photo("coffee", 12), electrons=None)
    target = run(stops=2, warmth=0.6)
    stops, warmth = nn.Parameter(torch.tensor(3.0)), nn.Parameter(torch.tensor(0.0))
    optimizer = torch.optim.Adam([stops, warmth], lr=0.1, betas=(0.5, 0.9))
    for _ in range(40):
        optimizer.zero_grad()
        (run(stops=stops, warmth=warmth) - target).square().mean().backward()
        optimizer.step()
    assert [stops.item(), warmth.item()] == pytest.approx([2, 0.6], abs=0.1)


@pytest.mark.parametrize("settings", [SMOOTH, dict.fromkeys(SMOOTH, 0.0)], ids=["usual", "zeros"])
def test_hard_frames_give_every_setting_a_finite_gradient(settings):
    frames = torch.stack(list(hard_frames().values()))
    settings = tensors(settings | {"quality": 50.0}, requires_grad=True)
    result = night(frames, max_blur=1.5, generator=seeded(), **settings)
    assert all(x.isfinite() for x in torch.autograd.grad(result.mean(), [*settings.values()]))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16], ids=str)
@pytest.mark.parametrize("shape", [(1, 5, 7), (0, 3, 5, 7), (2, 1, 3, 1, 1)])
def test_shape_and_type_are_kept(shape, dtype):
    result = night(torch.ones(shape, dtype=dtype), **SMOOTH)
    assert (result.shape, result.dtype) == (shape, dtype)


def test_it_neither_fails_nor_waits_on_a_device():
    settings = tensors(SMOOTH | {"quality": 50.0}, device="meta")
    images = torch.empty(2, 3, 9, 7, device="meta", requires_grad=True)
    with Recorder() as recorder:
        night(images, **{k: x.requires_grad_() for k, x in settings.items()}).sum().backward()
    assert recorder.faults == set()


def test_vmap_gives_each_image_its_gradient():
    def loss(stops, image):
        return night(image, stops=stops, electrons=None).sum()

    images, stops = scene(2, 3, 9, 7), torch.tensor([1.0, 2.0], requires_grad=True)
    (expected,) = torch.autograd.grad(loss(stops, images), stops)
    assert_close(torch.func.vmap(torch.func.grad(loss))(stops.detach(), images), expected)


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_it_compiles_whole(backend):
    torch.compiler.reset()
    image, noise = scene(2, 3, 20, 32).requires_grad_(), torch.randn(20, 32, generator=seeded())
    settings = tensors(FIXED | {"quality": 70.0}, requires_grad=True)

    def outcome(function):
        result = function(image, noise_sample=noise, max_blur=1.2, **settings)
        return result, torch.autograd.grad(result.mean(), [image, *settings.values()])

    compiled = torch.compile(night, fullgraph=True, backend=backend)
    (result, gradients), (expected, eager_gradients) = outcome(compiled), outcome(night)
    assert (result - expected).abs().mean() < 1e-4
    assert_close(gradients, eager_gradients, atol=1e-5, rtol=0.01)


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize(
    "function", [darken, pytest.param(partial(night, cast=0.5), marks=pytest.mark.slow)]
)
def test_it_draws_when_compiled_for_any_size(function):
    torch.compiler.reset()
    compiled, results = torch.compile(function, fullgraph=True, dynamic=True, backend="eager"), []
    for run in (function, compiled):
        torch.manual_seed(0)
        results.append(run(torch.full((2, 3, 20, 33), 0.5)))
    assert (results[0] - results[1]).abs().mean() < 1e-4


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"quality": 0}, ValueError, "quality must lie in"),
        ({"stops": (1, 5)}, TypeError, "stops must be a number or a tensor"),
        ({"blur": torch.ones(3)}, ValueError, "one per image"),
        ({"max_blur": torch.ones(())}, TypeError, "max_blur must be a number"),
        ({"generator": 0}, TypeError, "manual_seed"),
    ],
)
def test_bad_settings_are_refused(settings, error, message):
    with pytest.raises(error, match=message):
        night(scene(2, 3, 4, 4), **settings)


def transform(name, images, generator):
    return getattr(ll.transforms, name)(p=0.8, generator=generator)(images)


@pytest.mark.parametrize(
    "run",
    [darken, partial(night, **SMOOTH), *(partial(transform, name) for name in NAMES)],
    ids=["darken", "night", *NAMES],
)
def test_a_generator_takes_the_place_of_the_global_one(run):
    torch.manual_seed(3)
    expected, state = run(copies(6), generator=None), torch.get_rng_state()
    generator = seeded(3)
    assert torch.equal(run(copies(6), generator=generator), expected)
    assert not torch.equal(run(copies(6), generator=generator), expected)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_pickled_transform_carries_on_its_generator():
    augment = ll.transforms.RandomNight(p=1, generator=seeded())
    augment(copies(1))
    assert torch.equal(pickle.loads(pickle.dumps(augment))(copies(1)), augment(copies(1)))


@pytest.mark.gpu
def test_a_generator_on_the_cpu_serves_images_on_cuda():
    images = scene(4, 3, 20, 18).cuda()
    assert torch.equal(*(transform("RandomNight", images, seeded()) for _ in range(2)))


class SeededByIndex(OnePhoto):
    def __getitem__(self, index):
        self.augment.generator.manual_seed(index)
        return super().__getitem__(index)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_workers_do_not_repeat_a_generator_unless_they_seed_it():
    def two_epochs(dataset, workers=2):
        loader = DataLoader(dataset, num_workers=workers, generator=seeded())
        return torch.cat([*loader, *loader])

    dataset = OnePhoto(ll.transforms.RandomNight(p=1, generator=seeded()))
    assert distinct(two_epochs(dataset)) == 8
    assert torch.equal(two_epochs(dataset), two_epochs(dataset))
    dataset = SeededByIndex(ll.transforms.RandomNight(p=1, generator=torch.Generator()))
    assert_close(two_epochs(dataset), two_epochs(dataset, workers=0))
