"""Reading what a release stored without the package, so without any of its migrations."""

import pickle
from types import SimpleNamespace

import torch


def as_stored(path):
    """The file, and every stand-in that it holds for one of the package's classes or objects.

    Each has the `name` that was stored. An object has its `attributes`, and a tuple its `fields`.
    """
    found = []

    class StandIn:
        attributes = None

        def __new__(cls, *fields):
            found.append(object.__new__(cls))
            found[-1].fields = fields
            return found[-1]

        def __setstate__(self, attributes):
            self.attributes = attributes

    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            if not module.startswith("lowlight_torch"):
                return super().find_class(module, name)
            found.append(type(name, (StandIn,), {"name": f"{module}.{name}"}))
            return found[-1]

    reader = SimpleNamespace(__name__=__name__, Unpickler=Unpickler)
    return torch.load(path, weights_only=False, pickle_module=reader), found


def layouts(path):
    """The package's names in a file, each class's attributes, and the ways of holding them."""
    found = set()
    for each in as_stored(path)[1]:
        found.add(each.name)
        if each.attributes:
            held = {x: each.attributes[x] for x in ("_parameters", "_buffers", "_modules")}
            found.add((each.name, frozenset(each.attributes).union(*held.values())))
            found.update(kind for kind, names in held.items() if names)
    return found
