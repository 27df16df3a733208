"""Released names, arguments and flags may be added to, but never removed or changed."""

import json

import pytest

import lowlight_torch as ll
from tests.release import RELEASES, STORED, interface


def stored(kind):
    """Each entry of every release, by its version and its name."""
    files = {version: json.loads((STORED / version / kind).read_text()) for version in RELEASES}
    return {(version, name): x for version, each in files.items() for name, x in each.items()}


NAMES, COMMANDS = stored("names.json"), stored("commands.json")


def positional(parameters):
    return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize(("version", "name"), NAMES)
def test_a_name_takes_what_it_took(version, name):
    released, today = NAMES[version, name], interface.describe(name)
    # Only the nearest base: what that extends is up to its own library.
    assert set(released["bases"][:1]) <= set(today["bases"])
    old, new = released["parameters"], today["parameters"]
    assert [parameter for parameter in old if parameter not in new] == []
    assert positional(new)[: len(positional(old))] == positional(old)
    added = [parameter for parameter in new if parameter not in old]
    assert [key for key, kind, default in added if default is None and "VAR" not in kind] == []


def test_a_star_import_gives_what_it_gave():
    exported = {*ll.__all__}
    for module in interface.SUBMODULES:
        exported |= {f"{module}.{name}" for name in getattr(ll, module).__all__}
    assert {name for _, name in NAMES if not name.endswith((".forward", ".estimate"))} <= exported


@pytest.mark.parametrize(("version", "command"), COMMANDS)
def test_a_command_takes_what_it_took(version, command):
    released, today = COMMANDS[version, command], interface.commands()[command]
    assert released.keys() <= today.keys()
    for flag, old in released.items():
        new = today[flag]
        assert set(old["choices"] or ()) <= set(new["choices"] or ()), flag
        assert {**new, "choices": None} == {**old, "choices": None}, flag
    assert [flag for flag in today.keys() - released.keys() if today[flag]["required"]] == []
