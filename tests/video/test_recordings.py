"""A clip whose frames decode is not refused, and nothing of it is lost in silence."""

import re
import shlex
import shutil
import struct
import subprocess
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import torch

import lowlight_torch as ll
from tests.cli.folders import listing, photos
from tests.video.clips import (
    CUES,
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


def test_a_transport_stream_is_named_and_fails_as_any_clip_does(lowlight):
    photos("in/a.png"), make_clip("in/a.ts", pictures(5))
    make_clip("in/hdr.ts", format="yuv420p10le", color_trc=16)
    Path("in/script.ts").write_text("export const answer = 42;\n" * 99)
    Path("in/empty.mts").touch()
    status, _, (error,) = lowlight("enhance in -o out")
    assert (status, "hdr.ts: it is HDR" in error, listing("out")) == (1, True, ["a.mp4", "a.png"])
    for _ in range(2):  # its own result is no rival for the name
        assert lowlight("enhance in -o in --overwrite").errors == [error]
    assert len(decoded("in/a.mp4")) == 5
    make_clip("in/a.mp4")
    status, _, (error,) = lowlight("enhance in -o other")
    assert (status, "would both become" in error) == (2, True)


def sound_times(path):
    return np.array([float(time) for time, _ in packets(path, "audio")])


@pytest.mark.parametrize("later", [0, 3600])
@pytest.mark.parametrize(("kind", "delay"), [("video", 0.3), ("audio", 0.4)])
def test_picture_and_sound_are_moved_together_at_a_join(notes, kind, delay, later):
    def delayed(found):
        for packet in found:
            step = round((later + delay * (packet.stream.type == kind)) * 90_000)
            packet.pts, packet.dts = packet.pts + step, packet.dts + step
        return sorted(found, key=lambda packet: packet.dts)

    first = make_clip("a.ts", pictures(12), audio="mp2")
    second = remuxed(first, "b.ts", delayed)
    Path("in.ts").write_bytes(first.read_bytes() + second.read_bytes())
    assert "its clock jumps" in notes("in.ts", "out.mp4")
    lead = times("out.mp4")[12] - sound_times("out.mp4")[len(sound_times(first))]
    assert lead == pytest.approx(times(second)[0] - sound_times(second)[0], abs=0.001)
    assert times("out.mp4")[-1] < 1.5


@pytest.mark.parametrize("pausing", ["audio", "video"])
def test_a_pause_in_one_stream_moves_nothing(notes, pausing):
    with av.open("in.ts", "w") as clip:
        video = clip.add_stream("libx264", 5, {"tune": "zerolatency"}, width=32, height=32)
        audio = clip.add_stream("mp2", 48000, layout="mono")
        for tick in range(90):
            picture = av.VideoFrame.from_ndarray(np.full((32, 32, 3), 30, np.uint8))
            sound = av.AudioFrame.from_ndarray(np.zeros((1, 1152), np.int16), "s16", "mono")
            sound.sample_rate = 48000
            for stream, frame in ((video, picture), (audio, sound)):
                frame.pts, frame.time_base = tick, Fraction(1, 5)
                if stream.type != pausing or not 15 < tick < 75:
                    clip.mux(stream.encode(frame))
        clip.mux(video.encode(None) + audio.encode(None))
    assert notes("in.ts", "out.mp4") == ""
    start = sound_times("in.ts")[0]
    for timed in (sound_times, times):
        moved = np.float64(timed("in.ts")) - np.float64(timed("out.mp4"))
        assert moved == pytest.approx(start, abs=0.001)


@pytest.mark.parametrize("bit", [14, 17, 30])
@pytest.mark.parametrize("place", [4, -2])
@pytest.mark.parametrize(("stamp", "reordered"), [("pts", 0), ("pts", 2), ("dts", 2), ("sound", 0)])
def test_one_wrong_time_stamp_moves_nothing_else(notes, stamp, reordered, place, bit):
    making = {"audio": "mp2", "max_b_frames": reordered, "muxing": {"pes_payload_size": "1"}}
    data = bytearray(make_clip("a.ts", pictures(12), **making).read_bytes())
    head = {"sound": rb"\xc0...\x80", "pts": rb"\xe0...[\x80\xc0]", "dts": rb"\xe0...\xc0"}[stamp]
    start = [found.end() for found in re.finditer(rb"\0\0\x01" + head, data, re.DOTALL)][place]
    position = bit + 1 + bit // 15  # a marker bit follows each fifteen
    data[start + (10 if stamp == "dts" else 5) - position // 8] ^= 1 << position % 8
    Path("in.ts").write_bytes(data)
    assert "jumps" not in notes("a.ts", "right.mp4") + notes("in.ts", "out.mp4")
    assert len(set(times("right.mp4")) - set(times("out.mp4"))) <= (place == -2)
    assert sound_times("out.mp4") == pytest.approx(sound_times("right.mp4"))
    assert times("out.mp4")[-1] < 1.2


def test_sound_that_changes_its_layout_stays_whole(notes):
    def made(layout, name):
        with av.open(name, "w") as clip:
            video = clip.add_stream("libx264", 25, width=32, height=32)
            audio = clip.add_stream("aac", 48000, layout=layout)
            tone = np.tile(np.sin(np.arange(19200, dtype=np.float32) / 9) / 4, (audio.channels, 1))
            sound = av.AudioFrame.from_ndarray(tone, "fltp", layout)
            sound.sample_rate, sound.pts = 48000, 0
            found = audio.encode(sound) + audio.encode()
            for _ in range(10):
                found += video.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8)))
            clip.mux(found + video.encode())
        return Path(name).read_bytes()

    Path("in.ts").write_bytes(made("stereo", "a.ts") + made("5.1", "b.ts"))
    assert "sound was encoded again" in notes("in.ts", "out.mp4")
    length, pitch = heard("out.mp4")
    assert (length, pitch) == (pytest.approx(2 * TONE[0], abs=0.1), pytest.approx(TONE[1], abs=3))
    with av.open("out.mp4") as result:
        assert result.streams.audio[0].channels == 6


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


