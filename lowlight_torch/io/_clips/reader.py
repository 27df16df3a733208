"""Reading a clip: its frames with their times, and the packets of its other streams."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from lowlight_torch.io._clips import containers, frames
from lowlight_torch.io._clips.colour import Layout
from lowlight_torch.io._types import Refusal, check_size

_USUAL_RATE = Fraction(25)


class NoVideo(Refusal):
    """A whole file with no moving picture in it, such as a sound recording."""


class Moment(NamedTuple):
    """When a frame is shown and for how long, in ticks of its clip."""

    start: int
    duration: int


class Frame(NamedTuple):
    planes: tuple[np.ndarray, ...]
    layout: Layout
    moment: Moment


class Reader:
    """One clip, checked as far as that is possible without decoding it all.

    Attributes:
        count: The frames that it holds.
        tick: The unit of their times, in seconds.
        is_regular: Whether all of them fall on multiples of 1 / `rate`.
        notes: What the user should know of the result; reading may add to them.
    """

    def __init__(self, file: BinaryIO, max_pixels: int) -> None:
        self._file, self._max_pixels = file, max_pixels
        # A frame may be larger than its header says. Decoders count their padding too.
        self._limits = {"max_pixels": str(min(2 * max_pixels + 2**20, 2**31 - 1))}
        self.container = _identify(file)
        self.notes: set[str] = set()
        with self.opened() as (source, video), self._named_damage():
            self.tick = video.time_base or 1 / _USUAL_RATE
            self.rate = video.guessed_rate or video.average_rate or _USUAL_RATE
            self._survey(source, video)
        with self.opened() as (source, video), self._named_damage():
            first = next(source.decode(video), None)
            if first is None:
                raise self._damaged("no frame can be decoded")
            self.codec = video.codec_context.codec
            self.layout = frames.layout_of(first)
            self.look = frames.look_of(first, video.sample_aspect_ratio)
            if first.interlaced_frame:
                self.notes.add("it is interlaced, and its fields were woven into whole frames")

    def read(self, video: av.VideoStream, family: str) -> Iterator[Frame | av.Packet]:
        """Each frame, with YUV chroma at least as fine as in `family`, and all other packets."""
        assert isinstance(video.container, InputContainer)
        # AVI has no times of presentation, and FFmpeg cannot work them out for these codecs.
        in_turn = self.container is containers.AVI and self.codec.name in ("h264", "hevc")
        turns: deque[int | None] = deque()
        period, last = max(1, round(1 / (self.rate * self.tick))), None
        with self._named_damage():
            for packet in video.container.demux():
                if packet.stream is not video:
                    if packet.size:
                        yield packet
                    continue
                if not packet.size and packet.dts is not None:  # "show the last frame longer"
                    continue
                if in_turn:
                    turns.append(packet.dts)
                for frame in video.decode(packet):
                    start = turns.popleft() if turns else frame.pts
                    if start is None:
                        start = 0 if last is None else last + period
                    last = start
                    yield self._unpacked(frame, family, Moment(start, frame.duration or period))

    def _unpacked(self, frame: av.VideoFrame, family: str, moment: Moment) -> Frame:
        if frame.is_corrupt:
            raise self._damaged(f"the frame at {float(moment.start * self.tick):.2f} s is broken")
        if (frame.width, frame.height) != self.look[:2]:
            self.notes.add("its size changes, and all frames were scaled to that of the first")
        layout = frames.layout_of(frame)
        if layout.is_yuv:
            layout = layout._replace(family=max(layout.family, family))  # the finer of the two
        return Frame(frames.planes_of(frame, layout, self.look), layout, moment)

    def _survey(self, source: InputContainer, video: av.VideoStream) -> None:
        """Go through the packets. Headers often lack the count, and damage is best found early."""
        self.count, self.is_regular = 0, True
        with _logged_errors() as errors:
            for packet in source.demux(video):
                if packet.is_corrupt:
                    raise self._damaged("a frame is incomplete")
                if packet.size and not packet.is_discard:
                    self.count += 1
                    periods = (packet.pts or 0) * self.tick * self.rate
                    self.is_regular &= abs(periods - round(periods)) < self.tick * self.rate
        # This demuxer skips what it cannot parse, and says so only in the log.
        if any(name.startswith("matroska") for _, name, _ in errors):
            raise self._damaged("a part of it cannot be parsed")

    @contextmanager
    def opened(self) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        """The file from its start, and its main picture."""
        # FFmpeg gets an open file, is told the format rather than left to find a
        # playlist, and is allowed no protocol with which to follow a reference.
        self._file.seek(0)
        with self._named_damage():
            source = av.open(
                self._file,
                "r",
                format=self.container.demuxer,
                container_options={"protocol_whitelist": "none"},
                options=self._limits,
                metadata_errors="replace",
            )
        with source:
            yield source, self._main_picture(source)

    def _main_picture(self, source: InputContainer) -> av.VideoStream:
        moving = [s for s in source.streams.video if not s.disposition & Disposition.attached_pic]
        if not moving:
            if not source.streams.audio:
                raise self._damaged("it has no streams")
            raise NoVideo("it holds no video")
        video = max(moving, key=lambda stream: bool(stream.disposition & Disposition.default))
        decoder = video.codec_context
        if decoder is None:
            raise Refusal("PyAV has no decoder for its video")
        if decoder.width:
            check_size(decoder.width, decoder.height, self._max_pixels)
        tags = {key.lower(): value for key, value in video.metadata.items()}
        frames.check_opaque(tags.get("alpha_mode") != "1")
        decoder.thread_type = av.codec.context.ThreadType.AUTO
        # The H.264 decoder marks the frames that it patches up. This one would say nothing.
        strictness = {"err_detect": "explode"} if decoder.name == "hevc" else {}
        decoder.options = self._limits | strictness
        return video

    @contextmanager
    def _named_damage(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except av.FFmpegError as error:
            raise self._damaged(error.strerror or "unknown error") from error

    def _damaged(self, detail: str) -> Refusal:
        return Refusal(f"damaged or unreadable {self.container.name} ({detail})")


def _identify(file: BinaryIO) -> containers.Container:
    head = file.read(containers.HEAD_BYTES)
    if not head:
        raise Refusal("the file is empty")
    container = containers.container_of_content(head)
    if container is None:
        names = ", ".join(known.name for known in containers.CONTAINERS)
        raise Refusal(f"its content is none of {names}")
    if containers.is_cut_short(file, container):
        raise Refusal(f"damaged {container.name} (the file is cut short)")
    return container


@contextmanager
def _logged_errors() -> Iterator[list[tuple[int, str, str]]]:
    level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as errors:
            yield errors
    finally:
        av.logging.set_level(level)
        av.logging.set_skip_repeated(skips)
