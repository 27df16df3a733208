"""A clip whose frames decode is not refused, and nothing of it is lost in silence."""

import shlex
import shutil
import struct
import subprocess
from pathlib import Path

import av
import numpy as np
import pytest
import torch

import lowlight_torch as ll
from tests.cli.folders import listing, photos
from tests.video.clips import (
    TONE,
    decoded,
    heard,
    make_clip,
    packets,
    pictures,
    remuxed,
    shown,
    times,
    video_says,
)

HLG = {"format": "yuv444p12le", "color_trc": 18, "color_primaries": 9, "codec": "ffv1"}


@pytest.fixture
def notes(lowlight):
    """Runs the command, which must succeed, and gives its notes as one text."""

    def run(source, target, *flags):
        outcome = lowlight(f"enhance {source} -o {target} --strength 0", *flags)
        assert outcome.status == 0, outcome.errors
        return "\n".join(line.partition(": note: ")[2] for line in outcome.errors)

    return run


def test_g711_is_copied_within_matroska(notes):
    clip = make_clip("a.avi", audio="pcm_alaw")  # PyAV does not encode it into Matroska
    with av.open(str(clip)) as source, av.open("in.mkv", "w") as output:
        streams = [output.add_stream_from_template(source.streams[0], True)]
        streams.append(output.add_mux_stream("pcm_s16le"))
        av.BitStreamFilterContext("null", source.streams[1], streams[1])
        for packet in (packet for packet in source.demux() if packet.size):
            packet.stream = streams[packet.stream_index]
            output.mux(packet)
    assert notes("in.mkv", "out.mkv") == ""
    assert packets("out.mkv", "audio") == packets("in.mkv", "audio")
    assert heard("out.mkv") == pytest.approx(TONE, rel=0.01)


@pytest.mark.parametrize(
    ("source", "audio", "target"),
    [
        (".mov", "pcm_mulaw", ".mp4"),
        (".avi", "adpcm_ms", ".mov"),
        (".avi", "adpcm_ima_wav", ".mkv"),
        (".mp4", "aac", ".webm"),
        (".mkv", "libopus", ".avi"),
    ],
)
def test_sound_that_does_not_fit_is_encoded_again(notes, source, audio, target):
    clip = make_clip(f"in{source}", audio=audio)
    assert "sound was encoded again" in notes(clip, f"out{target}")
    length, pitch = heard(f"out{target}")
    assert length == pytest.approx(TONE[0], abs=0.06)
    assert pitch == pytest.approx(TONE[1], abs=3)


def test_sound_that_is_encoded_again_keeps_its_late_start(notes):
    def delayed(found):
        for packet in (packet for packet in found if packet.stream.type == "audio"):
            packet.pts = packet.dts = packet.dts + 200
        return found

    notes(remuxed(make_clip("a.mkv", audio="pcm_s16le"), "in.mkv", delayed), "out.webm")
    assert packets("out.webm", "audio")[0][0] == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi"])
def test_sound_packets_that_share_a_time(notes, suffix):
    def crowded(found):
        sound = [packet for packet in found if packet.stream.type == "audio"]
        for packet in sound[5:7]:
            packet.pts = packet.dts = sound[4].dts
        return found

    clip = remuxed(make_clip("a.mkv", audio="mp2"), "in.mkv", crowded)
    assert notes(clip, f"out{suffix}") == ""
    got, given = ([data for _, data in packets(path, "audio")] for path in (f"out{suffix}", clip))
    assert got == given


@pytest.mark.parametrize("suffix", [".mp4", ".webm"])
def test_a_broken_packet_of_sound_does_not_cost_the_clip(notes, suffix):
    clip = make_clip("in.ts", audio="aac")
    sound = packets(clip, "audio")
    header = next(data[:7] for _, data in sound[5:] if clip.read_bytes().count(data[:7]) == 1)
    more_blocks = header[:1] + bytes([header[1] & 0xFE]) + header[2:6] + b"\xff"
    clip.write_bytes(clip.read_bytes().replace(header, more_blocks))
    assert "broken parts of its audio stream 1" in notes(clip, f"out{suffix}")
    assert heard(f"out{suffix}")[0] > TONE[0] - 0.03


def test_subtitles_that_do_not_fit_are_named(notes):
    clip = make_clip("in.mp4", subtitles="mov_text")
    assert notes(clip, "out.avi") == "its subtitle stream 1 was left out"


