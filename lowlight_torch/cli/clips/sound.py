"""Carrying a clip's other streams into a result: copied if its container can hold them."""

from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from io import BytesIO

import av
from av.container import OutputContainer
from av.stream import Stream

_RATE, _BITS_A_CHANNEL = 48_000, 96_000
_ENCODERS = {"webm": "libopus", "avi": "pcm_s16le"}
_LAYOUTS = {1: "mono", 2: "stereo", 7: "7.1", 8: "7.1"}


def add_copy(
    output: OutputContainer, source: Stream, sample: av.Packet | None, *, is_akin: bool
) -> Stream | None:
    """A stream for its packets, if they fit. Containers that are akin share their codecs' tags."""
    for verbatim in (is_akin and source.type == "audio", False):
        # For many codecs a muxer does not know until it writes the header, or even a packet.
        with suppress(av.FFmpegError, ValueError):
            with av.open(BytesIO(), "w", output.format.name) as trial:
                stream = _add(trial, source, verbatim)
                trial.start_encoding()
                if sample:
                    sample.stream = stream
                    trial.mux(sample)
            return _add(output, source, verbatim)
    return None


def _add(output: OutputContainer, source: Stream, verbatim: bool) -> Stream:
    if not verbatim:  # this drops the tag of a codec, and turns down some that a muxer would take
        return output.add_stream_from_template(source, True)
    stream = output.add_mux_stream(output.default_audio_codec, time_base=source.time_base)
    av.BitStreamFilterContext("null", source, stream)  # it hands on all parameters
    return stream


class Recoder:
    """Encodes a stream of sound again."""

    def __init__(self, output: OutputContainer, source: av.AudioStream, channels: int) -> None:
        stream = output.add_stream(_ENCODERS.get(output.format.name, "aac"), _RATE)
        assert isinstance(stream, av.AudioStream)
        stream.layout = _LAYOUTS.get(channels, "5.1")
        stream.bit_rate = _BITS_A_CHANNEL * stream.channels
        self.stream, self._source = stream, source
        self._resamplers: dict[tuple[str, str, int], av.AudioResampler] = {}
        self._upcoming = -(2**62)

    def recoded(self, packet: av.Packet) -> Iterator[av.Packet]:
        for part in (part for frame in self._source.decode(packet) for part in self._fitted(frame)):
            part.pts = max(self._upcoming, round((part.time or 0) * _RATE))
            part.time_base, self._upcoming = Fraction(1, _RATE), part.pts + part.samples
            yield from self.stream.encode(part)

    def _fitted(self, frame: av.AudioFrame) -> list[av.AudioFrame]:
        kind = (frame.format.name, frame.layout.name, frame.rate)  # a broadcast may change it
        fresh = av.AudioResampler(self.stream.format, self.stream.layout, _RATE)
        return self._resamplers.setdefault(kind, fresh).resample(frame)
