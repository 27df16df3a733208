"""What counts as damage in a clip, and what is said of it with and without `--salvage`."""

import math
from bisect import bisect
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

import av

from lowlight_torch.cli.clips.containers import AVI, TS
from lowlight_torch.cli.clips.log import Log, logged
from lowlight_torch.cli.clips.reader import Reader, start_of
from lowlight_torch.io._types import Refusal

_SOUND_PACKET = 0.05  # seconds; the last one may not state its length
_CHUNK_HEADER = 8  # bytes, at which the index of an AVI points
_INDEX_BYTES = 32  # for each packet, at most, in the index that ends a fragmented MP4
_INSIDE_A_BLOCK = "File ended prematurely"  # of Matroska; between two, FFmpeg adds the position
_UNSTATED = 2**30  # the count of frames in an AVI that was written to a pipe


class Faults:
    """The damaged spans of a clip, in seconds. Without `salvage`, the first one is a refusal."""

    def __init__(self, *, salvage: bool) -> None:
        self._salvage = salvage
        self.spans: set[tuple[float, float]] = set()

    def add(self, start: float, stop: float, detail: str) -> None:
        start = max(start, 0)
        if not self._salvage:
            raise Refusal(f"damaged at {start:.2f} s ({detail}); --salvage keeps what decodes")
        self.spans.add((start, max(start, stop)))

    def notes(self, reader: Reader, shown: list[float]) -> set[str]:
        """Damage costs more frames than report it, so the gaps among those `shown` count."""
        held = sorted(float(start * reader.tick) for start in reader.starts)
        period = max(float(1 / reader.rate), median([b - a for a, b in pairwise(shown)] or [0]))
        times = [held[0] - period, *shown, held[-1] + period] if self._salvage else shown
        gaps = [(a + period, b) for a, b in pairwise(times) if b - a > 1.5 * period]
        known, is_stream = [*self.spans], reader.container is TS
        if is_stream:  # its faults were found at the times of decoding, which come earlier
            self.spans = {(start, stop) for start, stop in known if stop > shown[-1] + period * 1.5}
        is_steady = is_stream and self._salvage and len(gaps) < len(shown) / 10
        for start, stop in (gap for gap in gaps if not reader.is_joined_at(gap[1])):
            is_held = bisect(held, start - period / 4) < bisect(held, stop - period / 2)
            is_near = any(a - period <= stop and start <= b + 2 * period for a, b in known)
            if is_steady or is_near or (is_held and (is_stream or known)):
                self.add(start, stop, "frames cannot be decoded")
        spans: list[tuple[float, float]] = []
        for start, stop in sorted(self.spans):
            if spans and start < spans[-1][1] + 0.005:  # times are rounded
                start, stop = spans[-1][0], max(stop, spans.pop()[1])
            spans.append((start, stop))
        named = ", ".join(f"{start:.2f} s to {stop:.2f} s" for start, stop in spans)
        words = f"salvaged {len(shown)} frames, and dropped {named.replace('inf s', 'the end')}"
        return {words} if spans else set()


@dataclass
class _Found:
    """What the packets tell. Times are in seconds."""

    places: list[int] = field(default_factory=list)  # of the frames, in the file
    turns: list[tuple[float, float]] = field(default_factory=list)  # when each is being decoded
    gaps: dict[int, float] = field(default_factory=dict)  # data is missing: at which turn, and when
    packets: int = 0
    last_byte: int = 0
    picture_end: float = 0
    end: float = 0
    is_cut: bool = False


