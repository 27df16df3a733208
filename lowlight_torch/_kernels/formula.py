"""Per-pixel maths that is written once, and runs both as tensor ops and as one kernel.

A formula is a plain function of `(..., C, H, W)` tensors that broadcast, and of numbers. PyTorch
runs it as it stands, so it has gradients and exports. For a kernel, Triton builds the same source,
in which a tensor stands for a block of pixels. Nothing is traced, and no code is generated.

So a formula keeps to what both can read: `+ - * /`, comparisons, constants, other such functions,
and the functions that `words.py` has under the same name, such as `torch.sqrt`, `clamp` and
`channels`. It has no methods, slices, loops or branches.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from lowlight_torch._kernels.choice import launched, serves
from lowlight_torch._runtime.modes import FUSING, needs_gradient

F = TypeVar("F", bound=Callable[..., Any])

# Planes that are only handed to words that read around each pixel, such as `laplacian`.
Window = Annotated[Tensor, "window"]
# Planes of any size, which words such as `through_table` read at any place.
Table = Annotated[Tensor, "table"]
# A radius or taps, for which the kernel is built. Only a formula's last argument may be one.
Constant = Annotated[Any, "constant"]
SAME = 0  # as many channels as the arguments have

_TYPES = (torch.float32, torch.uint8, torch.uint16)


class Form(NamedTuple):
    """What a kernel must know of a formula before it runs."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    kinds: tuple[str, ...]  # for each argument, "window", "table", "constant" or "value"
    channels: tuple[int, ...]
    trim: int
    is_per_image: bool = False


def formula(
    *channels: int,
    trim: int = 0,
    per_image: bool = False,
    suits: Callable[..., bool] = lambda *_: True,
) -> Callable[[F], F]:
    """Mark a formula. It runs as one kernel where those serve, and no gradient is needed.

    Args:
        channels: How many each result has. By default there is one result, with the `SAME`.
        trim: How much smaller each side of the results is than that of the windows.
        per_image: Whether the results hold one value for each plane. Such a formula may call
            `image_mean` and `image_max`. One program takes the whole plane, if it has 1024 pixels.
        suits: Says for which arguments the kernel is the quicker way.
    """

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        names, kinds = zip(*((p.name, _kind(p.annotation)) for p in parameters), strict=True)
        form = Form(function, names, kinds, channels or (SAME,), trim, per_image)

        def bound(args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
            """All arguments by position, or none if the call is wrong: the function says how."""
            given, rest = defaults | kwargs, names[len(args) :]
            is_right = len(args) <= len(names) and kwargs.keys() <= set(rest) <= given.keys()
            return (*args, *(given[name] for name in rest)) if is_right else ()

        @wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            if not torch.compiler.is_dynamo_compiling():
                values = args if len(args) == len(names) and not kwargs else bound(args, kwargs)
                if values and suits(*values) and (result := _launched((form,), values)) is not None:
                    return result
            return function(*args, **kwargs)

        vars(run)["form"] = form
        return cast(F, run)

    return decorate


def chained(first: Any, second: Any, *values: Any) -> Any:
    """One formula on the result of another, in one kernel. `second` gets the values left over."""
    if (result := as_one_kernel((first, second), values)) is not None:
        return result
    count = len(first.form.kinds)
    return second(first(*values[:count]), *values[count:])


def as_one_kernel(formulas: Sequence[Any], values: Sequence[Any], like: Any = None) -> Any:
    """The result of one formula or of a chain of two, or None where no kernel serves.

    Whole numbers are read as levels. The result takes the type, the channels and the memory layout
    of the image `like`: it is rounded to levels, and grey is the mean of the channels.
    """
    if torch.compiler.is_dynamo_compiling():
        return None
    return _launched(tuple(x.form for x in formulas), values, like, _TYPES)


def _launched(
    forms: tuple[Form, ...], values: Sequence[Any], like: Any = None, dtypes: Any = _TYPES[:1]
) -> Any:
    # The caller's compiler gets the tensor ops, which it can fuse with its own.
    if FUSING.is_on or not serves(*values, like, dtypes=dtypes) or needs_gradient(*values):
        return None
    return launched("pixels.run", forms, like, *values)


def _kind(annotation: Any) -> str:
    return annotation.__metadata__[0] if annotation in (Window, Table, Constant) else "value"
