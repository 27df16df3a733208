"""Our BIMEF and Mertens fusion beside OpenCV's, which runs on the CPU whatever the device."""

import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import arguments, dark_photo
from benchmarks.speed.measure import Work, in_fresh_process, in_turns
from benchmarks.speed.report import Report, Row

Peer = tuple[str, Work] | None


def against_opencv(options: Namespace, report: Report) -> None:
    for size in ((400, 600), (1080, 1920)):
        report.table(
            f"Against OpenCV at {size[1]}x{size[0]}; three exposures for Mertens",
            [name for name in PEERS if name in options.methods],
            partial(in_fresh_process, _row, size, options),
        )


def _row(size: tuple[int, int], options: Namespace, name: str) -> Row:
    (given,) = arguments(name, dark_photo(*size))
    pixels, given = (given[0] * 255).round().byte(), given.to(options.device)
    ours = {"eager": getattr(ll.functional, name)}
    if options.compile:
        ours["compiled"] = torch.compile(ours["eager"], dynamic=True, fullgraph=True)
    works: list[Work] = [partial(run, given) for run in ours.values()]
    with PEERS[name](pixels, options) as peer:
        rounds, burst = (5, 5) if size[0] < 1000 else (3, 2)
        times = in_turns([*works, peer[1]] if peer else works, options.device, rounds, burst)
    row = {"OpenCV": peer[0] if peer else "missing"}
    row["its ms"] = f"{times[-1] * 1e3:.1f}" if peer else "missing"
    for mode, time in zip(ours, times, strict=False):
        row[f"{mode}, ms"] = f"{time * 1e3:.1f}"
        row[f"{mode}, faster"] = f"{times[-1] / time:.2f}x" if peer else "missing"
    return row


@contextmanager
def _mertens(bracket: Tensor, options: Namespace) -> Iterator[Peer]:
    try:
        import cv2
    except ImportError:
        yield None
        return
    cv2.setNumThreads(torch.get_num_threads())
    arrays, merge = (
        list(bracket.movedim(-3, -1).contiguous().numpy()),
        cv2.createMergeMertens(1, 1, 1),
    )
    yield cv2.__version__, lambda: merge.process(arrays)


@contextmanager
def _bimef(photo: Tensor, options: Namespace) -> Iterator[Peer]:
    if not Path(options.opencv_python).exists():
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        ll.io.write_image(path := Path(folder, "photo.png"), photo)
        script, threads = Path(__file__).with_name("opencv_bimef.py"), str(torch.get_num_threads())
        command = [options.opencv_python, "-I", script, path, threads]
        pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
        with subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, stderr=quiet) as process:

            def run() -> str:
                assert process.stdin is not None
                assert process.stdout is not None
                with suppress(BrokenPipeError):
                    process.stdin.write(b"\n")
                return process.stdout.readline().decode().strip()

            version = run()
            yield (version, run) if version else None


PEERS = {"bimef": _bimef, "mertens_fusion": _mertens}
