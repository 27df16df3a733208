"""Turning a method's maths into its public function."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast, get_type_hints

from torch import Tensor

from lowlight_torch._contract.boundary import Contract, exposures_of
from lowlight_torch._contract.settings import Flag, Kind
from lowlight_torch._runtime import sealed
from lowlight_torch._runtime.entry import fx_tracer, traced_at_one_size, with_own_code
from lowlight_torch._runtime.modes import is_compiling

F = TypeVar("F", bound=Callable[..., Tensor])


def method(maths: F, copies: int = 1) -> F:
    """Put the boundary around `maths`, whose signature and docstring are the public ones.

    Each keyword is a setting, annotated with its `Kind` unless it is a bool. The body gets prepared
    settings, and `(B, 3, H, W)` floats for its other arguments, or a list of those for one named
    `bracket`. `strength` and `validate_args` are the boundary's business, not the body's.
    """
    signature = inspect.signature(maths)
    parameters = signature.parameters.values()
    inputs = [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY]
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    contract = Contract(**{p.name: _kind(p.annotation) for p in parameters if p.name in defaults})
    takes_bracket = inputs == ["bracket"]

    def on_batches(*batches: Tensor, **settings: Any) -> Tensor:
        return maths(list(batches), **settings) if takes_bracket else maths(*batches, **settings)

    @sealed(like=lambda *values: values[len(defaults)], by_image=True, copies=copies)
    @wraps(maths)
    def compute_flat(*values: Any) -> Tensor:
        settings = dict(zip(defaults, values, strict=False))
        return contract.compute(on_batches, values[len(defaults) :], settings)

    def compute(images: Sequence[Tensor], settings: dict[str, Any]) -> Tensor:
        if is_compiling(images[0]):
            settings = {**settings, "validate_args": False}
        if any(callable(value) for value in settings.values()):  # An operator takes no function.
            return contract.compute(on_batches, images, settings)
        return compute_flat(*settings.values(), *images)

    @wraps(maths)
    def function(*args: Any, **kwargs: Any) -> Tensor:
        if tracer := fx_tracer([*args, *kwargs.values()]):
            return tracer.create_proxy("call_function", function, args, kwargs)
        images = [*args, *(kwargs.pop(name) for name in inputs[len(args) :] if name in kwargs)]
        if len(images) != len(inputs) or any(name not in defaults for name in kwargs):
            raise TypeError(
                f"{maths.__name__}() takes {' and '.join(inputs)}, and the keywords "
                f"{', '.join(defaults)}; got {len(images)} inputs and the keywords {list(kwargs)}"
            )
        with traced_at_one_size(images) as images:
            images = list(exposures_of(images[0])) if takes_bracket else images
            return contract.call(compute, images, {**defaults, **kwargs})

    types = function.__annotations__ = get_type_hints(maths)  # Without the private kinds.
    shown = signature.replace(parameters=[p.replace(annotation=types[p.name]) for p in parameters])
    vars(function).update(contract=contract, __signature__=shown)
    return cast(F, with_own_code(function, maths.__name__))


def method_with_copies(copies: int) -> Callable[[F], F]:
    """`method`, for maths that holds about so many copies of an image at once."""
    return lambda maths: method(maths, copies)


def _kind(annotation: Any) -> Kind:
    return Flag() if annotation is bool else annotation.__metadata__[0]
