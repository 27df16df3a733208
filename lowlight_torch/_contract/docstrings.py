"""A setting is explained once, in its function's docstring. Others read it from there."""

import inspect
import re
import textwrap
from collections.abc import Container

_ARGUMENTS = re.compile(r"^Args:\n((?: +.*\n?)+)", re.MULTILINE)
_ENTRY = textwrap.TextWrapper(96, " " * 4, " " * 8, break_on_hyphens=False)


def explanations(documented: object) -> dict[str, str]:
    """The entries under a docstring's `Args:`, each as one line."""
    found = _ARGUMENTS.search(inspect.getdoc(documented) or "")
    entries = re.findall(r"^ {4}\**(\w+): (.*(?:\n {8}.*)*)", found[1] if found else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def of_layer(own: str, function: object, settings: Container[str]) -> str:
    """A layer's `own` docstring, with its function's summary and the entries for its settings."""
    summary = (inspect.getdoc(function) or "").partition("\n\n")[0]
    text, *examples = re.split(r"\n\n(?=>>>)", inspect.cleandoc(own), maxsplit=1)
    entries = [_ENTRY.fill(f"{k}: {x}") for k, x in explanations(function).items() if k in settings]
    return "\n\n".join([summary, text, "\n".join(["Args:", *entries]), *examples])
