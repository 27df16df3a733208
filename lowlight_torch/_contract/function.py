"""Turning a method's maths into its public function."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar, cast, get_type_hints

from torch import Tensor

from lowlight_torch._contract.boundary import Contract, FusionContract
from lowlight_torch._contract.settings import Flag, Kind
from lowlight_torch._runtime import opaque
from lowlight_torch._runtime.tracing import fx_tracer, with_own_code

F = TypeVar("F", bound=Callable[..., Any])


def method(maths: F) -> F:
    """Put the boundary around `maths`, whose signature and docstring are the public ones.

    Each keyword is a setting, annotated with its `Kind` unless it is a bool. The body gets prepared
    settings, and `(B, 3, H, W)` floats for its other arguments, or `(B, N, 3, H, W)` for one named
    `bracket`. `strength`, `mask` and `validate_args` are the boundary's business, not the body's.
    """
    parameters = inspect.signature(maths).parameters
    kinds = {
        name: _kind(p.annotation) for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY
    }
    return under_contract(maths, (FusionContract if "bracket" in parameters else Contract)(**kinds))


def under_contract(maths: F, contract: Contract) -> F:
    signature = inspect.signature(maths)
    parameters = signature.parameters.values()
    names = [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY]
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    @opaque(like=lambda *values: contract.like_result(values[len(defaults)]), by_image=True)
    @wraps(maths)
    def compute_flat(*values: Any) -> Tensor:
        settings = dict(zip(defaults, values, strict=False))
        return contract.compute(maths, values[len(defaults) :], settings)

    def compute(batches: Sequence[Tensor], settings: dict[str, Any]) -> Tensor:
        if any(callable(value) for value in settings.values()):  # An operator takes no function.
            return contract.compute(maths, batches, settings)
        return compute_flat(*settings.values(), *batches)

    @wraps(maths)
    def function(*args: Any, **kwargs: Any) -> Any:
        if tracer := fx_tracer([*args, *kwargs.values()]):
            return tracer.create_proxy("call_function", function, args, kwargs)
        inputs = [*args, *(kwargs.pop(name) for name in names[len(args) :] if name in kwargs)]
        if len(inputs) != len(names) or any(name not in defaults for name in kwargs):
            raise TypeError(
                f"{maths.__name__}() takes {' and '.join(names)}, and the keywords "
                f"{', '.join(defaults)}; got {len(inputs)} inputs and the keywords {list(kwargs)}"
            )
        return contract.call(compute, inputs, {**defaults, **kwargs})

    types = function.__annotations__ = get_type_hints(maths)  # Without the private kinds.
    shown = signature.replace(parameters=[p.replace(annotation=types[p.name]) for p in parameters])
    vars(function).update(contract=contract, __signature__=shown)
    return cast(F, with_own_code(function, maths.__name__))


def _kind(annotation: Any) -> Kind:
    return Flag() if annotation is bool else annotation.__metadata__[0]
