"""The modules and transforms that are stored pickled whole and as a `state_dict`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import kornia.augmentation as K
import torch
from torch import nn
from torchvision.transforms import v2

import lowlight_torch as ll
from tests.release.inputs import (
    LOW_LIGHT,
    METHODS,
    NIGHT,
    OPTIONS,
    arguments,
    clip,
    noise,
    photos,
    spoiled_bracket,
)


class Recipe(NamedTuple):
    build: Callable[[], nn.Module]
    arguments: Callable[[], tuple] = lambda: (photos(4),)


def parameter(value):
    return nn.Parameter(torch.tensor(value))


def per_image(value):
    return torch.tensor([value, 0.9 * value])


def method(name, hold):
    settings = {key: hold(value) for key, value in METHODS[name][1].items()}
    return getattr(ll, name)(**settings, **OPTIONS.get(name, {}))


def convolution():
    layer = nn.Conv2d(3, 3, 3, padding=1)
    layer.load_state_dict({"weight": (1 + noise(3, 3, 3, 3)) / 27, "bias": noise(3) / 100})
    return layer


def learned():
    return ll.BIMEF(mu=parameter(0.7), ratio=torch.tensor(3.0))


def random_transforms(framework):
    return {
        "RandomLowLight-defaults": framework.RandomLowLight,
        "RandomLowLight-settings": lambda: framework.RandomLowLight(**LOW_LIGHT, bits=6, p=0.9),
        "RandomEnhance-defaults": lambda: framework.RandomEnhance(
            [function for function, settings in METHODS.values() if "strength" in settings]
        ),
        "RandomEnhance-modules": lambda: framework.RandomEnhance(
            ["oagc", learned()], strength=(0.5, 1.5), p=1, validate_args=False
        ),
    }


RECIPES = {
    "IlluminationFusion-denoiser-module": Recipe(
        lambda: ll.IlluminationFusion(denoiser=convolution())
    ),
    "IlluminationFusion-denoiser-function": Recipe(
        lambda: ll.IlluminationFusion(denoiser=ll.ops.denoise)
    ),
    "Sequential": Recipe(lambda: nn.Sequential(learned(), ll.AutoEnhance(), convolution()).eval()),
    "transforms.Enhance": Recipe(lambda: ll.transforms.Enhance(learned())),
    "transforms.Compose": Recipe(
        lambda: v2.Compose(
            [
                v2.Lambda(partial(ll.functional.darken, stops=1)),
                ll.transforms.RandomLowLight(stops=1, p=1),
                ll.transforms.RandomEnhance(["brightening", learned()], p=1),
                ll.transforms.Enhance(ll.OAGC()),
                v2.Lambda(ll.functional.bimef),
            ]
        )
    ),
    "augmentation.AugmentationSequential": Recipe(
        lambda: K.AugmentationSequential(
            ll.augmentation.RandomLowLight(stops=1, p=1, same_on_batch=True),
            ll.augmentation.RandomEnhance([learned()], p=1, keepdim=True),
        )
    ),
}
for name in METHODS:
    inputs = partial(arguments, name)
    RECIPES[f"{name}-defaults"] = Recipe(getattr(ll, name), inputs)
    for kind, hold in {"floats": float, "buffers": per_image, "parameters": parameter}.items():
        RECIPES[f"{name}-{kind}"] = Recipe(partial(method, name, hold), inputs)
for framework in ("transforms", "augmentation"):
    for name, build in random_transforms(getattr(ll, framework)).items():
        RECIPES[f"{framework}.{name}"] = Recipe(build)


def running(enhancer):
    with torch.no_grad():
        enhancer(clip())
    return enhancer


def next_frame(enhancer):
    """What a copy of a running enhancer gives next, and what it hands to its method for that."""
    enhancer, seen = copy.deepcopy(enhancer), {}
    enhancer.method.register_forward_pre_hook(
        lambda _, given, settings: seen.update(picture=given[0], settings=settings),
        with_kwargs=True,
    )
    with torch.no_grad():
        return {"result": enhancer(clip(4)[:1]), **seen}


def added_in_0_2():
    video = {
        "defaults": ll.video.VideoEnhancer,
        "settings": lambda: ll.video.VideoEnhancer(
            learned(), temporal_denoise=parameter(0.8), inertia=torch.tensor(3.0)
        ),
        "running": lambda: running(ll.video.VideoEnhancer()),
        "unaveraged-running": lambda: running(ll.video.VideoEnhancer(temporal_denoise=0)),
        "given-running": lambda: running(ll.video.VideoEnhancer(ll.BIMEF(ratio=3))),
        "bimef-running": lambda: running(ll.video.VideoEnhancer(ll.BIMEF(), inertia=4)),
    }
    shift = torch.tensor([[1, 0, 0.5], [0, 1, -1.5], [0, 0, 1]])
    brackets = {
        "Align-defaults": ll.Align,
        "Align-settings": lambda: ll.Align(0, transforms=shift.repeat(3, 1, 1), tolerance=0.5),
        "Deghost-defaults": ll.Deghost,
        "Deghost-settings": lambda: ll.Deghost(torch.tensor([0, 2])),
        "Sequential-brackets": lambda: nn.Sequential(
            ll.Align(), ll.Deghost(), ll.MertensFusion(highlights=parameter(0.5))
        ),
    }
    recipes = {f"VideoEnhancer-{k}": Recipe(x, lambda: (clip(4),)) for k, x in video.items()}
    recipes |= {name: Recipe(x, lambda: (spoiled_bracket(),)) for name, x in brackets.items()}
    for framework in ("transforms", "augmentation"):
        night = getattr(ll, framework).RandomNight
        recipes[f"{framework}.RandomNight-defaults"] = Recipe(night)
        recipes[f"{framework}.RandomNight-settings"] = Recipe(partial(night, **NIGHT, p=0.9))
    return recipes


def added_in_0_3():
    def burst():
        return (clip(4),)

    return {
        "LIME-defaults": Recipe(ll.LIME),
        "LIME-settings": Recipe(lambda: ll.LIME(gamma=parameter(0.6), iterations=30)),
        "AutoEnhance-controls": Recipe(
            lambda: ll.AutoEnhance(max_gain=parameter(3.0), white_balance=0.5, floor=0.01)
        ),
        "BurstMerge-defaults": Recipe(ll.BurstMerge, burst),
        "BurstMerge-settings": Recipe(lambda: ll.BurstMerge(reference=1), burst),
        "VideoEnhancer-fixed": Recipe(lambda: ll.video.VideoEnhancer(follow_camera=False), burst),
    }


if ll.__version__ != "0.1.0":
    RECIPES |= added_in_0_2()
if ll.__version__ not in ("0.1.0", "0.2.0"):
    RECIPES |= added_in_0_3()
