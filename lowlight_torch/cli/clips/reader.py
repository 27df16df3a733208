"""Reading a clip: its frames with their times, and the packets of its other streams."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import islice
from typing import BinaryIO, NamedTuple

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition

from lowlight_torch.cli.clips import containers, frames
from lowlight_torch.cli.clips.clock import on_one_clock
from lowlight_torch.cli.clips.colour import Layout
from lowlight_torch.cli.clips.containers import AVI, TS, Container
from lowlight_torch.io._types import Refusal, check_size

_USUAL_RATE = Fraction(25)
NO_DECODERS = {"codec_whitelist": "none"}
_MOST_PROBED = 4  # FFmpeg learns about streams by decoding a frame of each, all at once


class NoVideo(Refusal):
    """A whole file with no moving picture in it, such as a sound recording."""


class Moment(NamedTuple):
    """When a frame is shown and for how long, in ticks of its clip.

    `carrier` is the decoded frame, if it has captions or fields. PyAV can give a new one neither.
    """

    start: int
    duration: int
    carrier: av.VideoFrame | None = None


class Frame(NamedTuple):
    planes: tuple[np.ndarray, ...]
    layout: Layout
    moment: Moment


class Reader:
    """One clip. `on_fault` gets the start and end of what is skipped, in seconds, and the cause.

    Attributes:
        starts: The times of the frames that it holds, in units of `tick` seconds.
        is_regular: Whether all of them fall on multiples of 1 / `rate`.
        notes: What the user should know of the result; reading may add to them.
        samples, sounds: Each sound's first packet, and the channels and rates that it has.
        side_data: What came with the frames that have been read, by FFmpeg's name for it.
    """

    def __init__(
        self, file: BinaryIO, max_pixels: int, on_fault: Callable[[float, float, str], None]
    ) -> None:
        self._file, self._max_pixels, self._on_fault = file, max_pixels, on_fault
        # A frame may be larger than its header says. Decoders count their padding too.
        self._limits = {"max_pixels": str(min(2 * max_pixels + 2**20, 2**31 - 1))}
        self.container = _identify(file)
        self._damaged = f"damaged or unreadable {self.container.name}"
        self.notes, self.side_data = set[str](), dict[str, bytes]()
        self.samples, self.sounds = dict[int, av.Packet](), defaultdict[int, set](set)
        self._clock, self._joins = dict[int, np.ndarray](), list[int]()
        with self.opened(glance=True) as (source, _):
            self._probing = NO_DECODERS if len(source.streams.video) > _MOST_PROBED else {}
        with self.opened() as (source, video):
            self.tick = video.time_base or 1 / _USUAL_RATE
            self.rate = video.guessed_rate or video.average_rate or _USUAL_RATE
            if self.container is TS:
                packets = (packet for packet in self.packets(video) if packet.size)
                self._clock, self._joins = on_one_clock(packets, video.index)
                if self._joins:
                    self.notes.add("its clock jumps, and the parts were put one after the other")
        with self.opened() as (_, video):
            self._index_packets(video)
        with self.opened() as (_, video):
            decoded = (part for part in self._decoded(video) if isinstance(part, tuple))
            if not (opening := [*islice(decoded, 2)]):  # the time of one may be wrong
                raise Refusal(f"{self._damaged} (no frame can be decoded)")
            first, begins = opening[0][0], min(moment.start for _, moment in opening)
            self.codec = video.codec_context.codec
            self.layout = frames.layout_of(first)
            aspect = video.sample_aspect_ratio or video.codec_context.sample_aspect_ratio
            # With no parser, this decoder says "top first" of either order. Its frames know better.
            is_known = self.codec.name != "h264" or self.container.demuxer not in ("mov", "avi")
            self.spec = frames.spec_of(first, aspect, video.codec_context.field_order * is_known)
        earlier = sum(start < begins for start in self.starts)
        if lost := self._lead if self.container is AVI else earlier:
            self.notes.add(f"its first {lost} frames were left out, as they follow no keyframe")

    def read(self, video: av.VideoStream, family: str) -> Iterator[Frame | av.Packet]:
        """Each frame, with YUV chroma at least as fine as in `family`, and all other packets."""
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
        """The packets of all streams, in the order of the file."""
        assert isinstance(video.container, InputContainer)
        reached, clocks = 0, {index: iter(times) for index, times in self._clock.items()}
        try:
            for packet in video.container.demux():
                for dts, pts in islice(clocks.get(packet.stream_index, ()), int(packet.size > 0)):
                    packet.dts, packet.pts = int(dts), None if packet.pts is None else int(pts)
                reached = start_of(packet, reached) if packet.stream is video else reached
                yield packet
        except av.InvalidDataError:
            self._on_fault(float(reached * self.tick), math.inf, "the rest cannot be parsed")
            flush: av.Packet = av.Packet()
            flush.stream = video
            yield flush

    def is_joined_at(self, time: float) -> bool:
        """Whether another recording begins then. The picture may wait there for its sound."""
        return any(abs(join * self.tick - time) * self.rate < 0.5 for join in self._joins)

    def _fault(self, start: int, detail: str) -> None:
        self._on_fault(float(start * self.tick), float(start * self.tick + 1 / self.rate), detail)

    def _unpacked(self, frame: av.VideoFrame, moment: Moment, family: str) -> Frame:
        self.side_data |= (side_data := frames.side_data_of(frame))
        if frame.interlaced_frame or "A53_CC" in side_data:
            moment = moment._replace(carrier=frame)
        if (frame.width, frame.height) != self.spec[:2]:
            self.notes.add("its size changes, and all frames were scaled to that of the first")
        layout = frames.layout_of(frame)
        if layout.is_yuv:
            layout = layout._replace(family=max(layout.family, family))  # the finer of the two
        return Frame(frames.planes_of(frame, layout, self.spec), layout, moment)

    def _index_packets(self, video: av.VideoStream) -> None:
        """Headers often lack even the count of frames, and a broadcast may change its sound."""
        starts, seen, lead, step = [], 0, None, self.tick * self.rate
        for packet in (packet for packet in self.packets(video) if packet.size):
            if packet.stream is video:
                if lead is None and (packet.is_keyframe or (not seen and _stands_alone(packet))):
                    lead = seen
                starts += [] if packet.is_discard else [start_of(packet, 2**63)]
                seen += 1
            elif packet.stream.type == "audio":
                self.samples.setdefault(packet.stream_index, packet)
                with suppress(av.FFmpegError, RuntimeError):  # the latter: it has no decoder
                    for part in packet.decode() if self.container is TS else ():
                        self.sounds[packet.stream_index].add((part.layout.nb_channels, part.rate))
        self._lead, self.starts = lead or 0, starts  # the former: packets before the first keyframe
        self.is_regular = all(abs(start * step - round(start * step)) < step for start in starts)

    @contextmanager
    def opened(self, *, glance: bool = False) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        """The file from its start, and its main picture. A `glance` decodes nothing to probe it."""
        options = self._limits | (NO_DECODERS if glance else self._probing)
        if glance and self.container is not TS:  # only its streams cannot be found without reading
            options["probesize"] = "32"
        with refusing(self._damaged), open_clip(self._file, self.container, options) as source:
            yield source, self._main_picture(source)

    def _main_picture(self, source: InputContainer) -> av.VideoStream:
        moving = [s for s in source.streams.video if not s.disposition & Disposition.attached_pic]
        if self.container is TS:  # it may list programmes that were not recorded
            moving = [s for s in moving if s.start_time is not None]
        if not moving:
            if not source.streams.audio:
                raise Refusal(f"{self._damaged} (it has no streams)")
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
def refusing(words: str) -> Iterator[None]:
    """Give FFmpeg's errors as a refusal. A full disk arrives as Python's own error, and passes."""
    try:
        yield
    except MemoryError:
        raise
    except av.FFmpegError as error:
        raise Refusal(f"{words} ({error.strerror or 'unknown error'})") from error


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