# BT.709's red: in BT.2020 as ITU-R BT.2111 has it, which is also assumed, and in its own primaries.
@pytest.mark.parametrize(
    ("primaries", "signals"),
    [(9, (0.709, 0.266, 0.130)), (2, (0.709, 0.266, 0.130)), (1, (0.74, 0.004, 0.004))],
)
def test_the_method_sees_hlg_in_the_primaries_of_srgb(lowlight, use_method, primaries, signals):
    seen = []
    use_method(lambda frames: seen.append(frames) or frames)
    making = HLG | {"format": "gbrp12le", "color_primaries": primaries}
    make_clip("in.mkv", np.broadcast_to(signals, (2, 16, 16, 3)), **making)
    assert lowlight("enhance in.mkv -o out.mkv --temporal-denoise 0").status == 0
    red, green, blue = seen[-1][0, :, 0, 0].tolist()
    assert red == pytest.approx(0.97 if primaries == 1 else 1, abs=0.01)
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


def with_messages(messages):
    """An MP4 whose packets at these places begin with these SEI messages."""

    def marked(found):
        for index, message in messages.items():
            old, unit = found[index], b"\6" + message + b"\x80"
            new = found[index] = av.Packet(len(unit).to_bytes(4) + unit + bytes(old))
            new.stream, new.time_base, new.pts, new.dts = (
                old.stream,
                old.time_base,
                old.pts,
                old.dts,
            )
        return found

    return remuxed(make_clip("a.mp4"), "in.mp4", marked)


def test_the_date_among_the_frames_is_named(notes):
    clip = with_messages({3: b"\5\x15" + bytes(range(1, 17)) + b"MDPM\1"})
    assert notes(clip, "out.mp4") == "the result lacks the date in its frames"


