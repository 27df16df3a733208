"""A method's settings as they are typed, explained and swept on the command line."""

import inspect
import math
import re
import shutil
import textwrap
from collections.abc import Iterable

from lowlight_torch._catalog import METHODS
from lowlight_torch._contract.docstrings import explanations
from lowlight_torch._contract.settings import Count, Real
from lowlight_torch.cli.errors import UsageError

Value = float | int | bool | None
_WORDS: dict[str, Value] = {"true": True, "false": False, "auto": None, "none": None}
_FOR_PYTHON = re.compile(r"`| It may be a map[^.]*\.")  # what a docstring says only to programmers


def defaults_of(method: str) -> dict[str, Value]:
    """The settings that can be typed, with their defaults."""
    return {
        name: parameter.default
        for name, parameter in inspect.signature(METHODS[method].load()).parameters.items()
        if isinstance(parameter.default, Value)
        and name != "validate_args"
        and "Callable" not in str(parameter.annotation)
    }


def chosen(method: str, settings: Iterable[tuple[str, str]]) -> dict[str, Value]:
    """The settings that differ from their defaults, whatever their spelling and order."""
    values = {name: _parse(method, name, text) for name, text in settings}
    return {name: values[name] for name in sorted(values) if values[name] != _default(method, name)}


def _parse(method: str, name: str, text: str) -> Value:
    default, word = _default(method, name), _WORDS.get(text.lower(), math.nan)
    if isinstance(default, bool):
        if isinstance(word, bool):
            return word
        raise UsageError(f"expected true or false for {name}, got {text!r}")
    if word is None and default is None:
        return None
    top, slash, bottom = text.partition("/")
    try:
        number = float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(
            f"expected a number{' or auto' * (default is None)} for {name}, got {text!r}"
        )
    return int(number) if number.is_integer() and not isinstance(default, float) else number


def explain(method: str) -> str:
    """A section of `--help`: each setting with its default, and what its docstring says of it."""
    texts, width = explanations(METHODS[method].load()), shutil.get_terminal_size().columns - 2
    wrapper = textwrap.TextWrapper(max(width, 40), " " * 6, " " * 6)
    entries = [
        f"  {name}={_spell(default)}\n{wrapper.fill(_FOR_PYTHON.sub('', texts[name]))}\n"
        for name, default in defaults_of(method).items()
    ]
    return "".join([f"\nsettings of {method}, with their defaults:\n", *entries])


def telling_values(method: str, name: str) -> list[str]:
    """The default, and a few values that show what the setting does."""
    default, kind = _default(method, name), METHODS[method].load()._contract.kinds[name]
    if isinstance(kind, Real):
        values = [float(f"{x:.3g}") for x in _spread(kind, default or kind.usual or kind.low)]
    elif isinstance(kind, Count):
        values = [kind.low + step for step in (0, 1, 3, 7)]
    else:
        values = [False, True]
    ordered = [None, *values] if default is None else sorted([default, *values])
    return list(dict.fromkeys(_spell(value).removesuffix(".0") for value in ordered))


def _spread(kind: Real, usual: float) -> list[float]:
    """Multiples of the usual value, or steps over the whole range if that is one of its ends."""
    low, high, steps = kind.low, kind.high, (0, 1 / 4, 1 / 2, 3 / 4, 1)
    if usual in (low, high):
        return [low * (high / low) ** step if low > 0 else high * step for step in steps]
    factors = (0, 0.5, 1, 2, 4) if 4 * usual <= high else (0, 0.5, 1, 1.5, 2)
    return [min(max(usual * factor, low), high) for factor in factors]


def _default(method: str, name: str) -> Value:
    defaults = defaults_of(method)
    if name not in defaults:
        valid = ", ".join(f"{key}={_spell(value)}" for key, value in defaults.items())
        raise UsageError(f"{method} has no setting {name!r}; it has {valid or 'none'}")
    return defaults[name]


def _spell(value: Value) -> str:
    return "auto" if value is None else str(value).lower()
