"""The calls whose results are stored. Each case gives named tensors, and is one stored file."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import PIL.Image
import torch
from torchvision import tv_tensors

import lowlight_torch as ll
from lowlight_torch import ops
from lowlight_torch.cli import main
from tests.release.inputs import (
    LOW_LIGHT,
    METHODS,
    NIGHT,
    OPTIONS,
    arguments,
    as_integers,
    bracket,
    clip,
    noise,
    photos,
    spoiled_bracket,
)

_SAMPLES = 128


def digest(tensor):
    """A tensor's form, the mean of its magnitudes, and values from all over it."""
    values = tensor.detach().double().flatten()
    # A prime stride favours no row, column or channel.
    places = torch.arange(min(_SAMPLES, len(values))) * 7919 % len(values)
    return {
        "shape": list(tensor.shape),
        "dtype": str(tensor.dtype),
        "magnitude": float(f"{values.abs().mean():.6g}"),
        "values": [float(f"{value:.6g}") for value in values[places].tolist()],
    }


def with_gradients(function, *images, **settings):
    """The result, and the gradients of a fixed projection of it."""
    images = [image.clone().requires_grad_() for image in images]
    settings = {key: torch.tensor(value, requires_grad=True) for key, value in settings.items()}
    result = function(*images, **settings)
    (result * (1 + noise(*result.shape))).sum().backward()
    gradients = {f"gradient of image {i}": image.grad for i, image in enumerate(images)}
    if settings:
        held = (torch.zeros(()) if x.grad is None else x.grad for x in settings.values())
        gradients["gradient of the settings"] = torch.stack(list(held))
    return {"result": result, **gradients}


def method_with_defaults(name):
    module, images = getattr(ll, name)(), arguments(name)
    estimates = module.estimate(*images) if hasattr(module, "estimate") else {}
    return {
        **with_gradients(module, *images),
        "grey": module(*(image[..., :1, :, :] for image in images)),
        "uint8": module(*map(as_integers, images)),
        **{f"estimate of {key}": value for key, value in estimates.items()},
    }


def method_with_settings(name):
    function, settings = METHODS[name]
    function = partial(getattr(ll.functional, function), **OPTIONS.get(name, {}))
    return with_gradients(function, *arguments(name), **settings)


def method_with_high_exponents(name, *exponents):
    return {"result": getattr(ll, name)(**dict.fromkeys(exponents, 3.0))(*arguments(name))}


def weights():
    return 0.1 + bracket()[:, :, :1].flip(-1)


def links(image):
    return ops.illumination_links(image.amax(-3))


TARGETS = torch.tensor([2.0, 3.5])
OPS = {
    "blend": lambda x: ops.blend([x, x.sqrt(), 1 - x], weights()),
    "box_filter": lambda x: ops.box_filter(x, 2),
    "camera_response": lambda x: ops.camera_response(x, 3.0),
    "closing": lambda x: ops.closing(x, 3),
    "collapse_pyramid": lambda x: ops.collapse_pyramid(ops.gaussian_pyramid(x, 3)),
    "full_depth": lambda x: torch.tensor(float(ops.full_depth(x))),
    "golden_section_search": lambda x: ops.golden_section_search(
        lambda t: (t - TARGETS) ** 2, torch.ones(2), 7.0
    ),
    "gradient_guided_filter": lambda x: ops.gradient_guided_filter(x[:, :1], x[:, 1:2]),
    "guided_filter": lambda x: ops.guided_filter(x[:, :1], x[:, 1:2], 3, 0.01),
    "illumination_links": links,
    "illumination_residual": lambda x: ops.illumination_residual(x[:, 0], x[:, 1], *links(x)),
    "match_histogram": lambda x: ops.match_histogram(x, photos(stops=3)),
    "normalize_weights": lambda x: ops.normalize_weights(x.unsqueeze(-3)),
    "power": lambda x: ops.power(x, 0.4),
    "pyramid_up": lambda x: ops.pyramid_up(x, (80, 105)),
    "resize": lambda x: ops.resize(x, (17, 70)),
    "secant_descent": lambda x: ops.secant_descent(lambda t: t - TARGETS, torch.ones(2), 0, 9),
    "solve_illumination": lambda x: ops.solve_illumination(x.amax(-3), *links(x)),
}
OPS_OF_ONE_IMAGE = """
    binomial_blur clahe contrast denoise estimate_illumination estimate_noise gaussian_pyramid
    grey_world laplacian_pyramid linear_to_srgb luma mertens_weight pyramid_down saliency
    saturation srgb_to_linear well_exposedness
"""
OPS |= {name: getattr(ops, name) for name in OPS_OF_ONE_IMAGE.split()}


def op(name):
    result = OPS[name](photos().requires_grad_())
    if not isinstance(result, torch.Tensor):
        return {f"part {place}": part for place, part in enumerate(result)}
    return with_gradients(OPS[name], photos()) if result.requires_grad else {"result": result}


def metric(name):
    measure = getattr(ll.metrics, name)
    images = [photos(stops=1), photos(stops=2).flip(-1)][: 1 if name == "entropy" else 2]
    smooth = with_gradients(measure, *images) if name in ("psnr", "ssim") else {}
    return {**smooth, "uint8": measure(*map(as_integers, images))}


def darken():
    image = photos(stops=5)
    given = partial(ll.functional.darken, shading=noise(2, 3, 4), noise_sample=noise(*image.shape))
    settings = {"stops": 2.0, "red_cast": 0.3, "blue_cast": -0.2, "electrons": 900.0}
    return {
        **with_gradients(given, image, **settings, read_noise=4.0),
        "defaults": ll.functional.darken(image),
        "rounded": ll.functional.darken(as_integers(image), electrons=None, stops=1, bits=4),
    }