@pytest.mark.parametrize(
    ("codec", "suffix"),
    [("libx264", ".avi"), ("libx265", ".mp4"), ("mpeg4", ".mkv"), ("libvpx-vp9", ".webm")],
)
def test_a_start_between_keyframes(notes, codec, suffix):
    frames = pictures(12, peak=1)
    whole = make_clip(f"a{suffix}", frames, codec=codec, gop_size=6, max_b_frames=0)
    clip = remuxed(whole, f"in{suffix}", lambda found: found[2:])
    assert "its first 4 frames were left out" in notes(clip, "out.mkv", "--quality", 100)
    assert np.abs(shown("out.mkv") - shown(whole)[6:]).mean() < 1
    assert [float(time) for time in times("out.mkv")] == pytest.approx(np.arange(6, 12) / 25)


def test_a_first_keyframe_that_is_not_marked(notes):
    def unmarked(found):
        found[0].is_keyframe = False
        return found

    whole = make_clip("a.mp4", codec="libx265", gop_size=4, max_b_frames=0)
    assert notes(remuxed(whole, "in.mp4", unmarked), "out.mp4") == ""
    assert len(decoded("out.mp4")) == 8


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_hevc_of_a_few_frames(notes, count, suffix):
    clip = make_clip("in.mp4", pictures(count), codec="libx265", max_b_frames=0)
    assert notes(clip, f"out{suffix}") == ""
    assert times(f"out{suffix}") == times(clip)
    with av.open(f"out{suffix}") as result:
        assert result.duration == 40_000 * count


@pytest.mark.parametrize(
    ("suffix", "mark", "offset", "field", "is_noted"),
    [
        (".mp4", b"mdat", -4, ">I", False),
        (".avi", b"RIFF", 4, "<I", False),
        (".avi", b"vids", 32, "<I", True),  # the count of frames
        (".mkv", b"\x18\x53\x80\x67", 8, ">I", True),
    ],
)
def test_a_length_that_the_header_overstates(notes, suffix, mark, offset, field, is_noted):
    muxing = {"movflags": "frag_keyframe+empty_moov+skip_trailer"} if suffix == ".mp4" else None
    clip = make_clip(f"in{suffix}", muxing=muxing)
    data = bytearray(clip.read_bytes())
    at = data.index(mark) + offset
    struct.pack_into(field, data, at, struct.unpack_from(field, data, at)[0] + 500)
    clip.write_bytes(data)
    assert ("sooner than its header says" in notes(clip, "out.mp4")) == is_noted
    assert len(decoded("out.mp4")) == 8


def an_hour_later(found):
    for packet in found:
        packet.pts, packet.dts = (time + 3600 * 90_000 for time in (packet.pts, packet.dts))
    return found


@pytest.mark.parametrize(
    ("made", "name", "codec", "audio"),
    [
        ("a.ts", "a.ts", "libx264", "aac"),
        ("a.m2ts", "a.MTS", "libx264", "ac3"),
        ("a.ts", "a.mpg", "mpeg2video", "mp2"),
        ("a.ts", "a.mp4", "libx265", "aac"),
    ],
)
def test_a_transport_stream_becomes_an_mp4(notes, made, name, codec, audio):
    clip = make_clip(f"in/{made}", pictures(peak=1), codec=codec, audio=audio)
    clip = remuxed(clip, made, an_hour_later).rename(name)
    assert notes(clip, "out", "--quality", 100) == ""
    assert listing("out") == ["a.mp4"]
    assert np.abs(shown("out/a.mp4") - shown(clip)).mean() < 1
    assert heard("out/a.mp4") == pytest.approx(heard(clip), rel=0.01)
    lead = times(clip)[0] - packets(clip, "audio")[0][0]
    assert [float(t) for t in times("out/a.mp4")] == pytest.approx(
        [float(lead) + index / 25 for index in range(8)], abs=0.001
    )


def test_transport_streams_that_were_joined_or_begin_within_a_packet(notes):
    data = make_clip("a.ts", pictures(12), audio="mp2").read_bytes()
    Path("in.ts").write_bytes(data[-100:] + data + data)
    assert "its clock jumps" in notes("in.ts", "out.mp4")
    assert np.diff([float(t) for t in times("out.mp4")]) == pytest.approx([0.04] * 23, abs=0.02)
    assert heard("out.mp4")[0] == pytest.approx(2 * heard("a.ts")[0])


