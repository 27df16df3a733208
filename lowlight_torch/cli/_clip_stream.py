"""One clip on its way through the command: decoding, computing and encoding overlap."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, BinaryIO, cast

import av
import numpy as np
import torch
from tqdm import tqdm

from lowlight_torch.cli._clip_damage import Faults
from lowlight_torch.cli._clip_losses import losses
from lowlight_torch.cli._engine import Engine, Item
from lowlight_torch.io._clips.colour import Layout
from lowlight_torch.io._clips.containers import Container
from lowlight_torch.io._clips.reader import Frame, Moment, Reader
from lowlight_torch.io._clips.relighting import relight
from lowlight_torch.io._clips.writer import Writer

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
    *,
    batch_size: int | None,
    quality: int | None,
    keep_metadata: bool,
    bar: bool,
) -> set[str]:
    """Write the result to `file`, and return the notes for the user."""
    sink = cast(BinaryIO, _FailingOnce(file))
    with (
        reader.opened() as (_, video),
        closing(
            Writer(sink, container, reader, video, quality=quality, keep_metadata=keep_metadata)
        ) as writer,
        tqdm(
            total=reader.count, unit="frame", leave=False, disable=not (bar and sys.stderr.isatty())
        ) as progress,
    ):
        engines: dict[Layout, Engine] = {}

        def engine_for(frame: Frame) -> Engine:
            step = partial(
                relight,
                enhance,
                source=frame.layout,
                transfer=reader.look.transfer,
                turn=writer.turn,
                target=writer.layout,
            )
            if frame.layout not in engines:
                engines[frame.layout] = Engine(step, device, batch_size=batch_size)
            return engines[frame.layout]

        def write(computed: Computed) -> None:
            for part in computed:
                if isinstance(part, av.Packet):
                    writer.copy(part)
                else:
                    writer.encode(*part)
                    progress.update()

        chunks = _chunked(reader.read(video, writer.layout.family), engine_for)
        _overlap(chunks, partial(_compute, engine_for=engine_for), write)
        writer.finish()
    lost = losses(reader, file, container, writer)
    return reader.notes | writer.notes | faults.notes(writer.count) | lost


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


def _overlap(
    chunks: Iterator[Chunk], compute: Callable[[Chunk], Computed], write: Callable[[Computed], None]
) -> None:
    """Compute here, while one thread reads a few chunks ahead and another writes a few behind."""
    decoder, encoder = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
    writing: deque[Future[None]] = deque()
    try:
        reading = deque(decoder.submit(next, chunks, None) for _ in range(_CHUNKS_AHEAD))
        while chunk := reading.popleft().result():
            reading.append(decoder.submit(next, chunks, None))
            writing.append(encoder.submit(write, compute(chunk)))
            if len(writing) > _CHUNKS_AHEAD:
                writing.popleft().result()
        while writing:
            writing.popleft().result()
    finally:
        for pool in (decoder, encoder):
            pool.shutdown(cancel_futures=True)


def _chunked(
    parts: Iterable[Frame | av.Packet], engine_for: Callable[[Frame], Engine]
) -> Iterator[Chunk]:
    """Runs of one batch of frames in one layout, with the packets that lie among them."""
    chunk: Chunk = []
    frames, layout = 0, None
    for part in parts:
        is_full = len(chunk) - frames >= _MOST_PACKETS
        if isinstance(part, Frame):
            is_full |= part.layout != layout or frames >= engine_for(part).batch_size(_item(part))
            layout = part.layout
        if is_full and chunk:
            yield chunk
            chunk, frames = [], 0
        chunk.append(part)
        frames += isinstance(part, Frame)
    yield chunk


def _compute(chunk: Chunk, engine_for: Callable[[Frame], Engine]) -> Computed:
    """Start on the frames now. Whoever reads the parts waits for the device."""
    frames = [part for part in chunk if isinstance(part, Frame)]
    started = engine_for(frames[0]).start([_item(frame) for frame in frames]) if frames else list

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
