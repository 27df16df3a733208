"""One clip on its way through the command: decoding, computing and encoding overlap."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache, partial
from typing import Any, BinaryIO, cast

import av
import numpy as np
import torch
from tqdm import tqdm

from lowlight_torch.cli.batch.engine import Engine, Item
from lowlight_torch.cli.batch.overlap import ahead, prefetched
from lowlight_torch.cli.batch.workers import torchrun
from lowlight_torch.cli.clips.colour import Layout
from lowlight_torch.cli.clips.containers import Container
from lowlight_torch.cli.clips.damage import Faults
from lowlight_torch.cli.clips.losses import losses
from lowlight_torch.cli.clips.reader import Frame, Moment, Reader
from lowlight_torch.cli.clips.relighting import relight
from lowlight_torch.cli.clips.writer import Writer

_CHUNKS_AHEAD = 2
_MOST_PACKETS = 256  # in a chunk: the sound may go on long after the picture

Chunk = list[Frame | av.Packet]
Computed = Iterator[tuple[np.ndarray, Moment] | av.Packet]


def stream_clip(
    reader: Reader,
    faults: Faults,
    file: BinaryIO,
    container: Container,
    enhance: Callable[[torch.Tensor], torch.Tensor],
    device: torch.device,
    arguments: Namespace,
) -> set[str]:
    """Write the result to `file`, and return the notes for the user."""
    sink = cast(BinaryIO, _FailingOnce(file))
    has_bar = torchrun("RANK") == 0 and sys.stderr.isatty()
    options = {"quality": arguments.quality, "keep_metadata": not arguments.strip_metadata}
    with (
        reader.opened() as (_, video),
        closing(Writer(sink, container, reader, video, **options)) as writer,
        tqdm(total=len(reader.starts), unit="frame", leave=False, disable=not has_bar) as progress,
        ThreadPoolExecutor(1) as decoder,
        ThreadPoolExecutor(1) as encoder,
    ):

        @cache
        def engine_for(layout: Layout) -> Engine:
            step = partial(relight, enhance, layout, reader.spec, writer.turn, writer.layout)
            return Engine(step, device, batch_size=arguments.batch_size)

        def write(computed: Computed) -> None:
            for part in computed:
                if isinstance(part, av.Packet):
                    writer.copy(part)
                else:
                    writer.encode(*part)
                    progress.update()

        chunks = _chunked(reader.read(video, writer.layout.family), engine_for)
        started = (_compute(x, engine_for) for x in prefetched(chunks, decoder, _CHUNKS_AHEAD))
        for written in ahead((encoder.submit(write, each) for each in started), _CHUNKS_AHEAD):
            written.result()
        writer.finish()
    lost = losses(reader, file, container, writer)
    return reader.notes | writer.notes | faults.notes(reader, writer.shown) | lost


class _FailingOnce:
    """FFmpeg goes on writing after an error, and PyAV prints the traceback of each but the last."""

    def __init__(self, file: BinaryIO) -> None:
        self._has_failed, self.read, self.tell = False, file.read, file.tell
        self.write, self.seek = self._guarded(file.write), self._guarded(file.seek)

    def _guarded(self, call: Callable[..., int]) -> Callable[..., int | None]:
        def guarded(*arguments: Any) -> int | None:
            try:
                return None if self._has_failed else call(*arguments)
            except OSError:
                self._has_failed = True
                raise

        return guarded


def _chunked(
    parts: Iterable[Frame | av.Packet], engine_for: Callable[[Layout], Engine]
) -> Iterator[Chunk]:
    """Runs of one batch of frames in one layout, with the packets that lie among them."""
    chunk: Chunk = []
    frames, layout = 0, None
    for part in parts:
        is_full = len(chunk) - frames >= _MOST_PACKETS
        if isinstance(part, Frame):
            size = engine_for(part.layout).batch_size(_item(part))
            is_full |= part.layout != layout or frames >= size
            layout = part.layout
        if is_full and chunk:
            yield chunk
            chunk, frames = [], 0
        chunk.append(part)
        frames += isinstance(part, Frame)
    yield chunk


def _compute(chunk: Chunk, engine_for: Callable[[Layout], Engine]) -> Computed:
    """Start on the frames now. Whoever reads the parts waits for the device."""
    frames = [part for part in chunk if isinstance(part, Frame)]
    started = engine_for(frames[0].layout).start([*map(_item, frames)]) if frames else list

    def parts() -> Computed:
        results = iter(started())
        for part in chunk:
            if not isinstance(part, Frame):
                yield part
            elif isinstance(samples := next(results)[1], Exception):
                raise samples
            else:
                yield samples, part.moment

    return parts()


def _item(frame: Frame) -> Item[None]:
    return Item("", frame.planes, None)
