"""The built manual is whole. Its generator reports success for much less."""

import re
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import unquote, urldefrag

import pytest

import lowlight_torch as ll

pytest.importorskip("zensical", reason="needs the docs extra")

from docs.tools.site import ROOT, build


class Page(HTMLParser):
    """`loaded` is what a browser would fetch unasked, and `links` what a reader could follow."""

    def __init__(self, path):
        super().__init__()
        self.ids, self.links, self.loaded = {""}, [], []
        self.text = path.read_text("utf-8")
        self.feed(self.text)

    def handle_starttag(self, tag, attrs):
        given = dict(attrs)
        self.ids.add(given.get("id"))
        targets = self.links if tag == "a" else self.loaded
        targets += [given[name] for name in ("href", "src") if name in given]


def test_the_site_is_whole(tmp_path):
    """One test, so that parallel workers build the site once."""
    build(folder := tmp_path.resolve())
    pages = {path: Page(path) for path in folder.rglob("*.html") if path.stem != "404"}
    sources = {path.stem: path.read_text("utf-8") for path in ROOT.glob("docs/*.md")}
    modules = {"lowlight_torch": ll} | {name: getattr(ll, name) for name in ll._SUBMODULES}
    names = [*sources, "changelog", *(f"reference/{name}" for name in modules)]
    assert set(pages) == {folder / f"{name}.html" for name in names}
    menu = {(folder / link).resolve() for link in pages[folder / "index.html"].links}
    assert set(pages) <= menu

    for name, module in modules.items():
        assert {x.lower() for x in module.__all__} <= pages[folder / f"reference/{name}.html"].ids

    for name, source in sources.items():
        text = pages[folder / f"{name}.html"].text
        assert text.count('<div class="arithmatex"><math') == source.count("$$") // 2, name
        prose = re.sub(r"<(code|script).*?</\1>", "", text, flags=re.DOTALL)
        assert re.findall(r"\\[a-z(\[]+|\$", prose) == [], name
    assert "<math" in pages[folder / "methods.html"].text

    for path, page in pages.items():
        assert [x for x in page.loaded if "//" in x] == []
        assert [x for x in page.links + page.loaded if is_broken(x, path, pages)] == [], path


def is_broken(link, origin, pages):
    address, anchor = urldefrag(unquote(link))
    target = Path(origin.parent, address).resolve() if address else origin
    has_anchor = target not in pages or anchor in pages[target].ids
    return "//" not in link and not (target.is_file() and has_anchor)
