"""Any bytes give a picture or an `ImageFileError`, with bounded work."""

import random

import pytest

from tests.fuzz import seeds
from tests.fuzz.targets import TARGETS

EXTREMES = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\x7f\xff", b"\0\0\0\x08", b"\x08\0\0\0", b"\1"]


def mutated(seed, rng):
    data = bytearray(seed)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data)), rng.randrange(len(data))
        patch = rng.choice([rng.randbytes(1), rng.choice(EXTREMES), data[other : other + 12]])
        data[at : at + len(patch)] = patch
    return bytes(data if rng.random() < 0.9 else data[: rng.randrange(len(data))])


@pytest.mark.filterwarnings("ignore")  # the decoders' own remarks
@pytest.mark.parametrize("parser", TARGETS)
def test_mutants_of_the_fuzzers_seeds(tmp_path, parser):
    rng = random.Random(0)
    for seed in getattr(seeds, parser)():
        for data in (seed, *(mutated(seed, rng) for _ in range(30))):
            TARGETS[parser](data, tmp_path / "mutant")
