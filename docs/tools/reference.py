"""The pages of the reference, from the package's docstrings."""

import inspect
import os
import re
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import lowlight_torch as ll

os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"  # It would ask the internet when imported.

_LAYERS = """# Layers

Build a layer with its settings, and call it with the photos: `ll.BIMEF(mu=0.7)(images)`.
A call takes the same arguments as the layer's [function](functional.md), and follows the
[contract of the methods](../api.md#methods)."""
_MAP = "be a [map](../training.md#maps-a-setting-that-varies-over-the-image)"


def pages() -> Iterator[tuple[str, str]]:
    """The name and the Markdown of each module's page."""
    for name in ("lowlight_torch", *ll._SUBMODULES):
        yield name, "\n\n".join(_reference(name)).replace("be a map", _MAP)


def _reference(name: str) -> Iterator[str]:
    module = ll if name == ll.__name__ else import_module(f"{ll.__name__}.{name}")
    prefix = "ll" if module is ll else f"ll.{name}"
    yield from [_LAYERS] if module is ll else [f"# {prefix}", *_blocks(module)]
    for member in module.__all__:
        thing = getattr(module, member)
        yield f"## {member}"
        yield _call(f"{prefix}.{member}", thing)
        yield from _blocks(thing)
        for key, function in vars(thing).items() if inspect.isclass(thing) else ():
            is_shown = key[0] != "_" and key != "forward"  # kornia gives ours its own docstring.
            if is_shown and inspect.isfunction(function) and function.__doc__:
                yield f"### {member}.{key}"
                yield _call(key, function)
                yield from _blocks(function)


def _call(name: str, thing: Any) -> str:
    """The signature without its types, which the text below it gives."""
    try:
        signature = inspect.signature(thing)
    except ValueError:  # An exception has none.
        return ""
    kept = [x for x in signature.parameters.values() if x.name != "self" and x.name[0] != "_"]
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in kept])
    if len(line := f"{name}{bare}") > 72:
        items = re.split(r", (?=\*|/|\w+(?:=|,|$))", str(bare)[1:-1])
        line = "\n".join([f"{name}(", *(f"    {item}," for item in items), ")"])
    return f"```python\n{line}\n```"


def _blocks(thing: Any) -> Iterator[str]:
    """A docstring's paragraphs as Markdown."""
    for block in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, body = block.partition("\n")
        if block.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif heading in ("Args:", "Raises:"):
            entries = re.sub(r"\n {8,}", " ", body)
            yield f"**{heading.replace('Args', 'Arguments')}**"
            yield re.sub(r"^ {4}(\S+?): ", r"- **`\1`**: ", entries, flags=re.MULTILINE)
        elif heading == "Returns:":
            yield f"**{heading}** {' '.join(body.split())}"
        else:
            yield block
