"""A Markdown extension that typesets equations, links pictures and labels tables for phones."""

import html
import re
from itertools import cycle

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


class Typesetter(Postprocessor):
    def run(self, text: str) -> str:
        text = re.sub(r'<img [^>]*src="(.*?)".*?>', r'<a href="\1">\g<0></a>', text)  # to enlarge
        text = re.sub(r"<table>(.*?)</table>", _with_labels, text, flags=re.DOTALL)
        return _MATHS.sub(_typeset, text)


class Typesetting(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(Typesetter(md), "typesetting", priority=0)  # after all others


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
