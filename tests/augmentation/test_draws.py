"""What the random augmentations promise in both frameworks."""

import copy
import inspect
import pickle

import pytest
import torch
from kornia.color import rgb_to_linear_rgb
from torch import nn
from torch.utils.data import DataLoader, Dataset

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from tests.scenes import scene

NAMES = ["RandomLowLight", "RandomNight", "RandomEnhance"]


@pytest.fixture(params=["transforms", "augmentation"])
def framework(request):
    return getattr(ll, request.param)


@pytest.fixture(params=NAMES)
def build(request, framework):
    return getattr(framework, request.param)


def copies(count):
    return scene(1, 3, 12, 16).repeat(count, 1, 1, 1)


def distinct(images):
    return len(images.flatten(1).unique(dim=0))


class Paint(nn.Module):
    """Fills the red channel with its mark and the green with the strength."""

    def __init__(self, mark):
        super().__init__()
        self.mark, self.batch_sizes = mark, []

    def forward(self, images, strength):
        self.batch_sizes.append(len(images))
        images = images.clone()
        images[:, 0], images[:, 1] = self.mark, strength.view(-1, 1, 1)
        return images


@pytest.mark.parametrize("name", NAMES)
def test_the_frameworks_take_the_same_arguments(name):
    torchvision, kornia, albumentations = (
        dict(inspect.signature(getattr(module, name)).parameters)
        for module in (ll.transforms, ll.augmentation, ll.albumentations)
    )
    del torchvision["generator"], albumentations["channel_order"]
    del kornia["same_on_batch"], kornia["keepdim"]
    assert torchvision == kornia
    assert [(p.name, p.kind, p.default) for p in albumentations.values()] == [
        (p.name, p.kind, p.default) for p in kornia.values()
    ]


def test_draws_repeat_under_a_seed_and_differ_otherwise(build):
    augment, images = build(p=1), copies(6)
    torch.manual_seed(0)
    first, second = augment(images), augment(images)
    torch.manual_seed(0)
    assert torch.equal(augment(images), first)
    assert distinct(torch.cat([first, second])) == 12
    assert torch.equal(images, copies(6))


@pytest.mark.parametrize(("settings", "share"), [({}, 0.5), ({"p": 0.2}, 0.2), ({"p": 0}, 0)])
def test_p_is_the_share_of_images_that_change(build, settings, share):
    torch.manual_seed(0)
    images = scene(200, 3, 6, 6)
    changed = (build(**settings)(images) != images).flatten(1).any(1)
    assert changed.float().mean() == pytest.approx(share, rel=0.3)


def test_skipped_images_get_the_identity_gradient_and_the_rest_a_finite_one(build):
    torch.manual_seed(0)
    images = scene(24, 3, 12, 16)
    images[..., :4, :] = 0
    result = build()(images.requires_grad_())
    result.sum().backward()
    skipped = (result == images).flatten(1).all(1)
    assert 0 < skipped.sum() < 24
    assert (images.grad[skipped] == 1).all()
    assert images.grad.isfinite().all()
    assert (images.grad[~skipped].flatten(1).std(1) > 0).all()


def test_darkening_is_drawn_from_the_given_ranges(framework):
    torch.manual_seed(0)
    white = torch.ones(300, 3, 3, 3)

    def stops_lost(**settings):
        darken = framework.RandomLowLight(electrons=None, p=1, **settings)
        return -rgb_to_linear_rgb(darken(white)).log2()

    def ends(values):
        return pytest.approx([values.min().item(), values.max().item()], abs=0.06)

    assert ends(stops_lost(stops=(2, 4), unevenness=0, cast=0)) == [2, 4]
    red, green, blue = stops_lost(stops=3, unevenness=0, cast=1).unbind(1)
    assert [ends(red), ends(green), ends(blue)] == [[2, 4], [3, 3], [2, 4]]
    uneven = stops_lost(stops=3, unevenness=1, cast=0)
    assert ends(uneven) == [2, 4]
    assert uneven.std((2, 3)).min() > 0.1


def test_noise_and_rounding_follow_their_settings(framework):
    torch.manual_seed(0)
    white, plain = torch.ones(2, 3, 100, 100), {"stops": 2, "unevenness": 0, "cast": 0, "p": 1}
    dark = framework.RandomLowLight(electrons=1600, read_noise=15, **plain)(white)
    electrons = rgb_to_linear_rgb(dark) * 1600
    assert electrons.std() == pytest.approx((400 + 15**2) ** 0.5, rel=0.02)
    assert torch.corrcoef(electrons.flatten(1))[0, 1].abs() < 0.03
    levels = framework.RandomLowLight(bits=4, p=1)(white) * 15
    torch.testing.assert_close(levels, levels.round())