def find_damage(reader: Reader, faults: Faults) -> set[str]:
    """Go through the packets, since damage is best found early. Returns notes on lesser faults."""
    period, notes = float(1 / reader.rate), set()
    with reader.opened(glance=True) as (source, video):
        indexed = len(video.index_entries)  # reading adds to them
        found = _walk(reader, video, faults)
        missing = _listed_but_missing(video, found.places)
        unread = (source.size or 0) - found.last_byte
        is_fragmented = reader.container.demuxer == "mov" and video.frames < len(found.places)
    for start in missing:
        faults.add(start, start + period, "a frame that its index lists is missing")
    if reader.container is TS:  # a mere join looks like a loss too, but leaves no gap in time
        for gap in found.gaps:
            for (_, stop), (start, _) in pairwise(found.turns[max(gap - 2, 0) : gap + 3]):
                if start > stop + period / 2 and not reader.is_joined_at(start):
                    faults.add(stop, start, "frames are missing")
    elif reader.container is AVI:  # where no index follows the frames, nothing else should
        found.is_cut |= indexed < len(found.places) and unread > 1
        found.end = found.picture_end
    elif is_fragmented and not found.is_cut and unread > 1024 + _INDEX_BYTES * found.packets:
        notes.add(f"no frame was found in its last {unread} bytes, from {found.end:.2f} s on")

    # A header may overstate the length of a whole file, so that alone is no damage.
    length = 0 if is_fragmented or reader.container is TS else _stated_length(reader)
    has_sound = found.packets > len(found.places) and reader.container is not AVI
    is_short = length > found.end + period / 2 + _SOUND_PACKET * has_sound
    if found.is_cut and (is_short or not length):
        faults.add(found.picture_end, math.inf, "the file is cut short")
    elif (found.is_cut or is_short) and not missing:
        notes.add(f"it ends at {found.end:.2f} s, which is sooner than its header says")
    elif found.gaps and not missing:
        notes.add(f"some of its data is missing, first at {min(found.gaps.values()):.2f} s")
    return notes


def _walk(reader: Reader, video: av.VideoStream, faults: Faults) -> _Found:
    found, period = _Found(), float(1 / reader.rate)
    with logged(av.logging.ERROR) as log:
        for packet in (packet for packet in reader.packets(video) if packet.size):
            tick, is_frame = float(packet.time_base), packet.stream is video
            start = start_of(packet, 0) * tick
            duration = max((packet.duration or 0) * tick, period * is_frame)
            if _has_skipped(log):
                faults.add(found.picture_end, start, "a part of it cannot be parsed")
            # A transport stream may end anywhere, so there the decoder judges the frames.
            found.is_cut = packet.is_corrupt and reader.container is not TS
            if found.is_cut and is_frame:
                faults.add(start, start + duration, "a frame is incomplete")
            elif packet.is_corrupt:
                found.gaps[len(found.turns)] = start
            if is_frame:
                found.places.append(packet.pos or 0)
                if packet.dts is not None:
                    found.turns.append((packet.dts * tick, packet.dts * tick + duration))
                found.picture_end = max(found.picture_end, start + duration)
            found.packets += 1
            found.last_byte = max(found.last_byte, (packet.pos or 0) + packet.size)
            found.end = max(found.end, start + duration)
        if any(words.strip() == _INSIDE_A_BLOCK for _, _, words in log):
            faults.add(found.picture_end, math.inf, "the file is cut short")
        found.is_cut |= _has_skipped(log)
    return found


def _has_skipped(log: Log) -> bool:
    """Since the last call. This demuxer skips what it cannot parse, and says so only in the log."""
    names, log[:] = [name for _, name, _ in log], []
    return any(name.startswith("matroska") for name in names)


def _listed_but_missing(video: av.VideoStream, places: list[int]) -> list[float]:
    """The times of the frames in the index that are at none of these places in the file."""
    if len(video.index_entries) <= len(places):  # the index itself may be what is wrong
        return []
    found = {*places, *(place - _CHUNK_HEADER for place in places)}
    return [
        float(entry.timestamp * (video.time_base or 0))
        for entry in video.index_entries
        if entry.size and not entry.is_discard and entry.pos not in found
    ]


def _stated_length(reader: Reader) -> float:
    """In seconds, or 0 if the header states none."""
    with reader.opened() as (source, video):
        if reader.container is AVI:  # FFmpeg shortens its duration to fit the file
            return float(video.frames % _UNSTATED * reader.tick)
        return (source.duration or 0) / av.time_base
