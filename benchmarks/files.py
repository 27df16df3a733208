"""`ll.io` against OpenCV at like settings, on one thread and on several.

    python -m benchmarks.files [--threads 2] [--cpu-time]

Both read the same files, and both write JPEG at quality 95 without chroma subsampling, and PNG with
Paeth's filter and run lengths. `ll.io` also turns the channels to the front and back, keeps a
camera's EXIF, and names each file only once it is whole.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image

import lowlight_torch as ll
from benchmarks._common import dark_photo, print_table

Work = Callable[[int], object]  # takes the number of a file

SIZES = {"600x400": (400, 600, 64), "12 MP": (3000, 4000, 4)}  # and how many files
ROUNDS = 7
LIKE_OURS = {
    ".jpg": {"JPEG_QUALITY": 95, "JPEG_SAMPLING_FACTOR": cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444},
    ".png": {
        "PNG_COMPRESSION": 1,
        "PNG_STRATEGY": cv2.IMWRITE_PNG_STRATEGY_RLE,
        "PNG_FILTER": cv2.IMWRITE_PNG_FILTER_PAETH,
    },
}


def camera_exif(number: int) -> Image.Exif:
    """Some sixty tags and a maker note, which differ from file to file."""
    exif = Image.Exif()
    exif.update({271: "Maker", 272: "Model", 274: 1, 282: 72.0, 283: 72.0, 296: 2})
    details = {0xC000 + tag: number + tag for tag in range(50)}
    exif[ExifTags.IFD.Exif] = details | {37500: bytes(20_000), 40962: 1, 40963: 1}
    return exif


def works(folder: Path, suffix: str, height: int, width: int, count: int) -> dict[str, list[Work]]:
    """Ours and OpenCV's, for reading and for writing."""
    image = (dark_photo(height, width)[0].sqrt() * 255).round().byte()
    pixels = np.ascontiguousarray(image.permute(1, 2, 0))
    sources = [str(folder / f"{number}{suffix}") for number in range(count)]
    for number, path in enumerate(sources):
        Image.fromarray(pixels).save(path, quality=92, compress_level=1, exif=camera_exif(number))
    kept = [ll.io.read_image(path, return_metadata=True)[1] for path in sources]
    flags = [x for k, v in LIKE_OURS[suffix].items() for x in (getattr(cv2, f"IMWRITE_{k}"), v)]
    targets = iter([str(folder / f"out{n}{suffix}") for n in range(4 * ROUNDS * count)])
    return {
        "read": [
            lambda n: ll.io.read_image(sources[n], return_metadata=True),
            lambda n: cv2.imread(sources[n]),
        ],
        "write": [
            lambda n: ll.io.write_image(next(targets), image, metadata=kept[n]),
            lambda n: cv2.imwrite(next(targets), pixels, flags),
        ],
    }


def rows(threads: int, clock: Callable[[], float]) -> Iterator[list[str]]:
    def seconds(work: Work, count: int, workers: int) -> float:
        with ThreadPoolExecutor(workers) as pool:
            start = clock()
            for _ in pool.map(lambda number: work(number) is None, range(count)):
                pass
            return (clock() - start) / count

    for size, (height, width, least) in SIZES.items():
        for suffix in LIKE_OURS:
            with tempfile.TemporaryDirectory() as folder:
                count = max(least, 2 * threads)
                for verb, pair in works(Path(folder), suffix, height, width, count).items():
                    trials = [(work, count, workers) for workers in (1, threads) for work in pair]
                    rounds = [[seconds(*trial) for trial in trials] for _ in range(ROUNDS)]
                    ours, theirs, *together = np.min(rounds, 0)
                    cells = (ours * 1e3, ours / theirs, ours / together[0], theirs / together[1])
                    yield [f"{verb} {suffix}, {size}", *(f"{cell:.2f}" for cell in cells)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; no speed-ups")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    header = ["work", "ms", "over OpenCV's", f"{arguments.threads} threads over one", "OpenCV's"]
    found = rows(arguments.threads, time.process_time if arguments.cpu_time else time.perf_counter)
    shown = 3 if arguments.cpu_time else len(header)
    print_table("The best of seven rounds", header[:shown], (row[:shown] for row in found))


if __name__ == "__main__":
    main()
