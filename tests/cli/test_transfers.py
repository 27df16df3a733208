"""On a GPU, the command copies through pinned memory while other batches are computed."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lowlight_torch.cli.batch import engine as _engine
from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.overlap import computed
from lowlight_torch.cli.batch.transfers import CudaTransfers
from lowlight_torch.io._orientation import turned


def batches(dtype, count=3):
    pixels = np.random.default_rng(0).integers(0, 200, (count, 2, 3, 5, 4)).astype(dtype)
    return [[Item("", (image,), image) for image in batch] for batch in pixels]


def assert_doubled(results, count):
    pairs = [pair for batch in results for pair in batch]
    assert len(pairs) == count
    for item, result in pairs:
        np.testing.assert_array_equal(result, 2 * item.context, strict=True)


def doubled(batch):
    return (2 * batch.float()).to(batch.dtype)


@pytest.fixture
def steps(monkeypatch):
    """What is asked of CUDA, whose streams and pinned memory are played by the CPU."""
    asked, names = [], iter(["uploads", "downloads"])

    def stream(name):
        return SimpleNamespace(
            name=name,
            wait_stream=lambda other: asked.append(f"{name} waits for {other.name}"),
            record_event=lambda: SimpleNamespace(synchronize=lambda: asked.append("host waits")),
        )

    @contextmanager
    def on_stream(stream):
        yield asked.append(f"copy on {stream.name}")

    def pinning(make):
        def pinned(*arguments, pin_memory=False, **options):
            asked.extend(["pin"] * pin_memory)
            return make(*arguments, **options)

        return pinned

    monkeypatch.setattr(torch.cuda, "Stream", lambda _: stream(next(names)))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: stream("compute"))
    monkeypatch.setattr(torch.cuda, "stream", on_stream)
    monkeypatch.setattr(
        torch.Tensor, "record_stream", lambda _, stream: asked.append(f"keep for {stream.name}")
    )
    for name in ("empty", "empty_like"):
        monkeypatch.setattr(torch, name, pinning(getattr(torch, name)))
    monkeypatch.setattr(_engine, "transfers_for", lambda _: CudaTransfers(torch.device("cpu")))
    return asked


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_the_next_batch_is_under_way_before_the_host_waits(steps, dtype):
    engine = Engine(lambda x: steps.append("compute") or doubled(x), torch.device("cuda"))
    assert_doubled(computed(batches(dtype), engine), 6)
    up = ["pin", "copy on uploads", "compute waits for uploads", "keep for compute"]
    down = ["pin", "downloads waits for compute", "copy on downloads", "keep for downloads"]
    batch = [*up, "compute", *down]
    assert steps == [*batch, *batch, "host waits", *batch, "host waits", "host waits"]


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_the_host_copies_pixels_as_they_lie_and_the_device_turns_them(
    monkeypatch, orientation, dtype
):
    stored = np.random.default_rng(0).integers(0, 100, (2, 5, 4, 3)).astype(dtype)
    shown = [turned(image, orientation).transpose(2, 0, 1) for image in stored]
    engine, seen = Engine(lambda x: seen.append(x) or doubled(x), torch.device("cpu")), []
    stack = engine._transfers._stacked
    monkeypatch.setattr(engine._transfers, "_stacked", lambda x: seen.append(x) or stack(x))
    results = engine.run([Item("", (image,), image) for image in shown])
    assert_doubled([results], 2)
    np.testing.assert_array_equal(seen[0], stored)
    assert seen[1].is_contiguous()
    assert all(result.transpose(1, 2, 0).flags.c_contiguous for _, result in results)


def test_a_fault_that_the_device_reports_late_fails_its_batch(monkeypatch):
    def fail():
        raise RuntimeError("device-side assert")

    engine = Engine(doubled, torch.device("cpu"))
    monkeypatch.setattr(engine._transfers, "download", lambda x: (x.numpy(), fail))
    results = engine.run(batches(np.uint8)[0])
    assert [str(result) for _, result in results] == ["device-side assert"] * 2


@pytest.mark.gpu
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_batches_come_back_from_cuda(dtype):
    engine = Engine(doubled, torch.device("cuda"))
    assert_doubled(computed(batches(dtype, count=40), engine), 80)
