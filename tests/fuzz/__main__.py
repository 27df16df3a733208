"""Fuzz one parser with atheris: `python -m tests.fuzz PARSER FOLDER [libFuzzer's options]`.

FOLDER keeps the corpus between runs, and receives any input that fails, hangs or takes too much.
"""

import argparse
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["lowlight_torch"]):
    from lowlight_torch.io._formats import FORMATS
    from tests.fuzz import seeds
    from tests.fuzz.targets import TARGETS

    for format in FORMATS.values():
        format.codec()

LIMITS = "-max_total_time=600 -timeout=5 -rss_limit_mb=1024 -max_len=16384 -print_final_stats=1"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parser", choices=TARGETS)
    parser.add_argument("folder", type=Path)
    arguments, options = parser.parse_known_args()
    name, corpus = arguments.parser, arguments.folder / arguments.parser
    corpus.mkdir(parents=True, exist_ok=True)
    for index, seed in enumerate(getattr(seeds, name)()):
        (corpus / f"seed-{index}").write_bytes(seed)
    logging.disable()
    warnings.simplefilter("ignore")
    with tempfile.NamedTemporaryFile(dir=arguments.folder) as scratch:
        words = [sys.argv[0], str(corpus), f"-artifact_prefix={corpus}-", *LIMITS.split(), *options]
        atheris.Setup(words, lambda data: TARGETS[name](data, Path(scratch.name)))
        atheris.Fuzz()


main()