def test_each_method_runs_once_on_just_the_images_that_drew_it(framework):
    torch.manual_seed(0)
    methods, images = [Paint(2.0), Paint(3.0)], scene(200, 3, 2, 2)
    result = framework.RandomEnhance(methods, strength=(0.2, 0.6))(images)
    marks, strengths = result[:, 0, 0, 0], result[:, 1, 0, 0]
    for method in methods:
        assert method.batch_sizes == [(marks == method.mark).sum()]
        assert 30 < method.batch_sizes[0] < 70
    assert [end.item() for end in strengths[marks > 1].aminmax()] == pytest.approx(
        [0.2, 0.6], abs=0.02
    )
    assert torch.equal(result[:, 2], images[:, 2])


def test_the_same_six_methods_are_drawn_by_default_in_every_release(framework):
    names = "auto_enhance bimef illumination_fusion virtual_exposure brightening oagc"
    torch.manual_seed(0)
    images = scene(48, 3, 12, 16)
    result = framework.RandomEnhance(strength=0.7, p=1)(images)
    each = torch.stack([METHODS[n].load()(strength=0.7)(images) for n in names.split()])
    error, nearest = (each - result).abs().flatten(2).amax(2).min(0)
    assert error.max() < 1e-3
    assert len(nearest.unique()) == 6


def test_a_given_module_is_trained_and_moved(framework):
    mu = nn.Parameter(torch.tensor(0.5))
    augment = framework.RandomEnhance([ll.BIMEF(mu=mu)], p=1)
    augment(scene(2, 3, 12, 16)).sum().backward()
    assert mu.grad > 0
    assert [p.dtype for p in augment.double().parameters()] == [torch.float64]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.parametrize("shape", [(8, 1, 9, 7), (0, 3, 9, 7)])
def test_shape_and_type_are_kept(build, shape, dtype):
    torch.manual_seed(0)
    result = build()(torch.rand(shape).to(dtype))
    assert (result.shape, result.dtype) == (shape, dtype)
    assert result.isfinite().all()


def test_copies_behave_alike(build):
    augment, results = build(p=1), []
    augment(copies(2))
    for each in (augment, copy.deepcopy(augment), pickle.loads(pickle.dumps(augment))):
        torch.manual_seed(0)
        results.append(each(copies(2)))
    assert distinct(torch.stack(results)) == 1


class OnePhoto(Dataset):
    def __init__(self, augment):
        self.augment, self.photo = augment, copies(1)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return self.augment(self.photo)[0]


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_draws_differ_across_workers_and_epochs(build):
    loader = DataLoader(OnePhoto(build(p=1)), num_workers=2)
    torch.manual_seed(0)
    epochs = torch.cat([*loader, *loader])
    assert distinct(epochs) == 8
    torch.manual_seed(0)
    assert torch.equal(torch.cat([*loader]), epochs[:4])


def test_bad_images_are_refused(build):
    with pytest.raises(ValueError, match="channels last"):
        build(p=0)(torch.rand(2, 8, 8, 3))
    with pytest.raises(ValueError, match="normalise afterwards"):
        build(p=1)(copies(2) - 2)
    assert build(p=1, validate_args=False)(copies(2) - 2).min() >= 0


@pytest.mark.parametrize(
    ("name", "settings", "error", "message"),
    [
        ("RandomLowLight", {"p": 50}, ValueError, "p must lie in"),
        ("RandomLowLight", {"stops": (5, 2)}, ValueError, "low <= high"),
        ("RandomLowLight", {"stops": (-5, -2)}, ValueError, "stops must lie in"),
        ("RandomLowLight", {"electrons": (1, 2, 3)}, ValueError, "pair"),
        ("RandomLowLight", {"cast": (0, 1)}, TypeError, "cast must be a number"),
        ("RandomLowLight", {"bits": 0}, ValueError, "bits must be at least"),
        ("RandomNight", {"quality": (0, 50)}, ValueError, "quality must lie in"),
        ("RandomNight", {"blur": (2, 1)}, ValueError, "low <= high"),
        ("RandomNight", {"crush": 16}, ValueError, "crush must lie in"),
        ("RandomNight", {"lamps": None}, TypeError, "lamps must be a number"),
        ("RandomEnhance", {"strength": (0, 3)}, ValueError, "strength must lie in"),
        ("RandomEnhance", {"methods": "bimef"}, TypeError, "a list of names"),
        ("RandomEnhance", {"methods": []}, ValueError, "at least one"),
        ("RandomEnhance", {"methods": ["lab_fusion"]}, ValueError, "one of .*bimef"),
        ("RandomEnhance", {"methods": [ll.BIMEF]}, TypeError, r"such as ll.BIMEF\(\)"),
        ("RandomEnhance", {"methods": [ll.LabFusion()]}, TypeError, "fuses several"),
    ],
)
def test_bad_settings_are_refused_at_once(framework, name, settings, error, message):
    with pytest.raises(error, match=message):
        getattr(framework, name)(**settings)
