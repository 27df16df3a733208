"""Reading a clip: its frames with their times, and the packets of its other streams."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import BinaryIO, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from lowlight_torch.io._clips import containers, frames
from lowlight_torch.io._clips.colour import Layout
from lowlight_torch.io._clips.containers import AVI, TS, Container
from lowlight_torch.io._types import Refusal, check_size

_USUAL_RATE, _PAUSE = Fraction(25), 10  # the latter is the longest between packets, in seconds
NO_DECODERS = {"codec_whitelist": "none"}
_MOST_PROBED = 4  # FFmpeg learns about streams by decoding a frame of each, all at once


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
    """One clip. `on_fault` gets the start and end of what is skipped, in seconds, and the cause.

    Attributes:
        count: The frames that it holds.
        tick: The unit of their times, in seconds.
        is_regular: Whether all of them fall on multiples of 1 / `rate`.
        notes: What the user should know of the result; reading may add to them.
        side_data: What came with the frames that have been read, by FFmpeg's name for it.
    """

    def __init__(
        self, file: BinaryIO, max_pixels: int, on_fault: Callable[[float, float, str], None]
    ) -> None:
        self._file, self._max_pixels, self._on_fault = file, max_pixels, on_fault
        # A frame may be larger than its header says. Decoders count their padding too.
        self._limits = {"max_pixels": str(min(2 * max_pixels + 2**20, 2**31 - 1))}
        self.container = _identify(file)
        self.notes, self.side_data = set[str](), dict[str, bytes]()
        self.samples: dict[int, av.Packet] = {}  # the first of each stream of sound
        with self.opened(glance=True) as (source, _):
            self._probing = NO_DECODERS if len(source.streams.video) > _MOST_PROBED else {}
        with self.opened() as (source, video), self._named_damage():
            self.tick = video.time_base or 1 / _USUAL_RATE
            self.rate = video.guessed_rate or video.average_rate or _USUAL_RATE
            self._origin = round((source.start_time or 0) / self.tick / av.time_base)
            starts = self._survey(video)
        with self.opened() as (_, video), self._named_damage():
            decoded = (part for part in self._decoded(video) if isinstance(part, tuple))
            first, moment = next(decoded, (None, Moment(0, 0)))
            if first is None:
                raise self._unreadable("no frame can be decoded")
            self.codec = video.codec_context.codec
            self.layout = frames.layout_of(first)
            aspect = video.sample_aspect_ratio or video.codec_context.sample_aspect_ratio
            self.look = frames.look_of(first, aspect)
            if first.interlaced_frame:
                self.notes.add("it is interlaced, and its fields were woven into whole frames")
        if lost := self._lead if self.container is AVI else sum(t < moment.start for t in starts):
            self.notes.add(f"its first {lost} frames were left out, as they follow no keyframe")

    def read(self, video: av.VideoStream, family: str) -> Iterator[Frame | av.Packet]:
        """Each frame, with YUV chroma at least as fine as in `family`, and all other packets."""
        with self._named_damage():
            for part in self._decoded(video):
                yield self._unpacked(*part, family) if isinstance(part, tuple) else part

    def _decoded(self, video: av.VideoStream) -> Iterator[tuple[av.VideoFrame, Moment] | av.Packet]:
        # AVI has no times of presentation, and FFmpeg cannot work them out for these codecs.
        in_turn = self.container is AVI and video.name in ("h264", "hevc")
        turns: deque[int | None] = deque()
        period, upcoming, lead = max(1, round(1 / (self.rate * self.tick))), 0, self._lead
        for packet in self.packets(video):
            if packet.stream is not video:
                if packet.size:
                    yield packet
                continue
            if not packet.size and packet.dts is not None:  # "show the last frame longer"
                continue
            if (lead := lead - 1) >= 0 or (packet.is_corrupt and self.container is not TS):
                continue
            try:
                decoded = video.decode(packet)
            except av.FFmpegError as error:
                if isinstance(error, MemoryError):
                    raise
                self._fault(start_of(packet, upcoming), "a frame cannot be decoded")
                continue
            if in_turn:
                turns.append(packet.dts)
            for frame in decoded:
                start = turns.popleft() if turns else frame.pts
                start = upcoming if start is None else start
                upcoming = start + period
                if frame.is_corrupt:
                    self._fault(start, "a frame is broken")
                else:
                    yield frame, Moment(start, frame.duration or period)

    def packets(self, video: av.VideoStream) -> Iterator[av.Packet]:
        """Those of all streams."""
        assert isinstance(video.container, InputContainer)
        found, reached = video.container.demux(), 0
        try:
            for packet in self._on_one_clock(found) if self.container is TS else found:
                reached = start_of(packet, reached) if packet.stream is video else reached
                yield packet
        except av.InvalidDataError:
            self._on_fault(float(reached * self.tick), math.inf, "the rest cannot be parsed")
            flush: av.Packet = av.Packet()
            flush.stream = video
            yield flush

    def _on_one_clock(self, packets: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """A transport stream starts at any time, and jumps where recordings were joined."""
        newest, clocks = -self._origin, dict[int, tuple[int, int]]()  # each stream's shift and time
        for packet in packets:
            if (dts := packet.dts) is not None and packet.pts is not None:
                own, time = clocks.get(packet.stream_index, (newest, dts + newest))
                fitting = [s for s in (own, newest) if 0 <= (dts + s - time) * self.tick < _PAUSE]
                if not fitting and packet.stream.type in ("video", "audio"):
                    newest = time + (packet.duration or 0) - dts
                    self.notes.add("its clock jumps, and the parts were put one after the other")
                shift = fitting[0] if fitting else newest
                packet.dts, packet.pts = dts + shift, packet.pts + shift
                clocks[packet.stream_index] = shift, dts + shift
            yield packet

    def _fault(self, start: int, detail: str) -> None:
        self._on_fault(float(start * self.tick), float(start * self.tick + 1 / self.rate), detail)

    def _unpacked(self, frame: av.VideoFrame, moment: Moment, family: str) -> Frame:
        self.side_data |= frames.side_data_of(frame)
        if (frame.width, frame.height) != self.look[:2]:
            self.notes.add("its size changes, and all frames were scaled to that of the first")
        layout = frames.layout_of(frame)
        if layout.is_yuv:
            layout = layout._replace(family=max(layout.family, family))  # the finer of the two
        return Frame(frames.planes_of(frame, layout, self.look), layout, moment)

    def _survey(self, video: av.VideoStream) -> list[int]:
        """The times of the frames. Headers often lack even their count."""
        starts, seen, lead, step = [], 0, None, self.tick * self.rate
        for packet in (packet for packet in self.packets(video) if packet.size):
            if packet.stream.type == "audio":
                self.samples.setdefault(packet.stream_index, packet)
            elif packet.stream is video:
                if lead is None and (packet.is_keyframe or (not seen and _stands_alone(packet))):
                    lead = seen
                starts += [] if packet.is_discard else [start_of(packet, 2**63)]
                seen += 1
        self._lead, self.count = lead or 0, len(starts)  # the packets before the first keyframe
        self.is_regular = all(abs(start * step - round(start * step)) < step for start in starts)
        return starts

    @contextmanager
    def opened(self, *, glance: bool = False) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        """The file from its start, and its main picture. A `glance` decodes nothing to probe it."""
        options = self._limits | (NO_DECODERS if glance else self._probing)
        if glance and self.container is not TS:  # only its streams cannot be found without reading
            options["probesize"] = "32"
        with self._named_damage():
            source = open_clip(self._file, self.container, options)
        with source:
            yield source, self._main_picture(source)

    def _main_picture(self, source: InputContainer) -> av.VideoStream:
        moving = [s for s in source.streams.video if not s.disposition & Disposition.attached_pic]
        if self.container is TS:  # it may list programmes that were not recorded
            moving = [s for s in moving if s.start_time is not None]
        if not moving:
            if not source.streams.audio:
                raise self._unreadable("it has no streams")
            raise NoVideo("it holds no video")
        video = max(moving, key=lambda stream: bool(stream.disposition & Disposition.default))
        decoder = video.codec_context
        if decoder is None:
            raise Refusal("PyAV has no decoder for its video")
        if decoder.width:
            check_size(decoder.width, decoder.height, self._max_pixels)
        tags = {key.lower(): value for key, value in video.metadata.items()}
        frames.check_opaque(tags.get("alpha_mode") != "1")
        # With frames side by side an error comes late or never; with slices, H.264 marks none.
        decoder.thread_type = av.codec.context.ThreadType.SLICE
        decoder.thread_count = int(decoder.name == "h264")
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
            raise self._unreadable(error.strerror or "unknown error") from error

    def _unreadable(self, detail: str) -> Refusal:
        return Refusal(f"damaged or unreadable {self.container.name} ({detail})")


def open_clip(file: BinaryIO, container: Container, options: dict[str, str]) -> InputContainer:
    # FFmpeg gets an open file, is told the format rather than left to find a
    # playlist, and is allowed no protocol with which to follow a reference.
    file.seek(0)
    rules = {"protocol_whitelist": "none", "resync_size": str(2**31 - 1)}  # read on past any hole
    return av.open(file, "r", container.demuxer, options, rules, metadata_errors="replace")


def start_of(packet: av.Packet, otherwise: int) -> int:
    return next(time for time in (packet.pts, packet.dts, otherwise) if time is not None)


def _stands_alone(packet: av.Packet) -> bool:
    """Whether it is a keyframe after all: some writers do not mark the first."""
    with suppress(av.FFmpegError):
        return any(frame.key_frame for frame in packet.decode() + packet.stream.decode(None))
    return False


def _identify(file: BinaryIO) -> Container:
    head = file.read(containers.HEAD_BYTES)
    if not head:
        raise Refusal("the file is empty")
    container = containers.container_of_content(head)
    if container is None:
        names = ", ".join(known.name for known in containers.CONTAINERS)
        raise Refusal(f"its content is none of {names}")
    return container
