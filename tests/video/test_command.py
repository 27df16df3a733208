"""Clips among other files: folders, failures, the missing extra, and what is never opened."""

import errno
import os
import re
import socket
import subprocess
import sys
import threading
from pathlib import Path

import av
import numpy as np
import pytest
import torch

from lowlight_torch.cli.clips.log import logged
from tests.cli.folders import contents, listing, photos
from tests.video.clips import decoded, make_clip, pictures, shown

NOISE = np.random.default_rng(0).random((20, 48, 64, 3))


@pytest.fixture
def without_av(monkeypatch):
    return lambda: monkeypatch.setitem(sys.modules, "av", None)


def test_a_folder_of_photos_and_clips(lowlight):
    photos("in/a.png")
    make_clip("in/b.MP4"), make_clip("in/day/c.webm"), make_clip("in/d.mkv").rename("in/nameless")
    Path("in/._b.MP4").write_bytes(b"\0\5\x16\7")
    make_clip("in/b.mp4").rename("in/proxy.lrv")
    first = lowlight("enhance in -o out --format jpeg")
    assert (first.status, first.errors) == (0, [])
    assert first.out.startswith("Enhanced 1 image and 3 clips")
    assert "2 passed over" in first.out
    assert listing("out") == ["a.jpg", "b.MP4", "day/c.webm", "nameless"]

    done = contents("out")
    assert "4 already there" in lowlight("enhance in -o out --format jpeg").out
    assert contents("out") == done
    again = lowlight("enhance in -o out --format jpeg --temporal-denoise 2")
    assert again.out.startswith("Enhanced 3 clips")


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".avi"])
def test_a_result_knows_its_clip_and_stays_a_sound_file(lowlight, suffix):
    make_clip(f"a/1{suffix}").chmod(0o600), make_clip(f"b/1{suffix}", pictures(3))
    assert lowlight("enhance a -o out").status == 0
    assert sys.platform == "win32" or Path(f"out/1{suffix}").stat().st_mode & 0o077 == 0
    assert "the result of another input" in lowlight("enhance b -o out").errors[0]
    assert lowlight(f"enhance out/1{suffix} -o again.mkv")[::2] == (0, [])
    with logged(av.logging.WARNING) as log:
        assert len(decoded(f"out/1{suffix}")) == len(decoded("again.mkv")) == 8
    assert log == []


def test_each_clip_starts_afresh(lowlight):
    make_clip("in/a.mkv", pictures(peak=0.2), codec="ffv1")
    make_clip("in/b.mkv", pictures(peak=0.25), codec="ffv1")
    lowlight("enhance in -o out")
    lowlight("enhance in/b.mkv -o alone.mkv --batch-size 3")
    assert np.abs(shown("out/b.mkv") - shown("alone.mkv")).mean() < 0.01


def test_temporal_denoising_can_be_turned_off(lowlight):
    make_clip("in.mkv", pictures(1, peak=0.1) + 0.03 * NOISE, codec="ffv1", format="yuv444p")
    lowlight("enhance in.mkv -o on.mkv")
    lowlight("enhance in.mkv -o off.mkv --temporal-denoise 0")
    on, off = (np.diff(shown(name)[10:], axis=0).std() for name in ("on.mkv", "off.mkv"))
    assert on < 0.6 * off


def test_an_original_is_replaced_only_on_request(lowlight):
    before = shown(make_clip("a.mp4")).mean()
    assert lowlight("enhance a.mp4 -o a.mp4").status == 2
    assert lowlight("enhance a.mp4 -o a.mp4 --overwrite").status == 0
    assert shown("a.mp4").mean() > 2 * before
    once = contents(".")
    assert lowlight("enhance a.mp4 -o a.mp4 --overwrite").status == 0
    assert contents(".") == once


@pytest.mark.parametrize("lacking", ["subtitle stream", "maker's own data"])
def test_an_original_is_not_replaced_by_less(lowlight, lacking):
    clip = make_clip("a.mp4", subtitles="mov_text" if "subtitle" in lacking else None)
    clip.write_bytes(clip.read_bytes() + b"\0\0\0\x0cgyro1234" * ("maker" in lacking))
    before = contents(".")
    status, _, (error,) = lowlight("enhance a.mp4 -o a.mp4 --overwrite --strip-metadata")
    assert (status, lacking in error, contents(".")) == (1, True, before)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.mp4 -o b.jpg", "a clip must end in one of .avi, .mkv"),
        ("a.mp4 -o b.mp4 --format png", "--format is for photos"),
        ("a.mp4 a.png -o b.mp4", "names one file"),
        ("a.png -o b.mp4", "a file must end in one of .jpg"),
        ("a.mp4 -o b.mp4 --temporal-denoise nan", "from 0 to 4"),
    ],
)
def test_usage_errors(lowlight, words, message):
    make_clip("a.mp4"), photos("a.png")
    outcome = lowlight(f"enhance {words}")
    assert outcome.status == 2
    assert message in outcome.errors[-1]
    assert listing(".") == ["a.mp4", "a.png"]


