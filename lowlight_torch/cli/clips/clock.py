"""Putting a transport stream on one clock, which starts at zero and never jumps.

Its picture and sound share a clock that starts anywhere, and jumps where recordings were joined.
Single time stamps may be wrong too, since no checksum covers them.
"""

from collections import defaultdict
from collections.abc import Iterable

import av
import numpy as np

_PAUSE = 10 * 90_000  # the longest that everything may pause, in the ticks of every such stream
_MOST_REORDERED = 16  # frames, in H.264 and HEVC
Times = dict[int, np.ndarray]  # for each stream, the `dts` and `pts` of each packet


class _Track:
    """The times of one stream's packets, and their `turns` in the file."""

    def __init__(self, rows: list[tuple[int, ...]], is_paced: bool) -> None:
        self.times, self.is_paced = np.array([row[:2] for row in rows]), is_paced
        self.dts, self.pts = self.times.T
        self.durations, self.turns, is_stamped = np.array([row[2:] for row in rows]).T
        if is_paced:
            self._mend(np.flatnonzero(is_stamped))

    def _mend(self, stamped: np.ndarray) -> None:
        """A median of five takes out a stray stamp, and leaves a lasting jump where it is."""
        drift = (self.dts - self.durations.cumsum() + self.durations)[stamped]
        usual = np.sort([np.pad(drift, 2, "reflect")[at:][: len(drift)] for at in range(5)], 0)[2]
        goes_back = np.pad(self.dts[stamped[1:]] <= self.dts[stamped[1:] - 1], 1)
        is_stray = goes_back[:-1] | goes_back[1:] | (abs(usual - drift) > _PAUSE)
        error = np.repeat((drift - usual) * is_stray, np.diff([*stamped, len(self.dts)]))
        self.pts -= error * (self.pts == self.dts)
        self.dts -= error
        latest = self.dts.max() + _MOST_REORDERED * self.durations.max()
        is_stray = (self.pts < self.dts) | (self.pts > latest)  # the writer moves the rest
        self.pts[is_stray] = self.dts[is_stray] + max(int(np.median(self.pts - self.dts)), 0)

    def jumps(self) -> np.ndarray:
        """The packets before which time goes back, or far on."""
        return np.flatnonzero((np.diff(self.dts) < 0) | (np.diff(self.dts) > _PAUSE)) + 1

    def follow(self, turn: int, step: int) -> int:
        """The first packet after a jump of the picture, which this stream makes nearby."""
        alike = [at for at in self.jumps() if abs(self.dts[at] - self.dts[at - 1] - step) < _PAUSE]
        at = int(np.searchsorted(self.turns, turn))
        return min(alike, key=lambda other: abs(other - at), default=at)


def on_one_clock(packets: Iterable[av.Packet], main: int) -> tuple[Times, list[int]]:
    """The new times, and those of the `main` stream's packets that follow a jump."""
    rows, kinds = defaultdict[int, list[tuple[int, ...]]](list), {}
    for turn, packet in enumerate(packets):
        own, kinds[packet.stream_index] = rows[packet.stream_index], packet.stream.type
        guess = own[-1][0] + own[-1][2] if own else 0
        dts = next(time for time in (packet.dts, packet.pts, guess) if time is not None)
        is_stamped = packet.pos is not None or not own  # the rest of a run of sound is counted on
        own.append((dts, packet.pts or dts, packet.duration or 0, turn, is_stamped))
    tracks = {i: _Track(own, kinds[i] in ("video", "audio")) for i, own in rows.items()}
    if (picture := tracks.get(main)) is None:
        return {}, []
    first, last = picture.dts.min() - _PAUSE, picture.dts.max() + _PAUSE
    for track in tracks.values():
        if track.dts.max() < first or track.dts.min() > last:  # another programme's own clock
            track.times += picture.dts[0] - track.dts[0]
    joins = [at for at in picture.jumps() if _join(picture, at, [*tracks.values()])]
    origin = min(track.pts.min() for track in tracks.values() if track.is_paced)
    times = {index: track.times - origin for index, track in tracks.items()}
    return times, times[main][joins].ravel().tolist()


def _join(picture: _Track, at: int, tracks: list[_Track]) -> bool:
    """Move all that follows a jump by one amount, unless the picture alone has paused."""
    step = picture.dts[at] - picture.dts[at - 1]
    starts = [(track, track.follow(picture.turns[at], step)) for track in tracks]
    shift = max(
        track.dts[start - 1] + track.durations[start - 1] - track.dts[start]
        for track, start in starts
        if track.is_paced and 0 < start < len(track.dts)
    )
    if step > 0 and shift > -_PAUSE:  # some other stream went on
        return False
    for track, start in starts:
        track.times[start:] += shift
    return True
