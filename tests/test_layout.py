"""What is computed, how it runs and what a caller may pass stay apart."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import lowlight_torch as ll

ROOT = Path(ll.__file__).parent
# A part may import from itself and from the rows before it.
LAYERS = [
    {"_migrations", "_runtime"},
    {"_kernels"},
    {"ops"},
    {"_contract", "_registration"},
    {"methods"},
    {"_catalog"},
    {"_augment", "io", "losses", "metrics", "video"},
    {"albumentations", "augmentation", "functional", "transforms"},
    {"cli"},
    {"__main__"},
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports(module):
    """The package's modules that this one imports, wherever it does."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for name in names:
            if name.startswith("lowlight_torch."):
                name = name.removeprefix("lowlight_torch.")
                yield from [x for x in (name, name.rpartition(".")[0]) if x in FILES][:1]


def part(module):
    return module.partition(".")[0]


def test_imports_point_one_way():
    pairs = {(part(module), part(other)) for module in FILES for other in imports(module)}
    assert ("methods", "ops") in pairs
    assert [(a, b) for a, b in pairs if a != b and RANK[a] <= RANK[b]] == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(module)) for module in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


@pytest.mark.parametrize("folder", ["ops", "_registration", "methods"])
def test_the_maths_never_asks_how_it_runs(folder):
    questions = (
        r"is_compiling|is_exporting|is_tracing|requires_grad|is_cuda|is_cpu|_(runtime|kernels)\.\w"
    )
    modules = [module for module in FILES if part(module) == folder]
    assert modules
    assert [module for module in modules if re.search(questions, FILES[module].read_text())] == []


def test_private_names_of_torch_are_in_one_file_and_only_looked_up():
    def named_in(module):
        for node in ast.walk(ast.parse(FILES[module].read_text())):
            if isinstance(node, ast.Attribute | ast.Import | ast.ImportFrom):
                yield from re.findall(
                    r"^(?:from |import )?torch\b.*[. ]_[A-Za-z]", ast.unparse(node)
                )

    assert {module: names for module in FILES if (names := list(named_in(module)))} == {}
    looked_up = [x for x in FILES if re.search(r'"torch[\w.:]*[.:]_', FILES[x].read_text())]
    assert looked_up == ["_runtime.torch_internals"]
