"""What MkDocs adds to the Markdown pages: the reference, the notebooks, and typeset equations."""

import html
import inspect
import os
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import lowlight_torch as ll

os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"  # It would ask the internet when imported.

ROOT = Path(__file__).parents[2]
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for name in ("lowlight_torch", *ll._SUBMODULES):
        page = "\n\n".join(_reference(name))
        files.append(File.generated(config, f"reference/{name}.md", content=page))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    changes = (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so the pages need no script from elsewhere."""

    def typeset(match: re.Match[str]) -> str:
        tag, display = match[1], "block" if match[1] == "div" else "inline"
        maths = convert(html.unescape(match[2]), display=display)
        return f'<{tag} class="arithmatex">{maths}</{tag}>'

    return _MATHS.sub(typeset, content)


def _reference(name: str) -> Iterator[str]:
    module = ll if name == ll.__name__ else import_module(f"{ll.__name__}.{name}")
    prefix = "ll" if module is ll else f"ll.{name}"
    yield f"# {'Layers' if module is ll else prefix}"
    yield from _blocks(module)
    for member in module.__all__:
        thing = getattr(module, member)
        yield f"## {member}"
        yield _call(f"{prefix}.{member}", thing)
        yield from _blocks(thing)
        for key, function in vars(thing).items() if inspect.isclass(thing) else ():
            if inspect.isfunction(function) and function.__doc__ and not key.startswith("_"):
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
        elif heading == "Args:":
            entries = re.sub(r"\n {8,}", " ", body)
            yield re.sub(r"^ {4}(\S+?): ", r"- **`\1`**: ", entries, flags=re.MULTILINE)
        elif heading in ("Returns:", "Raises:"):
            yield f"**{heading}** {' '.join(body.split())}"
        else:
            yield block
