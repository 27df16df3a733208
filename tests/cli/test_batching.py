"""Batches, overlap, bounded memory and running out of memory."""

import threading
from pathlib import Path

import numpy as np
import pytest
import torch

from lowlight_torch._catalog import SINGLE_IMAGE_METHODS
from lowlight_torch.cli import photo_files
from lowlight_torch.cli.batch import pipeline
from tests.cli.folders import enhanced, listing, numbered
from tests.io.samples import largest_difference, load, save, scene


def assert_all_inverted():
    assert listing("out") == listing("in")
    for name in listing("in"):
        np.testing.assert_array_equal(load(Path("out", name)), ~load(Path("in", name)))


@pytest.fixture(autouse=True)
def _one_thread():
    """With more, batches are computed side by side, in no fixed order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture
def shapes(use_method):
    """The shape of each batch, given to a method that inverts."""
    seen = []
    use_method(lambda batch: seen.append(tuple(batch.shape)) or ~batch)
    return seen


def test_interleaved_sizes_are_batched_apart(lowlight, shapes):
    for index in range(17):
        save(Path(f"in/{index:02}.png"), scene(*((30, 20) if index % 2 else (20, 30)), seed=index))
    assert lowlight("enhance in -o out --batch-size 4").status == 0
    assert sorted(shapes) == [(1, 3, 20, 30), *[(4, 3, 20, 30)] * 2, *[(4, 3, 30, 20)] * 2]
    assert_all_inverted()


def test_by_default_small_images_are_batched_and_large_ones_are_not(lowlight, shapes):
    numbered(8)
    for name in ("in/x.bmp", "in/y.bmp"):
        save(Path(name), scene(1000, 1000))
    assert lowlight("enhance in -o out --device cpu").status == 0
    assert sorted(shape[0] for shape in shapes) == [1, 1, 8]


@pytest.mark.parametrize("all_sizes_differ", [False, True])
def test_images_in_memory_do_not_grow_with_the_folder(
    lowlight, shapes, monkeypatch, all_sizes_differ
):
    for index in range(150):
        save(Path(f"in/{index:03}.png"), scene(8, 8 + index * all_sizes_differ, seed=index))
    steps, read, write = [], photo_files.load, photo_files.save
    monkeypatch.setattr(pipeline, "_thread_count", lambda: 2)
    monkeypatch.setattr(photo_files, "load", lambda *a: steps.append(1) or read(*a))
    monkeypatch.setattr(photo_files, "save", lambda *a: write(*a) or steps.append(-1))
    assert lowlight("enhance in -o out --batch-size 4").status == 0
    assert 4 <= np.cumsum(steps).max() <= 2 + 5 * 4  # decoding, and five batches
    assert_all_inverted()


def test_decoding_and_encoding_overlap_with_compute(lowlight, use_method, monkeypatch):
    numbered(3)
    # This opens only while file 0 is written, file 1 computed and file 2 read, all at once.
    meeting, calls = threading.Barrier(3, timeout=20), []
    read, write = photo_files.load, photo_files.save

    def meet(now):
        if now:
            meeting.wait()

    monkeypatch.setattr(photo_files, "load", lambda path, *a: meet("002" in path) or read(path, *a))
    monkeypatch.setattr(
        photo_files, "save", lambda claim, *a: meet("000" in claim.job.target) or write(claim, *a)
    )
    use_method(lambda batch: calls.append(1) or meet(len(calls) == 2) or ~batch)
    assert lowlight("enhance in -o out --batch-size 1").status == 0
    assert_all_inverted()


def test_small_batches_share_out_the_cores_and_large_ones_get_them_all(lowlight, use_method):
    numbered(5)
    save(Path("in/large.bmp"), scene(1600, 1600))
    meeting, threads = threading.Barrier(2, timeout=20), []

    def invert(batch):
        threads.append(torch.get_num_threads())
        if threads[-1] == 1:
            meeting.wait()
        return ~batch

    use_method(invert)
    torch.set_num_threads(2)
    assert lowlight("enhance in -o out --batch-size 1 --device cpu").status == 0
    assert (threads, torch.get_num_threads()) == ([2, 1, 1, 1, 1, 2], 2)
    assert_all_inverted()


@pytest.mark.parametrize("name", SINGLE_IMAGE_METHODS)
def test_batches_side_by_side_give_the_results_of_single_calls(lowlight, name):
    sources = numbered(9)
    torch.set_num_threads(2)
    assert lowlight("enhance in -o out --batch-size 2 --method", name).status == 0
    torch.set_num_threads(1)
    for source in sources:
        assert largest_difference(load(Path("out", source.name)), enhanced(load(source), name)) <= 1


def exhaust_cpu():
    torch.empty(2**60, dtype=torch.uint8)


def exhaust_cuda():
    raise torch.OutOfMemoryError("Tried to allocate 2.00 GiB")


def exhaust_cublas():
    raise RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`")


def exhaust_cudnn():
    raise RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED")


@pytest.mark.parametrize("exhaust", [exhaust_cpu, exhaust_cuda, exhaust_cublas, exhaust_cudnn])
def test_a_batch_that_does_not_fit_is_halved_for_good(lowlight, use_method, exhaust):
    numbered(16)
    sizes = []
    use_method(lambda batch: sizes.append(len(batch)) or (exhaust() if len(batch) > 3 else ~batch))
    status, _, errors = lowlight("enhance in -o out --batch-size 8")
    assert (status, errors) == (0, [])
    assert sizes[:3] == [8, 4, 2]
    assert (max(sizes[2:]), sum(sizes[2:])) == (2, 16)
    assert_all_inverted()


def test_an_image_that_does_not_fit_alone_fails_alone(lowlight, use_method):
    numbered(3)
    save(Path("in/001.png"), scene(90, 90))
    use_method(lambda batch: exhaust_cpu() if batch.shape[-1] == 90 else ~batch)
    status, _, errors = lowlight("enhance in -o out")
    assert (status, errors) == (1, ["lowlight: in/001.png: out of memory"])
    assert listing("out") == ["000.png", "002.png"]


def test_compile_serves_every_size_with_one_function(lowlight, shapes, monkeypatch):
    numbered(7)
    options = []
    monkeypatch.setattr(torch, "compile", lambda method, **given: options.append(given) or method)
    assert lowlight("enhance in -o out --batch-size 3 --compile").status == 0
    assert options == [{"dynamic": True}]
    assert shapes == [(3, 3, 40, 56), (3, 3, 40, 56), (1, 3, 40, 56)]
    assert_all_inverted()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from inside the compiler
def test_compiled_results_equal_eager_ones(lowlight):
    sources = numbered(3)
    assert lowlight("enhance in -o out --batch-size 2 --compile").status == 0
    for source in sources:
        assert largest_difference(load(Path("out", source.name)), enhanced(load(source))) <= 1
