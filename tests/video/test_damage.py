"""Damage is refused with its time, and `--salvage` keeps what decodes and says what it dropped."""

import re
from pathlib import Path

import av
import numpy as np
import pytest

from tests.cli.folders import listing
from tests.video.clips import decoded, make_clip, pictures, remuxed, shown, times

FRAMES = pictures(18, peak=0.8) + 0.2 * np.random.default_rng(0).random((18, 48, 64, 3))
FRAGMENTED = {"movflags": "frag_keyframe+empty_moov"}
LIVE = {"live": "1", "cluster_time_limit": "1"}
CLIPS = {
    "fragments.mp4": ("libx264", FRAGMENTED),
    "hevc.mov": ("libx265", FRAGMENTED),
    "whole.mkv": ("libx264", {"cluster_time_limit": "1"}),
    "live.webm": ("libvpx-vp9", LIVE),
    "jpeg.avi": ("mjpeg", None),
    "h264.avi": ("libx264", None),
    "h264.ts": ("libx264", None),
}


def recording(name):
    """18 frames with a keyframe every 6; their file's bytes, and where each frame begins."""
    codec, muxing = CLIPS[name]
    format = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    making = {"codec": codec, "format": format, "gop_size": 6, "max_b_frames": 0}
    clip = make_clip(name, FRAMES, muxing=muxing, options={"sc_threshold": "0"}, **making)
    with av.open(name) as source:
        return clip.read_bytes(), [packet.pos for packet in source.demux() if packet.size]


@pytest.fixture
def salvaged(lowlight):
    """Checks the refusal, the note and the frames. Gives which of `whole`'s frames were kept."""

    def run(clip, whole, frame):
        refusal = lowlight(f"enhance {clip} -o out/a.mkv")
        (line,) = refusal.errors
        time = re.search(r"damaged at ([\d.]+) s .*--salvage", line)[1]
        assert float(time) == pytest.approx(frame / 25, abs=0.041)
        assert (refusal.status, listing("out")) == (1, [])

        outcome = lowlight(f"enhance {clip} -o out/a.mkv --salvage --strength 0 --quality 100")
        assert outcome.status == 0
        count, time = re.search(
            r"salvaged (\d+) frames, and dropped ([\d.]+) s", str(outcome)
        ).groups()
        assert int(count) == len(decoded("out/a.mkv"))
        assert float(time) == pytest.approx(frame / 25, abs=0.041)
        errors = np.abs(shown("out/a.mkv")[:, None] - shown(whole)).mean((2, 3, 4))
        return [row.argmin() for row in errors if row.min() < 1]

    return run


@pytest.mark.parametrize("name", CLIPS)
def test_a_recording_that_stops_within_a_frame(salvaged, name):
    data, places = recording(name)
    if name == "h264.ts":
        places[10] = places[9] + 2 * 376
    Path(f"cut{name}").write_bytes(data[: (places[9] + places[10]) // 2])
    assert salvaged(f"cut{name}", name, 9) == list(range(9))


@pytest.mark.parametrize("name", ["whole.mkv", "live.webm", "jpeg.avi", "h264.avi"])
def test_a_recording_whose_rest_is_zeros(salvaged, name):
    data, places = recording(name)
    Path(f"cut{name}").write_bytes(data[: places[9] - 8].ljust(len(data), b"\0"))
    assert salvaged(f"cut{name}", name, 9) == list(range(9))


@pytest.mark.parametrize("name", CLIPS)
def test_a_hole_in_a_recording(salvaged, name):
    data, places = recording(name)
    start, stop = places[8] - 8 * (not name.endswith(("mp4", "mov", "ts"))), places[10] - 24
    Path(f"hole{name}").write_bytes(data[:start] + bytes(stop - start) + data[stop:])
    assert {*range(7), *range(12, 18)} <= set(salvaged(f"hole{name}", name, 8))


def test_frames_beyond_the_end_of_an_indexed_file(salvaged):
    making = {"gop_size": 6, "max_b_frames": 0}
    whole = remuxed(make_clip("a.mp4", FRAMES, **making), "b.mp4", list, movflags="faststart")
    with av.open(str(whole)) as source:
        end = source.streams[0].index_entries[9].pos
    Path("cut.mp4").write_bytes(whole.read_bytes()[:end])
    assert salvaged("cut.mp4", whole, 9) == list(range(9))


def test_a_lost_reference_frame(salvaged):
    recording("hevc.mov")
    clip = remuxed("hevc.mov", "lost.mp4", lambda found: found[:8] + found[9:])
    assert salvaged(clip, "hevc.mov", 9) == [*range(8), *range(12, 18)]


def test_fragments_that_cannot_be_found_are_named(lowlight):
    data, _ = recording("fragments.mp4")
    at = data.rindex(b"moof") - 4
    Path("a.mp4").write_bytes(data[:at] + bytes(8) + data[at + 8 :])
    (line,) = lowlight("enhance a.mp4 -o b.mp4").errors
    assert f"no frame was found in its last {len(data) - at} bytes, from 0.48 s on" in line


def test_salvage_changes_nothing_of_a_whole_clip(lowlight):
    make_clip("a.mkv", codec="ffv1", audio="aac")
    lowlight("enhance a.mkv -o plain.mkv")
    assert lowlight("enhance a.mkv -o salvaged.mkv --salvage").errors == []
    assert np.array_equal(shown("plain.mkv"), shown("salvaged.mkv"))


def test_many_faults_are_all_named_in_one_note(lowlight):
    data, places = recording("jpeg.avi")
    data = bytearray(data)
    for start, following in zip(places[::2], places[1::2], strict=True):
        data[start : following - 8] = bytes(following - 8 - start)
    Path("a.avi").write_bytes(data)
    line = lowlight("enhance a.avi -o b.avi --salvage").errors[-1]
    assert "salvaged 9 frames, and dropped 0.00 s to 0.04 s, 0.08 s to 0.12 s" in line
    assert line.endswith("0.56 s to 0.60 s, 0.64 s to 0.68 s")


@pytest.mark.parametrize(
    "lost", [range(9, 10), range(10, 14), range(12, 13), range(15, 18)], ids=str
)
def test_salvage_names_just_the_time_that_a_stream_with_reordered_frames_lacks(lowlight, lost):
    frames = np.concatenate([FRAMES, FRAMES[::-1]])
    data = make_clip("a.ts", frames, gop_size=12, options={"sc_threshold": "0"}).read_bytes()
    with av.open("a.ts") as source:
        places = [packet.pos for packet in source.demux() if packet.size]
    Path("in.ts").write_bytes(data[: places[lost.start] + 188] + data[places[lost.stop] :])
    notes = str(lowlight("enhance in.ts -o out.mp4 --salvage --strength 0").errors)
    spans = [(float(a), float(b)) for a, b in re.findall(r"([\d.]+) s to ([\d.]+) s", notes)]
    named = {n for a, b in spans for n in range(round(a * 25), round(b * 25))}
    assert named == set(range(36)) - {round(time * 25) for time in times("out.mp4")} != set()


def test_a_salvaged_result_is_done_only_for_a_run_that_salvages(lowlight):
    data, places = recording("whole.mkv")
    Path("cut.mkv").write_bytes(data[: places[9] + 50])
    assert lowlight("enhance whole.mkv cut.mkv -o out").status == 1
    assert "1 already there" in lowlight("enhance whole.mkv cut.mkv -o out --salvage").out
    assert "2 already there" in lowlight("enhance whole.mkv cut.mkv -o out --salvage").out
    assert lowlight("enhance whole.mkv cut.mkv -o out").status == 1