def torchvision_transform(transform):
    images = photos(6, stops=1)
    picture = PIL.Image.fromarray(as_integers(images[0]).permute(1, 2, 0).numpy())
    return {
        "batch": transform(images),
        "uint16": transform(as_integers(images, torch.uint16)),
        "videos": transform(tv_tensors.Video(images.unflatten(0, (2, 3)))),
        "PIL": torch.tensor(np.array(transform(picture))),
        "next random number": torch.rand(()),
    }


def kornia_augmentation(augmentation, dtype=torch.float32):
    images = photos(6, stops=1).to(dtype)
    # How kornia itself draws `batch_prob` depends on its release.
    params = augmentation.forward_parameters(images.shape)
    torch.manual_seed(0)
    params |= augmentation.generate_parameters(images.shape)
    params["batch_prob"] = torch.tensor([1.0, 0, 1, 1, 0, 1])
    return with_gradients(partial(augmentation, params=params), images)


def files():
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for suffix, dtype in (("png", torch.uint8), ("tif", torch.uint16)):
            path, metadata = Path(folder, f"a.{suffix}"), ll.io.Metadata(dpi=(254, 127))
            ll.io.write_image(path, as_integers(photos()[0], dtype), metadata=metadata)
            results[suffix], metadata = ll.io.read_image(path, return_metadata=True)
            results[f"{suffix} dpi"] = torch.tensor(metadata.dpi)
    return results


def command(line):
    with tempfile.TemporaryDirectory() as folder:
        for name, image in zip("abc", as_integers(bracket()[0]), strict=True):
            ll.io.write_image(Path(folder, f"{name}.png"), image)
        assert main([word.replace("@", f"{folder}/") for word in line.split()]) == 0
        (output,) = Path(folder).glob("out.*")
        if output.suffix == ".png":
            return {"picture": ll.io.read_image(output)}
        return dict(_numbers(json.loads(output.read_text())))


def _numbers(tree, path=""):
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from _numbers(branch, f"{path}/{key}")
    elif isinstance(tree, float):
        yield path, torch.tensor(tree)


ENHANCERS = ["bimef", "brightening", "oagc"]
CASES = {
    **{f"{name}-defaults": partial(method_with_defaults, name) for name in METHODS},
    **{f"{name}-settings": partial(method_with_settings, name) for name in METHODS},
    **{
        f"{name}-high-exponents": partial(
            method_with_high_exponents, name, "contrast", "saturation", third
        )
        for name, third in (
            ("MertensFusion", "exposedness"),
            ("EdgeAwareFusion", "exposedness"),
            ("VirtualExposure", "saliency"),
        )
    },
    **{f"ops.{name}": partial(op, name) for name in OPS},
    **{
        f"metrics.{name}": partial(metric, name)
        for name in ("entropy", "lightness_order_error", "psnr", "ssim")
    },
    "functional.darken": darken,
    "transforms.Enhance": lambda: torchvision_transform(ll.transforms.Enhance(ll.BIMEF())),
    "transforms.RandomEnhance": lambda: torchvision_transform(
        ll.transforms.RandomEnhance(ENHANCERS, p=0.8)
    ),
    "transforms.RandomLowLight-defaults": lambda: torchvision_transform(
        ll.transforms.RandomLowLight()
    ),
    "transforms.RandomLowLight-settings": lambda: torchvision_transform(
        ll.transforms.RandomLowLight(**LOW_LIGHT, p=1)
    ),
    # In float32, rounding decides part of the gradient through the searched gamma.
    "augmentation.RandomEnhance": lambda: kornia_augmentation(
        ll.augmentation.RandomEnhance(ENHANCERS), torch.float64
    ),
    "augmentation.RandomLowLight-defaults": lambda: kornia_augmentation(
        ll.augmentation.RandomLowLight()
    ),
    "augmentation.RandomLowLight-settings": lambda: kornia_augmentation(
        ll.augmentation.RandomLowLight(**LOW_LIGHT, same_on_batch=True)
    ),
    "io": files,
    "lowlight-enhance": partial(
        command, "enhance @a.png -o @out.png --method bimef --set mu=0.7 --strength 0.8"
    ),
    # This was the default of 0.1.0 and 0.2.0, which lost shadows and highlights.
    "lowlight-fuse": partial(
        command, "fuse @a.png @b.png @c.png -o @out.png --method mertens_fusion"
    ),
    "lowlight-evaluate": partial(
        command, "evaluate @a.png --reference @b.png --method bimef --json @out.json"
    ),
}
if ll.__version__ != "0.1.0":
    CASES |= {
        "VideoEnhancer": lambda: {"result": ll.video.VideoEnhancer()(torch.cat([clip(), clip(4)]))},
        "Align": lambda: {"result": ll.Align()(spoiled_bracket())},
        "Deghost": lambda: {"result": ll.Deghost()(spoiled_bracket())},
        "transforms.RandomNight": lambda: torchvision_transform(
            ll.transforms.RandomNight(**NIGHT, p=1)
        ),
        "augmentation.RandomNight": lambda: kornia_augmentation(
            ll.augmentation.RandomNight(**NIGHT)
        ),
    }


def compute(name):
    torch.manual_seed(0)
    return {key: digest(tensor) for key, tensor in CASES[name]().items()}
