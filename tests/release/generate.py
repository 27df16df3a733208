"""Writes `stored/`. Run it from the root of a clone.

When a wrong result has been corrected, store the working tree's answer for that case alone:

    python -m tests.release.generate correct CASE [CASE ...] --reason "What was wrong."

A case is named as its file in `stored/results`, and as its test. The reason is kept in that file.
Nothing else may change a stored figure, and nothing may change the other fixtures.

After adding a release, a case or a recipe, write the files that are missing by running each
release, the oldest first. It is taken from the git history:

    python -m tests.release.generate release VERSION
"""

import argparse
import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import torch

from tests.release import RELEASES, STORED
from tests.release.layouts import layouts

# This folder's modules import the package, so they are imported once its source has been chosen.


def store_release(version):
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        command = ["git", "archive", "-o", archive, RELEASES[version], "lowlight_torch"]
        subprocess.run(command, check=True)
        with tarfile.open(archive) as source:
            source.extractall(folder, filter="data")
        sys.path.insert(0, folder)
        from tests.release import interface, modules, results

        assert interface.ll.__file__.startswith(folder)
        names = {name: interface.describe(name) for name in interface.public_names()}
        documents = {f"{version}/names": names, f"{version}/commands": interface.commands()}
        for name in results.CASES:
            documents[f"results/{name}"] = {"corrections": [], "tensors": results.compute(name)}
        for name, document in documents.items():
            if not (path := STORED / f"{name}.json").exists():
                write_json(path, document)
        store_modules(version, modules)


def store_modules(version, modules):
    """Each running enhancer, and each other module that has a layout which is not yet stored."""
    known = set().union(*map(layouts, STORED.glob("*/modules/*.pt")))
    # Those with tensors come first, since their checkpoints hold the most.
    for name in sorted(modules.RECIPES, key=lambda x: ("parameters" not in x, "defaults" in x)):
        if (path := STORED / f"{version}/modules/{name}.pt").exists():
            continue
        path.parent.mkdir(parents=True, exist_ok=True)
        module = modules.RECIPES[name].build()
        stored = {"module": module, "state_dict": module.state_dict()}
        if is_running := name.endswith("running"):
            stored["next"] = modules.next_frame(module)
        torch.save(stored, path)
        if not is_running and layouts(path) <= known:
            path.unlink()
        else:
            known |= layouts(path)


def store_corrections(names, reason):
    from tests.release import results

    if unknown := [name for name in names if name not in results.CASES]:
        sys.exit(f"no case is named {', '.join(unknown)}; there are {', '.join(results.CASES)}")
    for name in names:
        path = STORED / f"results/{name}.json"
        corrections = list(dict.fromkeys([*json.loads(path.read_text())["corrections"], reason]))
        write_json(path, {"corrections": corrections, "tensors": results.compute(name)})


def write_json(path, document):
    """One line for each entry of the second level, which keeps files short and diffs readable."""

    def layout(value, depth):
        if depth == 2 or not isinstance(value, dict):
            return json.dumps(value, allow_nan=False)
        indent = "  " * depth
        lines = (f"{indent}  {json.dumps(k)}: {layout(v, depth + 1)}" for k, v in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(layout(document, 0) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("release").add_argument("version", choices=RELEASES)
    correct = actions.add_parser("correct")
    correct.add_argument("cases", nargs="+", metavar="CASE")
    correct.add_argument("--reason", required=True)
    options = parser.parse_args()
    if options.action == "release":
        store_release(options.version)
    else:
        store_corrections(options.cases, options.reason)
