"""Speed and memory: `python -m benchmarks.speed [TABLE...] [--device cuda]`.

Times are medians. The two sides of every ratio are measured in turns, in one run, on the same
number of threads. Photos come from LOWLIGHT_DATA, or from scikit-image without it.
"""

import argparse

import torch

from benchmarks.speed import peers, tables
from lowlight_torch._catalog import METHODS

TABLES = {
    "peers": peers.against_opencv,
    "methods": tables.eager_and_compiled,
    "training": tables.training,
    "batches": tables.batches,
    "large": tables.large_images,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of {', '.join(TABLES)}")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--no-compile", dest="compile", action="store_false")
    parser.add_argument(
        "--opencv-python",
        default="/usr/bin/python3",
        help="a Python whose OpenCV has BIMEF; Debian's python3-opencv does, PyPI's wheels do not",
    )
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {', '.join(unknown)}; there are {', '.join(TABLES)}")
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    for name in options.tables or TABLES:
        TABLES[name](options)


if __name__ == "__main__":
    main()