def test_captions_stay_with_their_frames_or_are_named(notes):
    def captions(path):
        return [bytes(frame.side_data.get("A53_CC") or b"") for frame in decoded(path)]

    head = b"\4\x0e\xb5\0\x31GA94\3\x41\xff\xfc\x94"
    clip = with_messages({index: head + bytes([0x20 + index, 0xFF]) for index in (1, 2, 5)})
    assert len(set(captions(clip))) == 4
    for name in ("out.mp4", "out.mkv", "out.avi"):
        assert (notes(clip, name), captions(name)) == ("", captions(clip))
    for name, *flags in (["out.webm"], ["bare.mp4", "--strip-metadata"]):
        assert notes(clip, name, *flags) == "the result lacks its closed captions"
        assert not any(captions(name))


def test_stripping_drops_subtitles_since_they_may_tell_a_place(notes):
    clip = make_clip("in.mp4", subtitles="mov_text", audio="aac")
    assert notes(clip, "out.mp4", "--strip-metadata") == "its subtitle stream 2 was left out"
    assert CUES[0][1] not in Path("out.mp4").read_bytes()
    assert packets("out.mp4", "audio") == packets(clip, "audio")


@pytest.mark.parametrize("suffix", [".mov", ".mp4", ".mkv"])
def test_a_time_code_is_kept(notes, suffix):
    clip = make_clip("in.mov", tags={"timecode": "01:02:03:04"})
    assert notes(clip, f"out{suffix}") == ""
    assert "01:02:03:04" in video_says(f"out{suffix}", "metadata")[0].values()


def fields_of(path):
    """The mean of each field, in the order in which FFmpeg shows them."""
    graph, frames = av.filter.Graph(), decoded(path)
    source = graph.add_buffer(
        width=64, height=48, format=frames[0].format, time_base=Fraction(1, 25)
    )
    graph.link_nodes(source, graph.add("separatefields"), graph.add("buffersink")).configure()
    for frame in (*frames, None):
        graph.push(frame)
    assert all(frame.interlaced_frame for frame in frames)
    return [graph.pull().to_ndarray(format="gray").mean() for _ in range(2 * len(frames) - 1)]


@pytest.mark.parametrize("suffix", [".mp4", ".mkv"])
@pytest.mark.parametrize("order", ["tff", "bff"])
def test_fields_keep_their_order(notes, order, suffix):
    graph, frames = av.filter.Graph(), pictures(3)
    frames[:, ::2] += 0.5
    source = graph.add_buffer(width=64, height=48, format="yuv420p", time_base=Fraction(1, 25))
    graph.link_nodes(source, graph.add("setfield", order), graph.add("buffersink")).configure()
    with av.open("in.mp4", "w") as clip:
        video = clip.add_stream("libx264", 25, {"flags": "+ildct+ilme"}, width=64, height=48)
        for frame in decoded(make_clip("a.mkv", frames, codec="ffv1")):
            graph.push(frame)
            clip.mux(video.encode(graph.pull()))
        clip.mux(video.encode())
    assert notes("in.mp4", f"out{suffix}") == ""
    first, second, *_ = fields = fields_of(f"out{suffix}")
    assert (first > second) == (order == "tff")
    assert fields == pytest.approx(fields_of("in.mp4"), abs=1)
    assert "woven" in notes("in.mp4", "out.webm")


def test_a_second_picture_is_copied_or_named(notes):
    clips = [make_clip("a.mp4"), make_clip("b.mp4", pictures(5, 32, 32))]
    with av.open("in.mp4", "w") as output, av.open("a.mp4") as one, av.open("b.mp4") as other:
        streams = [output.add_stream_from_template(x.streams[0], True) for x in (one, other)]
        for stream, source in zip(streams, (one, other), strict=True):
            for packet in list(source.demux())[:-1]:
                packet.stream = stream
                output.mux(packet)
    for name in ("out.mp4", "out.mkv"):
        assert notes("in.mp4", name) == ""
        with av.open(name) as result:
            copied = [bytes(packet) for packet in result.demux(video=1) if packet.size]
        assert copied == [data for _, data in packets(clips[1], "video")]
    for name in ("out.webm", "out.avi"):
        assert notes("in.mp4", name) == "its video stream 1 was left out"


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
