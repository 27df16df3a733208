"""Speed and memory: `python -m benchmarks.speed [TABLE...] [--baseline CHECKOUT] [--resume FILE]`.

Times are medians. The two sides of every ratio are measured in turns, in one run, on the same
number of threads. Photos come from LOWLIGHT_DATA, or from scikit-image without it.
"""

import argparse
from pathlib import Path

import torch

from benchmarks.speed import defaults, peers, tables
from benchmarks.speed.report import Report
from lowlight_torch._catalog import METHODS

TABLES = {
    "defaults": defaults.default_calls,
    "methods": tables.eager_and_compiled,
    "peers": peers.against_opencv,
    "fixed": tables.fixed_size,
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
        "--baseline",
        type=Path,
        metavar="CHECKOUT",
        help="another checkout, whose times to compare with",
    )
    parser.add_argument(
        "--resume",
        type=Path,
        metavar="FILE",
        help="keep each finished row in this file, and measure only those that it lacks",
    )
    parser.add_argument(
        "--opencv-python",
        default="/usr/bin/python3",
        help="a Python whose OpenCV has BIMEF; Debian's python3-opencv does, PyPI's wheels do not",
    )
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"no table {', '.join(unknown)}; there are {', '.join(TABLES)}")
    if options.baseline and not (options.baseline / "lowlight_torch").is_dir():
        parser.error(f"{options.baseline} holds no lowlight_torch")
    device = options.device
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    setup = f"torch {torch.__version__} on {hardware}, {torch.get_num_threads()} threads"
    print(setup)
    report = Report(options.resume, f"{setup}; compile {options.compile}; {options.baseline}")
    for name in options.tables or TABLES:
        TABLES[name](options, report)


if __name__ == "__main__":
    main()
