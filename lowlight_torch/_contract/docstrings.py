"""A setting is explained once, in its function's docstring. Others read it from there."""

import inspect
import re
import textwrap

_ARGUMENTS = re.compile(r"^Args:\n((?: +.*\n?)+)", re.MULTILINE)
_ENTRY = textwrap.TextWrapper(96, " " * 4, " " * 8, break_on_hyphens=False)


def explanations(documented: object) -> dict[str, str]:
    """The entries under a docstring's `Args:`, each as one line."""
    found = _ARGUMENTS.search(inspect.getdoc(documented) or "")
    entries = re.findall(r"^ {4}\**(\w+): (.*(?:\n {8}.*)*)", found[1] if found else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def with_arguments(docstring: str, arguments: dict[str, str]) -> str:
    """The docstring with these entries under `Args:`, ahead of its examples."""
    text, *examples = re.split(r"\n\n(?=>>>)", inspect.cleandoc(docstring), maxsplit=1)
    entries = (_ENTRY.fill(f"{name}: {words}") for name, words in arguments.items())
    return "\n\n".join([text, "\n".join(["Args:", *entries]), *examples])