def test_without_the_extra(lowlight, without_av):
    photos("in/a.png"), make_clip("in/b.mp4"), make_clip("in/c.mov")
    without_av()
    for inputs in ("in", "in/a.png in/b.mp4 in/c.mov"):
        folder = lowlight(f"enhance {inputs} -o out --overwrite")
        assert (folder.status, listing("out")) == (0, ["a.png"])
        assert "2 passed over" in folder.out
        assert ["pip install av" in line for line in folder.errors] == [True]
    alone = lowlight("enhance in/b.mp4 -o b.mp4")
    assert alone.status == 2
    assert ["pip install av" in line for line in alone.errors] == [True]


def test_photos_and_help_do_not_import_av():
    photos("a.png")
    program = """
import sys
from lowlight_torch.cli import main
main(["enhance", "--help"])
assert not {"av", "torch"} & set(sys.modules)
assert main(["enhance", "a.png", "-o", "b.png"]) == 0
import lowlight_torch.video
assert "av" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def cut_short(data):
    return data[: len(data) * 2 // 3]


def wiped(data):
    return data[: len(data) // 3] + bytes(len(data) // 3) + data[len(data) // 3 * 2 :]


@pytest.mark.parametrize("damage", [cut_short, wiped, lambda data: data[:40], lambda data: b""])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".avi"])
def test_a_damaged_clip_is_named_and_the_rest_go_on(lowlight, suffix, damage):
    muxing = {"movflags": "frag_keyframe+empty_moov"} if damage is cut_short else None
    clip = make_clip(f"in/a{suffix}", NOISE, muxing=muxing)
    clip.write_bytes(damage(clip.read_bytes()))
    make_clip("in/b.mp4", pictures(2))
    outcome = lowlight("enhance in -o out")
    assert outcome.status == 1
    assert [line.split(": ")[1] for line in outcome.errors] == [str(clip)]
    assert "damaged" in outcome.errors[0] or "empty" in outcome.errors[0]
    assert listing("out") == ["b.mp4"]


@pytest.mark.parametrize("seed", range(12))
def test_stray_bytes_give_a_result_or_one_line(lowlight, seed):
    random = np.random.default_rng(seed)
    clip = make_clip(f"a{('.mp4', '.mkv', '.avi')[seed % 3]}", audio="mp2")
    data = np.frombuffer(clip.read_bytes(), np.uint8).copy()
    data[random.integers(16, len(data), 12)] = random.integers(0, 256, 12)
    clip.write_bytes(data.tobytes())
    outcome = lowlight(f"enhance {clip} -o out")
    failures = [line for line in outcome.errors if ": note: " not in line]
    assert len(failures) == outcome.status
    assert len(listing("out")) == 1 - outcome.status


def test_a_recording_with_no_stated_length_and_a_trailer_are_not_damage(lowlight):
    make_clip("in/live.webm", muxing={"live": "1"})
    with make_clip("in/phone.mp4").open("ab") as file:
        file.write(b"\x7f\0\0\0SEFT and so on")
    assert lowlight("enhance in -o out").status == 0
    assert [len(decoded(f"out/{name}")) for name in listing("out")] == [8, 8]


def test_sound_alone_is_passed_over(lowlight):
    with av.open("voice.mp4", "w") as output, av.open(str(make_clip("a.mp4", audio="aac"))) as clip:
        stream = output.add_stream_from_template(clip.streams.audio[0])
        for packet in list(clip.demux(audio=0))[:-1]:
            packet.stream = stream
            output.mux(packet)
    outcome = lowlight("enhance . -o out")
    assert (outcome.status, listing("out")) == (0, ["a.mp4"])
    assert "1 passed over" in outcome.out


@pytest.mark.parametrize(
    ("making", "words", "cause"),
    [
        ({"format": "yuv420p10le", "color_trc": 16}, "b.mp4", "HDR (PQ)"),
        ({"colorspace": 8}, "b.mp4", "colour matrix"),
        ({"rotation": (30, False)}, "b.avi", "rotation"),
        ({}, "b.mp4 --max-pixels 1000", "above the limit"),
    ],
)
def test_refusals_give_the_cause(lowlight, making, words, cause):
    make_clip("a.mp4", pictures(2), **making)
    outcome = lowlight(f"enhance a.mp4 -o {words}")
    assert outcome.status == 1
    assert [cause in line for line in outcome.errors] == [True]
    assert listing(".") == ["a.mp4"]


def test_transparency_is_refused(lowlight):
    with av.open("a.mov", "w") as output:
        stream = output.add_stream("png", 25, width=8, height=8, pix_fmt="rgba")
        frame = av.VideoFrame.from_ndarray(np.full((8, 8, 4), 99, np.uint8), "rgba")
        output.mux(stream.encode(frame) + stream.encode())
    assert "transparency" in lowlight("enhance a.mov -o b.mov").errors[0]


def test_a_change_of_size_keeps_every_frame(lowlight):
    parts = [make_clip(f"{i}.webm", pictures(3, 48 >> i, 64 >> i)) for i in range(2)]
    with av.open("a.webm", "w") as output:
        for index, part in enumerate(parts):
            with av.open(str(part)) as source:
                if not index:
                    stream = output.add_stream_from_template(source.streams.video[0], True)
                for packet in list(source.demux())[:-1]:
                    packet.pts = packet.dts = packet.pts + 120 * index
                    packet.stream = stream
                    output.mux(packet)
    outcome = lowlight("enhance a.webm -o b.webm")
    assert "its size changes" in outcome.errors[0]
    assert shown("b.webm").shape == (6, 48, 64, 3)


def test_an_interruption_leaves_nothing(lowlight, use_method):
    def method(frames):
        seen.append(listing("out"))
        if len(seen) == 6:
            raise KeyboardInterrupt
        return frames

    seen, threads = [], threading.active_count()
    use_method(method)
    make_clip("a.mp4")
    assert lowlight("enhance a.mp4 -o out --batch-size 1").status == 130
    assert all(name.endswith(".partial") for (name,) in seen)
    assert listing("out") == []
    assert threading.active_count() <= threads + 1  # tqdm keeps one


@pytest.mark.parametrize("room", [100, 20_000])
@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm", ".avi"])
def test_a_full_disk_ends_the_run(lowlight, monkeypatch, suffix, room):
    from lowlight_torch.io import _atomic

    def open_full(path, mode, **options):
        class Full:
            def __getattr__(self, name):
                return getattr(file, name)

            def write(self, data):
                if file.tell() + len(data) > room:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                return file.write(data)

            def seek(self, *where):  # a buffered file writes then too
                self.write(b"")
                return file.seek(*where)

            def __enter__(self):
                return self

            def __exit__(self, *_):
                file.close()

        file = open(path, mode, **options)  # noqa: SIM115
        return Full()

    make_clip(f"in/a{suffix}", np.tile(NOISE[:8], (1, 3, 3, 1))), make_clip("in/b.mkv")
    monkeypatch.setattr(_atomic, "open", open_full, raising=False)
    outcome = lowlight("enhance in -o out --quality 100")
    assert outcome.errors == [f"lowlight: {Path('out', f'a{suffix}')}: No space left on device"]
    assert "1 not reached" in outcome.out
    assert listing("out") == []


def test_a_second_run_spares_the_partial_file_of_a_live_one(lowlight):
    from lowlight_torch.io._atomic import open_atomically

    make_clip("a.mp4", pictures(2))
    Path("out").mkdir()
    with open_atomically("out/a.mp4", overwrite=True, sync=False) as live:
        live.write(b"first")
        abandoned = Path(re.sub(r"-\w+\.partial", "-00000000.partial", live.name))
        abandoned.touch()
        assert lowlight("enhance a.mp4 -o out").status == 0
        assert not abandoned.exists()
    assert listing("out") == ["a.mp4"]
    assert Path("out/a.mp4").read_bytes() == b"first"


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize("suffix", [".mkv", ".ts"])
def test_further_video_streams_are_not_decoded(suffix):
    clip = make_clip(f"small{suffix}", pictures(2))
    large = make_clip(f"large{suffix}", np.zeros((2, 720, 1280, 3)))
    with av.open(f"many{suffix}", "w") as output:
        for path in (clip, *[large] * 120):
            with av.open(str(path)) as source:
                output.add_stream_from_template(source.streams.video[0], True)
        for stream, path in zip(output.streams, (clip, *[large] * 120), strict=True):
            with av.open(str(path)) as source:
                for packet in list(source.demux())[:-1]:
                    packet.stream = stream
                    output.mux(packet)
    program = f"""
