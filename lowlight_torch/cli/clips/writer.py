"""Writing a clip after the pattern of its source: new frames, and all else copied."""

from collections import defaultdict
from contextlib import suppress
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition, Stream
from av.video.reformatter import ColorRange

from lowlight_torch.cli.clips import encoders, matroska, sound
from lowlight_torch.cli.clips.containers import AVI, MKV, Container
from lowlight_torch.cli.clips.frames import frame_of
from lowlight_torch.cli.clips.reader import Moment, Reader, refusing
from lowlight_torch.cli.clips.turning import Turn

_MILLISECOND = Fraction(1, 1000)
# Tags that describe the old encoding, and those that a player needs to use a stream.
_MAKERS = ("software", "major_brand", "minor_version", "compatible_brands")
_STALE_TAGS = ("encoder", "duration", "bps", "number_of_", "_statistics", *_MAKERS)
_WITH_FIELDS = ("libx264", "ffv1", "mpeg4")
_VITAL_TAGS = ("language", "filename", "mimetype", "stereo_mode")


class Writer:
    """Writes to an open file, which FFmpeg cannot take for a URL as it might a name.

    Attributes:
        layout: That of the samples which `encode` takes.
        turn: What must be done to the pixels first, since the container cannot ask it of a player.
        notes, left_out: What the result lacks; the latter are streams, by kind and index.
        tags: Those that the muxer was given.
        shown: The time of each frame that has been encoded, in seconds.
    """

    def __init__(
        self,
        file: BinaryIO,
        container: Container,
        reader: Reader,
        video: av.VideoStream,
        *,
        quality: int | None,
        keep_metadata: bool,
    ) -> None:
        self._file, self._container, self.keeps_metadata = file, container, keep_metadata
        self._failed = f"cannot be written as {container.name}"
        self.notes, self.left_out = set[str](), defaultdict[str, list[int]](list)
        self.shown: list[float] = []
        self.turn = Turn.of(reader.spec.display_matrix if container is AVI else None)
        self._spec = self.turn.of_spec(reader.spec)
        self._source_tick, self._tick = reader.tick, _tick(container, reader)
        layout = reader.layout
        if layout.is_yuv and any(self.turn):  # shared chroma would come to lie beside its place
            layout = layout._replace(family="yuv444p")
        self._encoder, self.layout = encoders.choose(
            container, reader.codec, layout, self._spec, self._tick, quality
        )
        self.has_captions = keep_metadata and self._encoder in ("libx264", "libx265")
        if self.layout.bits < reader.layout.bits:
            self.notes.add(f"written with {self.layout.bits} of its {reader.layout.bits} bits")
        self._durations: dict[int, int] = {}
        self._last: int | None = None
        self._held: tuple[av.VideoFrame, int, int] | None = None  # with its start and duration
        self._copies, self._recoders = dict[int, Stream](), dict[int, sound.Recoder]()
        self._earliest: dict[int, int] = {}  # for the next packet of each stream

        source = video.container
        assert isinstance(source, InputContainer)
        tags = self.tags = self._kept(source.metadata)
        options = _muxing(container, self._tick, tags)
        if self._needs_display_size():
            options["write_crc32"] = "0"  # the header will change
        self._output = av.open(file, "w", container.muxer, container_options=options)
        self._output.metadata.update(tags)
        chapters = source.chapters()
        for chapter in chapters:
            chapter["metadata"] = self._kept(chapter["metadata"])
        self._output.set_chapters(chapters)
        with refusing(self._failed):
            for stream in source.streams:
                if stream is video:
                    self._video = self._add_video(video, reader, quality)
                elif stream.type != "data" or not _is_remade(stream, bool(chapters)):
                    self._add_copy(stream, reader)
            self._output.start_encoding()

    def encode(self, samples: np.ndarray, moment: Moment) -> None:
        frame = frame_of(samples, self.layout, self._spec, moment.carrier)
        for code in ("color_range", "colorspace", "color_primaries", "color_trc"):
            setattr(frame, code, getattr(self._video.codec_context, code))
        start, duration = (round(t * self._source_tick / self._tick) for t in moment[:2])
        self._release(start)
        self._held = frame, start, max(duration, 1)

    def _release(self, following: int | None) -> None:
        """Encode the frame that has waited for the next, which tells whether its time is wrong."""
        if self._held is None:
            return
        (frame, stated, duration), last = self._held, self._last
        start, is_in_order = stated, last is None or last < stated
        if following is not None and following >= (last or 0) + duration:
            start = stated if is_in_order and stated < following else following - duration
        if last is not None and start <= last:  # encoders drop or refuse such a frame
            start = last + (duration if following is None else 1)
        if start != stated:
            self.notes.add("frames that shared a time, or were out of order, were moved apart")
        frame.pts = self._last = start
        frame.time_base, self._durations[start] = self._tick, duration
        self.shown.append(float(start * self._tick))
        self._encode(frame)

    def copy(self, packet: av.Packet) -> None:
        if stream := self._copies.get(packet.stream_index):
            if packet.stream.name == "mov_text" and packet.pts and bytes(packet) == b"\0\0":
                return  # the end of a subtitle, which the muxer writes anew
            index, recoder = packet.stream_index, self._recoders.get(packet.stream_index)
            broken = av.FFmpegError if recoder else (av.InvalidDataError, av.PatchWelcomeError)
            with refusing(self._failed):
                try:
                    for part in recoder.recoded(packet) if recoder else [packet]:
                        self._mux_in_order(part, stream)
                except broken:
                    self.notes.add(f"broken parts of its {stream.type} stream {index} were dropped")

    def finish(self) -> None:
        self._release(None)
        self._encode(None)
        with refusing(self._failed):
            for recoder in self._recoders.values():
                self._output.mux(recoder.stream.encode(None))
            title = self._video.metadata.get("title", "")
            self._output.close()
        if self._needs_display_size():
            matroska.state_display_size(self._file, title, self._spec)

    def close(self) -> None:
        """Let go of the file. Unless `finish` came first, it is not whole."""
        self._copies.clear()
        with suppress(av.FFmpegError, OSError):
            self._output.close()

    def _encode(self, frame: av.VideoFrame | None) -> None:
        with refusing(self._failed):
            for packet in self._video.encode(frame):
                packet.duration = self._durations.pop(packet.pts or 0, 0)
                if len(self.shown) <= 2:  # too few to reorder, and x265 then leaves this unset
                    packet.dts = packet.pts
                self._output.mux(packet)

    def _mux_in_order(self, packet: av.Packet, stream: Stream) -> None:
        """Only Matroska lets two packets share a time, and nothing lets them go back."""
        assert stream.time_base
        packet.stream = stream
        packet.rescale_ts(av.AVRational(*stream.time_base.as_integer_ratio()))
        if packet.dts is not None:
            if packet.dts < self._earliest.get(stream.index, packet.dts):
                packet.dts = packet.pts = self._earliest[stream.index]
            self._earliest[stream.index] = packet.dts + (self._container.demuxer != "matroska")
        self._output.mux(packet)

    def _add_video(
        self, source: av.VideoStream, reader: Reader, quality: int | None
    ) -> av.VideoStream:
        spec, layout = self._spec, self.layout
        options = encoders.options(self._encoder, self._container, quality)
        options["a53cc"] = str(int(self.has_captions))
        if layout.chroma_step != (1, 1):  # chroma that is thinned out here lies amid its pixels
            is_as_read = layout.family == reader.layout.family
            options["chroma_sample_location"] = spec.chroma_site if is_as_read else "center"
        if spec.field_order is not None and self._encoder in _WITH_FIELDS and spec.height % 2 == 0:
            options["flags"] = "+ildct+ilme"
        elif reader.spec.field_order is not None:
            self.notes.add("it is interlaced, and its fields were woven into whole frames")
        video = self._output.add_stream(self._encoder, reader.rate, options, time_base=self._tick)
        assert isinstance(video, av.VideoStream)
        encoder = video.codec_context
        encoder.width, encoder.height, encoder.pix_fmt = *spec[:2], layout.pixel_format
        encoder.field_order = (spec.field_order or 0) if "flags" in options else 0
        encoder.sample_aspect_ratio = spec.pixel_aspect
        encoder.thread_type = av.codec.context.ThreadType.AUTO
        encoder.color_range = ColorRange.JPEG if layout.full_range else ColorRange.MPEG
        encoder.color_primaries, encoder.color_trc = spec.primaries, spec.transfer
        # What the source leaves unsaid stays so: a player then guesses the same for both.
        is_converted = layout.is_yuv and not reader.layout.is_yuv
        encoder.colorspace = layout.matrix if is_converted else spec.matrix
        if self._encoder == "libx265" and self._container.demuxer == "mov":
            encoder.codec_tag = "hvc1"  # Apple's players know no other
        video.set_display_matrix(spec.display_matrix)
        self._label(video, source)
        if self._container not in (MKV, reader.container):  # WebM refuses most modes
            video.metadata.pop("stereo_mode", None)
        if self._needs_display_size():
            video.metadata["title"] = video.metadata.get("title", "") + matroska.ROOM
        return video

    def _add_copy(self, source: Stream, reader: Reader) -> None:
        codec = source.codec_context and source.codec_context.codec.canonical_name
        is_extra = source.type == "attachment" or source.disposition & Disposition.attached_pic
        is_akin = self._container.demuxer == reader.container.demuxer
        fits = is_akin or source.type != "video" or self._container is not AVI  # it cannot reorder
        if is_extra:
            fits = self._container.muxer in ("matroska", "mp4" if codec else "")
        # A drone writes its position into subtitles, and a cover has EXIF.
        may_tell = source.type == "subtitle" or (is_extra and codec)
        sounds = reader.sounds.get(source.index, set())  # no container but its own lets them change
        is_wanted = (codec or is_extra) and (self.keeps_metadata or not may_tell)
        copy: Stream | None = None
        if is_wanted and fits and len(sounds) < 2:
            sample = reader.samples.get(source.index)
            copy = sound.add_copy(self._output, source, sample, is_akin=is_akin)
        if not copy and codec and isinstance(source, av.AudioStream) and source.channels:
            recoder = sound.Recoder(self._output, source, max(sounds | {(source.channels, 0)})[0])
            self._recoders[source.index], copy = recoder, recoder.stream
            self.notes.add(f"its {codec} sound was encoded again to fit {self._container.name}")
        if copy:
            self._copies[source.index] = copy
            self._label(copy, source)
        else:
            self.left_out[source.type].append(source.index)

    def _label(self, stream: Stream, source: Stream) -> None:
        stream.metadata.clear()
        stream.metadata.update(self._kept(source.metadata))
        stream.disposition = source.disposition

    def _kept(self, tags: dict[str, str]) -> dict[str, str]:
        if not self.keeps_metadata:
            return {key: value for key, value in tags.items() if key.lower() in _VITAL_TAGS}
        return {key: v for key, v in tags.items() if not key.lower().startswith(_STALE_TAGS)}

    def _needs_display_size(self) -> bool:
        return self._container.demuxer == "matroska" and self._spec.pixel_aspect != 1


def _is_remade(data: Stream, has_chapters: bool) -> bool:
    """Whether the muxer makes such a track itself, from the chapters or a time code's tag."""
    return "timecode" in data.metadata or (has_chapters and data.name == "bin_data")


def _tick(container: Container, reader: Reader) -> Fraction:
    if container is AVI:  # it spends an entry on every tick, with a frame or without
        return 1 / reader.rate if reader.is_regular else max(reader.tick, _MILLISECOND)
    return _MILLISECOND if container.demuxer == "matroska" else reader.tick


def _muxing(container: Container, tick: Fraction, tags: dict[str, str]) -> dict[str, str]:
    if container.demuxer == "matroska":  # else all would be moved by the lead-in of the sound
        return {"avoid_negative_ts": "disabled"}
    if container is AVI:
        return {}
    options = {"movie_timescale": str(tick.denominator)}  # the unit of a late start
    if any("." in key for key in tags):  # as phones write them
        options["movflags"] = "use_metadata_tags"
    return options
