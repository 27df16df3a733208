"""The public names, their arguments and the command's flags, described as plain data."""

import argparse
import inspect
from operator import attrgetter
from unittest import mock

import lowlight_torch as ll
from lowlight_torch.cli import main

SUBMODULES = ("functional", "ops", "metrics", "io", "transforms", "augmentation", "video")
SUBMODULES += ("losses", "albumentations")
SUBMODULES = tuple(name for name in SUBMODULES if hasattr(ll, name))  # An old release has fewer.


def public_names():
    names = [*ll.__all__]
    for method in ll.__all__:
        calls = (call for call in ("forward", "estimate") if call in vars(getattr(ll, method)))
        names += [f"{method}.{call}" for call in calls]
    return names + [
        f"{module}.{name}" for module in SUBMODULES for name in getattr(ll, module).__all__
    ]


def describe(name):
    """A name's parameters, each as `[name, kind, default]`, and the foreign classes it extends."""
    value = attrgetter(name)(ll)
    ancestors = getattr(value, "__mro__", ())
    bases = [base for base in ancestors if not base.__module__.startswith("lowlight_torch")]
    return {
        "bases": [base.__name__ for base in bases],
        "parameters": [] if Exception in bases else parameters(value),
    }


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def commands():
    """For each command, its flags and its positional arguments, these by their place."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        main([])
    parser = parse.call_args.args[0]
    (subcommands,) = (action.choices for action in parser._actions if action.nargs == "A...")
    parsers = {f"lowlight {name}": subparser for name, subparser in subcommands.items()}
    return {name: _flags(each) for name, each in {"lowlight": parser, **parsers}.items()}


def _flags(parser):
    places = (f"argument {place}" for place in range(1, len(parser._actions) + 1))
    return {
        flag: {
            "values": action.nargs,
            "required": action.required,
            "repeats": isinstance(action, argparse._AppendAction),
            "default": action.default,
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for flag in action.option_strings or [next(places)]
    }
