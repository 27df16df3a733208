"""What MkDocs adds to the Markdown pages: the reference, the notebooks, and typeset equations."""

import html
import inspect
import os
import re
from collections.abc import Iterator
from importlib import import_module
from itertools import cycle
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import lowlight_torch as ll

os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"  # It would ask the internet when imported.

ROOT = Path(__file__).parents[2]
_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LAYERS = """# Layers

Build a layer with its settings, and call it with the photos: `ll.BIMEF(mu=0.7)(images)`.
A call takes the same arguments as the layer's [function](functional.md), and follows the
[contract of the methods](../api.md#methods)."""
_MAP = "be a [map](../training.md#maps-a-setting-that-varies-over-the-image)"


def on_files(files: Files, config: Any) -> Files:
    for name in ("lowlight_torch", *ll._SUBMODULES):
        page = "\n\n".join(_reference(name)).replace("be a map", _MAP)
        files.append(File.generated(config, f"reference/{name}.md", content=page))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    changes = (ROOT / "CHANGELOG.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "changelog.md", content=changes))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../notebooks/", "](notebooks/")


def on_page_content(content: str, **_: Any) -> str:
    content = re.sub(r'<img [^>]*src="(.*?)".*?>', r'<a href="\1">\g<0></a>', content)  # to enlarge
    content = re.sub(r"<table>(.*?)</table>", _with_labels, content, flags=re.DOTALL)
    return _MATHS.sub(_typeset, content)


def _with_labels(table: re.Match[str]) -> str:
    """Gives each cell of a wordy table its heading, so that a phone can show rows as paragraphs."""
    headings = [re.sub("<.*?>", "", x) for x in re.findall("<th>(.*?)</th>", table[1])]
    cells = [re.sub("<.*?>", "", x) for x in re.findall(r"(?<=</td>\n)<td>.*", table[1])]
    if len(headings) < 3 or all(len(cell) < 45 for cell in cells):  # The first column is left out.
        return table[0]
    labels = cycle(headings)
    body = re.sub("<td>", lambda _: f'<td data-label="{next(labels)}">', table[1])
    return f"<table data-wordy>{body}</table>"


def _typeset(match: re.Match[str]) -> str:
    """Browsers typeset MathML themselves, so the pages need no script from elsewhere."""
    tag, display = match[1], "block" if match[1] == "div" else "inline"
    equations = html.unescape(match[2]).split(r"\qquad")  # so that a line can break between them
    maths = "".join(convert(equation, display=display) for equation in equations)
    # Chromium would space |x| and min(x) as it does a + b.
    tight = r'<mo lspace="0.1em" rspace="0.1em" stretchy="false">\1</mo>'
    maths = re.sub("<mo>(&#x0007C;|[a-z]+)</mo>", tight, maths)
    return f'<{tag} class="arithmatex">{maths}</{tag}>'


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