import re
from lowlight_torch.cli import main
for name in ("small", "many"):
    assert main(["enhance", name + "{suffix}", "-o", name + ".mp4"]) == 0
    print("peak", re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    run = subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    )
    before, after = map(int, re.findall(r"peak (\d+)", run.stdout))
    assert after - before < 100_000  # kB; a frame of each would take over 160 MB
    with av.open("many.mp4") as result:  # FFmpeg may stop probing before a transport stream's last
        assert len(result.streams) + run.stderr.count("stream 120 was left out") == 121
    assert len(decoded("many.mp4")) == 2


def test_the_process_is_left_as_it_was(lowlight, monkeypatch):
    monkeypatch.delenv("SVT_LOG", raising=False)
    make_clip("a.mp4", pictures(2, 64, 64), format="yuv420p10le")
    before = dict(os.environ), av.logging.get_level(), av.logging.get_skip_repeated()
    assert lowlight("enhance a.mp4 -o b.webm")[::2] == (0, [])
    assert (dict(os.environ), av.logging.get_level(), av.logging.get_skip_repeated()) == before


def test_a_chunk_that_does_not_fit_is_halved(lowlight, use_method):
    def method(frames):
        if len(frames) > most:
            raise torch.OutOfMemoryError
        return frames

    use_method(method)
    make_clip("a.mkv", pictures(1) + 0.03 * NOISE, codec="ffv1")
    for most in (3, 99):
        assert lowlight(f"enhance a.mkv -o {most}.mkv").status == 0
    assert np.abs(shown("3.mkv") - shown("99.mkv")).mean() < 0.01