def test_transport_streams_do_not_fail_a_folder(lowlight):
    photos("in/a.png"), make_clip("in/a.mp4", pictures(2)), make_clip("in/a.ts", pictures(5))
    make_clip("other/a.ts", pictures(7))
    make_clip("in/hdr.ts", format="yuv420p10le", color_trc=16)
    Path("in/script.ts").write_text("export const answer = 42;\n" * 99)
    Path("in/empty.mts").touch()
    outcome = lowlight("enhance in other -o out")
    assert outcome.status == 0
    assert ["hdr.ts: note: passed over: it is HDR" in line for line in outcome.errors] == [True]
    counts = {name: len(decoded(f"out/{name}")) for name in listing("out") if name != "a.png"}
    assert counts == {"a.mp4": 2, "a.ts.mp4": 5, "a.ts.mp4.mp4": 7}
    assert lowlight("enhance in/hdr.ts -o out").status == 1


def grey_clip(name, signals):
    """Columns of these HLG signals."""
    frames = np.broadcast_to(np.repeat(signals, 16)[:, None], (2, 16, 16 * len(signals), 3))
    return make_clip(name, frames, **HLG)


def signals_of(path):
    luma = np.frombuffer(decoded(path)[0].planes[0], "<u2")
    return (luma[8 : video_says(path, "width")[0] : 16] / 16 - 16) / 219


def test_hlg_is_enhanced_as_a_display_shows_it(lowlight, use_method):
    """By ITU-R BT.2408, signals of 38% and 75% are shown at 26 and 203 nits."""

    def method(frames):
        seen.append(ll.ops.srgb_to_linear(frames[0, :, 0, 8::16]))
        return torch.where(frames > 0.1, 1.0, 0.0)

    seen = []
    use_method(method)
    clip = grey_clip("in.mkv", [0, 0.38, 0.75, 0.9, 1])
    assert lowlight("enhance in.mkv -o out.mkv --temporal-denoise 0")[::2] == (0, [])
    assert seen[-1].numpy() == pytest.approx(np.tile([0, 26 / 203, 1, 1, 1], (3, 1)), abs=0.02)
    expected = [0, 0.75, 0.75, *signals_of(clip)[3:]]  # the highlights stay
    assert signals_of("out.mkv") == pytest.approx(expected, abs=0.003)


def test_the_method_sees_hlg_in_the_primaries_of_srgb(lowlight, use_method):
    seen = []
    use_method(lambda frames: seen.append(frames) or frames)
    red = np.broadcast_to([0.709, 0.266, 0.130], (2, 16, 16, 3))  # BT.709's, as in ITU-R BT.2111
    make_clip("in.mkv", red, **(HLG | {"format": "gbrp12le"}))
    assert lowlight("enhance in.mkv -o out.mkv --temporal-denoise 0").status == 0
    red, green, blue = seen[-1][0, :, 0, 0].tolist()
    assert red > 0.9
    assert max(green, blue) < 0.03


@pytest.mark.parametrize("suffix", [".mov", ".mkv", ".webm", ".avi"])
def test_hlg_stays_hlg(lowlight, notes, suffix):
    making = HLG | {"format": "yuv420p10le", "colorspace": 9}
    clip = make_clip("in.mkv", pictures(3, 64, 64, peak=1), **making)
    assert notes(clip, f"same{suffix}", "--quality", 100) == ""
    assert np.abs(shown(f"same{suffix}") - shown(clip)).mean() < 0.5
    dark = make_clip("dark.mkv", pictures(3, 64, 64, peak=0.2), **making)
    assert lowlight(f"enhance {dark} -o out{suffix}").status == 0
    frame = decoded(f"out{suffix}")[0]
    assert (frame.color_trc, frame.color_primaries, frame.format.name) == (18, 9, "yuv420p10le")
    assert shown(f"out{suffix}").mean() > 1.5 * shown(dark).mean()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="runs the ffmpeg program")
