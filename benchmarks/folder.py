"""Throughput and peak memory of `lowlight enhance` on a folder of JPEGs.

    python -m benchmarks.folder [--method NAME] [--device DEVICE] [--files 1000] [--size 600x400]

The command is compared with decoding, compute and encoding, each alone on all cores with `ll.io`
and the bare module. Compute is the faster of all cores on a batch and a batch to a core. The stages
are timed on a tenth of the files, before and after the command, as speeds drift.

The command runs as a process on that tenth and on all files. Its throughput is that of the further
files, which leaves out the import of torch; the figure with start-up is printed too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np
import skimage.data
import torch
from PIL import Image

import lowlight_torch as ll
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.model import build_method

T = TypeVar("T")

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()

# A child's peak memory starts from its parent's, so a small parent must stand between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def make_photos(folder: Path, count: int, width: int, height: int) -> list[Path]:
    """Crops of a dusk photo, each darkened by its own amount, with sensor noise."""
    photo, random = skimage.data.rocket().astype(np.float32), np.random.default_rng(0)
    photo = np.pad(photo, [(0, height), (0, width), (0, 0)], "symmetric")
    photo += random.normal(0, 6, photo.shape)
    folder.mkdir()
    paths = [folder / f"{index:05}.jpg" for index in range(count)]
    for path in paths:
        top, left = random.integers(0, (27, 40))
        crop = photo[top : top + height, left : left + width] * random.uniform(0.2, 0.7)
        Image.fromarray(crop.clip(0, 255).astype(np.uint8)).save(path, quality=92)
    return paths


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def stages_alone(paths: list[Path], out: Path, name: str, device: torch.device) -> np.ndarray:
    """Seconds a file for decoding, compute and encoding, with the command's batch size."""
    method = build_method(name, (), device)

    def decode(path: Path) -> np.ndarray:
        return ll.io.read_image(path).numpy()

    @torch.inference_mode()
    def compute(batch: torch.Tensor) -> np.ndarray:
        return method(batch.to(device)).cpu().numpy()

    def encode(path: Path, pixels: np.ndarray) -> None:
        ll.io.write_image(out / path.name, torch.from_numpy(pixels))

    out.mkdir()
    with ThreadPoolExecutor(CORES) as pool:
        images, decoding = timed(lambda: list(pool.map(decode, paths)))
        size = Engine(method, device).batch_size(Item("", (images[0],), None))
        batches = torch.from_numpy(np.stack(images)).split(size)
        compute(batches[0])
        results, computing = timed(lambda: [image for b in batches for image in compute(b)])
        if device.type == "cpu":
            threads = torch.get_num_threads()
            torch.set_num_threads(1)
            computing = min(computing, timed(lambda: list(pool.map(compute, batches)))[1])
            torch.set_num_threads(threads)
        _, encoding = timed(lambda: list(pool.map(encode, paths, results)))
    return np.array([decoding, computing, encoding]) / len(paths)


def command(folder: Path, out: Path, name: str, device: torch.device) -> tuple[float, float]:
    """Seconds and peak resident megabytes of the command."""
    words = [sys.executable, "-c", MEASURE, sys.executable, "-m", "lowlight_torch", "enhance"]
    words += [str(folder), "-o", str(out), "--method", name, "--device", str(device)]
    peak, seconds = timed(lambda: int(subprocess.check_output(words)))
    if sorted(os.listdir(out)) != sorted(os.listdir(folder)):
        raise RuntimeError("the command left files undone")
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=SINGLE_IMAGE_METHODS, default=SINGLE_IMAGE_METHODS[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--size", default="600x400", metavar="WIDTHxHEIGHT")
    arguments = parser.parse_args()
    size = [*map(int, arguments.size.split("x"))]
    name, device, many = arguments.method, arguments.device, arguments.files
    few = max(many // 10, 1)

    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        sample = make_photos(root / "few", few, *size)
        make_photos(root / "many", many, *size)
        seconds_of_few, peak_of_few = command(root / "few", root / "few-out", name, device)
        before = stages_alone(sample, root / "before", name, device)
        seconds, peak_of_many = command(root / "many", root / "many-out", name, device)
        after = stages_alone(sample, root / "after", name, device)

    stages = (before + after) / 2
    alone, running, whole = (
        1 / stages.sum(),
        (many - few) / (seconds - seconds_of_few),
        many / seconds,
    )
    share, growth = running / alone, peak_of_many / peak_of_few - 1
    print(f"{many} JPEGs of {arguments.size}, {name} on {device}, {CORES} cores")
    print("alone, ms a file: decode {:.2f}, compute {:.2f}, encode {:.2f}".format(*stages * 1e3))
    print(f"stages alone: {alone:.1f} files/s")
    print(f"command:      {running:.1f} files/s, {share:.0%} of that (target: 80% or more)")
    print(f"with start:   {whole:.1f} files/s, {whole / alone:.0%}")
    print(f"peak memory:  {peak_of_few:.0f} MB for {few} files, {peak_of_many:.0f} MB for {many}")
    print(f"growth:       {growth:+.1%} (target: within 20%)")
    return 0 if share >= 0.8 and growth <= 0.2 else 1


if __name__ == "__main__":
    sys.exit(main())