def test_the_stages_overlap_and_few_frames_are_in_flight(lowlight, use_method, monkeypatch):
    from lowlight_torch.cli.clips import frames, writer

    def watched(stage, function):
        return lambda *a: log.append((stage, threading.get_ident())) or function(*a)

    log = []
    monkeypatch.setattr(frames, "planes_of", watched(1, frames.planes_of))
    monkeypatch.setattr(writer, "frame_of", watched(-1, writer.frame_of))
    use_method(watched(0, lambda frames: frames))
    make_clip("a.mp4", pictures(80, 16, 16))
    assert lowlight("enhance a.mp4 -o b.mp4 --batch-size 2").status == 0
    assert len({thread for _, thread in log}) == 3
    assert 2 < np.cumsum([stage for stage, _ in log]).max() <= 14


def test_a_terminal_counts_frames(lowlight, monkeypatch):
    make_clip("a.mkv")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert any("/8 " in line and "frame" in line for line in lowlight("enhance a.mkv -o b").errors)


def test_torchrun_shares_out_the_clips():
    for name in "abc":
        make_clip(f"in/{name}.mp4", pictures(2))
    launcher = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    words = f"{launcher} -m lowlight_torch enhance in -o out".split()
    out = subprocess.run(
        [sys.executable, *words], check=True, capture_output=True, text=True
    ).stdout
    assert out.startswith("Enhanced 3 clips")
    assert listing("out") == listing("in")


@pytest.fixture
def listener():
    """A loopback address, at which nothing may arrive."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.05)
        calls, is_over = [], threading.Event()

        def hang_up():
            while not is_over.is_set():
                try:
                    calls.append(server.accept()[0].close())
                except TimeoutError:
                    continue

        thread = threading.Thread(target=hang_up)
        thread.start()
        yield f"127.0.0.1:{server.getsockname()[1]}"
        is_over.set()
        thread.join()
        assert not calls


@pytest.mark.parametrize("disguise", [b"", b"\0\0\0\x08free"])
def test_a_playlist_opens_nothing(lowlight, listener, disguise):
    make_clip("in/private.mkv").rename("in/private.bin")
    hls = "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{}\n#EXT-X-ENDLIST\n"
    playlists = {
        "concat.mp4": "ffconcat version 1.0\nfile private.bin\n",
        "local.avi": hls.format("private.bin"),
        "remote.mkv": hls.format(f"http://{listener}/a.ts"),
        "list.m3u8": hls.format(f"http://{listener}/a.ts"),
    }
    for name, text in playlists.items():
        Path("in", name).write_bytes(disguise + text.encode())
    outcome = lowlight("enhance in -o out")
    assert (outcome.status, len(outcome.errors), listing("out")) == (1, 3, [])


@pytest.mark.skipif(sys.platform == "win32", reason="names cannot hold a colon")
def test_a_name_like_a_url_is_only_a_name(lowlight, listener):
    make_clip("other.mp4", pictures(2))
    assert lowlight(f"enhance http://{listener}/a.mp4 -o out").status == 2
    for name in (f"http://{listener}/a.mp4", "concat:other.mp4", "file:other.mp4", "%d.mp4"):
        make_clip(name, pictures(3))
        target = f"tcp://{listener}/b.mp4"
        assert lowlight("enhance --overwrite", name, "-o", target).status == 0
        assert len(decoded(target)) == 3
