"""One way to feed and call any method, whether it takes an image, a pair or a bracket."""

import inspect

import pytest
import torch

import lowlight_torch as ll
from lowlight_torch._catalog import METHODS
from lowlight_torch._contract.settings import Real
from tests.scenes import scene


class Subject:
    def __init__(self, name):
        self.name, self.takes = name, METHODS[name].takes
        self.module, self.function = METHODS[name].load(), getattr(ll.functional, name)
        kinds = self.function.contract.kinds
        parameters = inspect.signature(self.module).parameters
        self.defaults = {key: parameter.default for key, parameter in parameters.items()}
        self.ranges = {key: kinds[key] for key in parameters if isinstance(kinds[key], Real)}
        self.estimated = [key for key in self.ranges if self.defaults[key] is None]

    def arguments(self, image):
        """The call's arguments: the image, or exposures made from it in a differentiable way."""
        if self.takes == "image":
            return (image,)
        exposures = [image, image, image]
        if image.is_floating_point():
            exposures = [image, image * (2 - image), image * (3 - image * (3 - image))]
        if self.takes == "pair":
            return exposures[0], exposures[2]
        return (torch.stack(exposures, -4),)

    def repeated(self, image):
        """The call's arguments, holding this very object in place of every exposure."""
        return {"image": (image,), "pair": (image, image), "bracket": ([image, image],)}[self.takes]

    def __call__(self, image, **settings):
        if settings.keys() & {"cast_red", "cast_blue"}:  # They act only through this.
            settings.setdefault("white_balance", 0.5)
        return self.function(*self.arguments(image), **settings)

    def typical(self):
        """A value for each real setting, strictly inside its range."""
        values = {key: self.defaults[key] for key in self.ranges}
        if self.estimated:
            values |= self.module().estimate(*self.arguments(scene(3, 16, 16)))
        inside = {}
        for key, kind in self.ranges.items():
            value = 0.9 * float(values[key])
            inside[key] = value if value > kind.low else kind.low + (kind.high - kind.low) / 20
        return inside

    def per_image(self, count, dtype=torch.float32, estimated=True):
        """Every real setting as a tensor with another value for each image."""
        spread = torch.linspace(1, 1.08, count, dtype=dtype)
        keys = [key for key in self.ranges if estimated or key not in self.estimated]
        return {key: value * spread for key, value in self.typical().items() if key in keys}

    def learned(self):
        """A module with a parameter, shaped `(1,)`, for each setting that it does not estimate."""
        settings = self.per_image(1, estimated=False)
        return self.module(**{key: torch.nn.Parameter(x) for key, x in settings.items()})


def every_method(*quick, without=()):
    """Parameters for a test that is slow: only `quick` ones run by default."""
    names = [name for name in METHODS if name not in without]
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def gradient(function, image, seed=0):
    """The gradient of a fixed random projection of the result, the same for every image."""
    image = image.detach().requires_grad_()
    result = function(image)
    weights = torch.rand(result.shape[-3:], generator=torch.Generator().manual_seed(seed))
    return torch.autograd.grad((result * weights.to(result)).sum(), image)[0]


def relative_error(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()
