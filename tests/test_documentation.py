"""Every example in the docstrings, the README, the manual and the notebooks runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import nbformat
import pytest
import torch
from nbclient import NotebookClient

import lowlight_torch as ll
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch._contract.docstrings import explanations
from tests.io.samples import AVIF, has

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(ll.__path__, "lowlight_torch.")]
if not has(**AVIF):  # An older Pillow lacks the plugin that this codec imports.
    MODULES.remove("lowlight_torch.io._codecs.avif")


def public():
    modules = [ll, *(getattr(ll, name) for name in ll._SUBMODULES)]
    return [(name, getattr(module, name)) for module in modules for name in module.__all__]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def test_docstrings():
    scope = {"torch": torch, "ll": ll}
    results = [doctest.testmod(importlib.import_module(name), extraglobs=scope) for name in MODULES]
    assert sum(result.attempted for result in results) > 50
    assert sum(result.failed for result in results) == 0


@pytest.mark.usefixtures("quiet_tracers")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_pages(page):
    scope = {"__name__": "__main__"}
    # A reader may run a page again, among the files that it wrote.
    for example in examples(page) * (2 if "write_image(" in "".join(examples(page)) else 1):
        exec(compile(example, page.name, "exec"), scope)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name, _ in public() if not re.search(rf"`{name}\b", text)] == []


def test_every_argument_is_explained():
    def unexplained(thing):
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        names = [] if is_error else inspect.signature(thing).parameters
        return [name for name in names if name[0] != "_" and name not in explanations(thing)]

    assert [(name, missing) for name, x in public() if (missing := unexplained(x))] == []


def test_each_methods_steps_can_still_be_drawn():
    from docs.tools.steps import STEPS

    dark = torch.rand(3, 48, 64) / 8
    for name, (draw, _) in STEPS.items():
        given = dark if name in SINGLE_IMAGE_METHODS else torch.stack([dark, 3 * dark, 8 * dark])
        assert all(panel.isfinite().all() for _, panel in draw(given)), name


def test_the_pictures_are_all_shown_and_stay_small():
    pictures, text = list(ROOT.glob("docs/images/*")), "".join(map(Path.read_text, PAGES))
    assert [path.name for path in pictures if f"images/{path.name}" not in text] == []
    assert sum(path.stat().st_size for path in pictures) < 3e6


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=300).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any(kind.startswith("image/") for output in outputs for kind in output.get("data", {}))