@pytest.mark.parametrize("colours", [{}, {"colorspace": 9, "color_primaries": 9}])
def test_the_command_given_for_pq_converts_it(lowlight, colours):
    make_clip("a b.mp4", pictures(3, peak=0.5), format="yuv420p10le", color_trc=16, **colours)
    (line,) = lowlight("enhance -o out.mp4", "a b.mp4").errors
    command = shlex.split(line.partition("convert it with: ")[2])
    subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    assert lowlight("enhance -o out.mp4", command[-1]).status == 0
    assert [frame.color_trc for frame in decoded("out.mp4")] == [18] * 3


def box(kind, body):
    return struct.pack(">I", 8 + len(body)) + kind + body


SPHERE = box(b"svhd", bytes(5)) + box(b"proj", box(b"prhd", bytes(16)) + box(b"equi", bytes(20)))


@pytest.mark.parametrize(
    ("extra", "note"),
    [
        (box(b"sv3d", SPHERE), "the result lacks its 360-degree mark"),
        (box(b"st3d", bytes(4) + b"\2"), "the result lacks its stereo mark"),
        (box(b"st3d", bytes(5)), ""),
        (box(b"clap", struct.pack(">8i", 48, 1, 32, 1, 0, 1, 0, 1)), "the result lacks its crop"),
        (box(b"clap", struct.pack(">8i", 64, 1, 48, 1, 0, 1, 0, 1)), ""),
    ],
    ids=["sphere", "stereo", "flat", "crop", "whole"],
)
def test_marks_of_the_container_are_named(notes, extra, note):
    clip = make_clip("in.mp4", pictures(2))
    data = bytearray(clip.read_bytes())
    at = data.rindex(b"moov")  # it follows the frames, so no offset moves
    for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = data.index(kind, at)
        (size,) = struct.unpack_from(">I", data, at - 4)
        struct.pack_into(">I", data, at - 4, size + len(extra))
    clip.write_bytes(data[: at - 4 + size] + extra + data[at - 4 + size :])
    assert notes(clip, "out.mp4") == note


@pytest.mark.parametrize(
    ("message", "index", "lost"),
    [
        (b"\4\x0e\xb5\0\x31GA94\3\x41\xff\xfc\x94\x20\xff", 5, "its closed captions"),
        (b"\5\x15" + bytes(range(1, 17)) + b"MDPM\1", 3, "the date in its frames"),
    ],
    ids=["captions", "date"],
)
def test_what_lies_among_the_frames_is_named(notes, message, index, lost):
    def marked(found):
        old, unit = found[index], b"\6" + message + b"\x80"
        new = found[index] = av.Packet(len(unit).to_bytes(4) + unit + bytes(old))
        new.stream, new.time_base, new.pts, new.dts = old.stream, old.time_base, old.pts, old.dts
        return found

    clip = remuxed(make_clip("a.mp4"), "in.mp4", marked)
    assert notes(clip, "out.mp4") == f"the result lacks {lost}"


def test_a_stereo_mode_is_kept_where_there_is_room_for_it(notes):
    with av.open(str(make_clip("a.mkv"))) as source, av.open("in.mkv", "w") as output:
        stream = output.add_stream_from_template(source.streams[0], True)
        stream.metadata["stereo_mode"] = "block_lr"
        for packet in list(source.demux())[:-1]:
            packet.stream = stream
            output.mux(packet)
    assert notes("in.mkv", "out.mkv", "--strip-metadata") == ""
    assert video_says("out.mkv", "metadata")[0]["stereo_mode"] == "block_lr"
    assert notes("in.mkv", "out.webm") == "the result lacks its stereo mark"


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi"])
def test_the_date_is_kept_or_named(notes, suffix):
    date = "2020-01-02T03:04:05.000000Z"
    said = notes(make_clip("in.mov", tags={"creation_time": date}), f"out{suffix}")
    with av.open(f"out{suffix}") as result:
        kept = result.metadata.get("creation_time")
    lost = (None, "the result lacks its tag creation_time")
    assert (kept, said) == (lost if suffix == ".avi" else (date, ""))


def test_the_tag_of_the_sound_is_kept_or_named(notes):
    clip = make_clip("in.mov", audio="ac3")
    clip.write_bytes(clip.read_bytes().replace(b"ac-3", b"sac3"))
    assert notes(clip, "out.mov") == ""
    assert b"sac3" in Path("out.mov").read_bytes()
    assert notes(clip, "out.mp4") == "the result lacks its sound's tag sac3"
