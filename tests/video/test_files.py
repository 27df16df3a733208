"""What the command keeps of a clip."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch

import lowlight_torch as ll
from tests.video.clips import CUES, decoded, make_clip, packets, pictures, shown, times, video_says

SUFFIXES = [".mp4", ".mov", ".mkv", ".webm", ".avi"]


@pytest.fixture
def untouched(lowlight):
    """Runs a clip through the command at strength 0, by default without loss; gives the result."""

    def run(source, suffix=None, *flags, quality=100):
        target = f"out{suffix or source.suffix}"
        flags += ("--quality", quality) if quality else ()
        outcome = lowlight(f"enhance {source} -o {target} --strength 0", *flags)
        assert outcome.status == 0, outcome.errors
        return target

    return run


def assert_same_picture(first, second, levels=0.5):
    first, second = shown(first), shown(second)
    assert first.shape == second.shape
    assert np.abs(first - second).mean() < levels
    assert np.abs((first - second).mean((0, 1, 2))).max() < 0.6


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_each_container_is_brightened_as_the_library_would(lowlight, suffix):
    source = make_clip(f"night{suffix}")
    outcome = lowlight(f"enhance {source} -o bright{suffix}")
    assert (outcome.status, outcome.errors) == (0, [])
    assert outcome.out.startswith("Enhanced 1 clip with auto_enhance")
    frames = torch.tensor(shown(source)).permute(0, 3, 1, 2).float() / 255
    expected = ll.video.VideoEnhancer()(frames).permute(0, 2, 3, 1).numpy() * 255
    assert expected.mean() > 2 * shown(source).mean()
    assert np.abs(shown(f"bright{suffix}") - expected).mean() < 4
    assert times(f"bright{suffix}") == times(source)


@pytest.mark.parametrize("target", SUFFIXES)
@pytest.mark.parametrize("source", [".mp4", ".webm"])
def test_variable_rates_keep_their_times(untouched, source, target):
    moments = [0, 33, 67, 200, 210, 500, 533, 1500]
    clip = make_clip(f"in{source}", times=moments, tick=Fraction(1, 1000))
    assert times(untouched(clip, target)) == [Fraction(moment, 1000) for moment in moments]


def test_a_late_start_and_the_length_are_kept(untouched):
    moments = [7007 + 1001 * index for index in range(8)]
    muxing = {"movie_timescale": "30000"}
    clip = make_clip("in.mp4", times=moments, tick=Fraction(1, 30000), muxing=muxing)
    result = untouched(clip)
    assert times(result) == times(clip) == [Fraction(moment, 30000) for moment in moments]
    assert video_says(result, "duration", "time_base") == video_says(clip, "duration", "time_base")


def test_frames_that_an_edit_hides_stay_hidden(untouched):
    clip = make_clip("in.mp4", times=range(-3, 5))
    assert len(times(clip)) == 5
    assert times(untouched(clip)) == times(clip)


@pytest.mark.parametrize("codec", ["libx264", "mpeg4"])
def test_an_avi_with_reordered_frames_keeps_its_pace(untouched, codec):
    clip = make_clip("in.avi", pictures(12, peak=1), codec=codec, max_b_frames=2)
    result = untouched(clip, ".mkv")
    assert set(np.diff(times(result))) == {Fraction(1, 25)}
    assert_same_picture(clip, result)


def test_a_steady_rate_stays_the_rate_of_an_avi(untouched):
    clip = make_clip("in.mp4", times=range(0, 8 * 3600, 3600), tick=Fraction(1, 90000))
    assert video_says(untouched(clip, ".avi"), "time_base", "frames") == (Fraction(1, 25), 8)


@pytest.mark.parametrize(
    ("suffix", "audio", "subtitles"),
    [
        (".mp4", "aac", "mov_text"),
        (".mov", "pcm_s16le", "mov_text"),
        (".mkv", "aac", "subrip"),
        (".webm", "libopus", "webvtt"),
        (".avi", "mp2", None),
    ],
)
def test_sound_and_subtitles_are_copied(untouched, suffix, audio, subtitles):
    clip = make_clip(f"in{suffix}", audio=audio, subtitles=subtitles)
    result = untouched(clip)
    assert packets(result, "audio") == packets(clip, "audio") != []
    assert times(result) == times(clip)
    if subtitles:
        assert packets(result, "subtitles") == packets(clip, "subtitles")
        assert packets(result, "subtitles")[-1][1].endswith(CUES[1][1])
        with av.open(result) as opened:
            assert opened.streams.audio[0].language == "fin"


def test_sound_stays_in_step_in_another_container(untouched):
    clip = make_clip("in.mp4", audio="aac")
    result = untouched(clip, ".mkv")
    assert times(result) == times(clip)
    for (time, data), (was, original) in zip(
        *(packets(x, "audio") for x in (result, clip)), strict=True
    ):
        assert data == original
        assert abs(time - was) <= 0.001


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".webm"])
@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("matrix", [1, 6])
def test_range_and_matrix(untouched, suffix, matrix, full_range):
    look = {"matrix": matrix, "full_range": full_range, "color_primaries": 1, "color_trc": 1}
    clip = make_clip(f"in{suffix}", pictures(3, peak=1), **look)
    result = untouched(clip)
    codes = ("colorspace", "color_range", "color_primaries", "color_trc")
    assert video_says(result, *codes) == (matrix, 1 + full_range, 1, 1)
    assert_same_picture(clip, result)


@pytest.mark.parametrize("full_range", [False, True])
@pytest.mark.parametrize("matrix", [1, 6])
@pytest.mark.parametrize("format", ["yuv420p", "yuv422p10le"])
def test_the_method_sees_the_true_colours(lowlight, use_method, format, matrix, full_range):
    """A wrong matrix or range, used both ways, would pass the test above."""
    seen, colours = [], pictures(2, peak=1)
    use_method(lambda frames: seen.append(frames) or frames)
    make_clip("in.mkv", colours, codec="ffv1", format=format, matrix=matrix, full_range=full_range)
    assert lowlight("enhance in.mkv -o out.mkv --temporal-denoise 0").status == 0
    error = (torch.cat(seen).permute(0, 2, 3, 1).numpy() - colours) * 255
    assert np.abs(error).mean() < 3
    assert np.abs(error.mean((0, 1, 2))).max() < 1.5


@pytest.mark.parametrize("format", ["yuv420p", "yuv422p10le", "yuv444p16le", "gray", "gbrp12le"])
def test_a_lossless_clip_comes_back_bit_for_bit(untouched, format):
    noise = np.random.default_rng(0).random((3, 17, 23, 3))
    clip = make_clip("in.mkv", noise, codec="ffv1", format=format)

    def samples(path):
        size = 1 if av.VideoFormat(format).components[0].bits == 8 else 2
        planes = (plane for frame in decoded(path) for plane in frame.planes)
        rows = ((np.frombuffer(p, np.uint8).reshape(p.height, -1), p.width) for p in planes)
        return [row[:, : width * size].tobytes() for row, width in rows]

    assert samples(untouched(clip, quality=None)) == samples(clip)


@pytest.mark.parametrize(
    ("name", "codec", "format", "suffix"),
    [
        ("in.avi", "mjpeg", "yuvj422p", ".mp4"),
        ("in.avi", "rawvideo", "bgr24", ".avi"),
        ("in.avi", "rawvideo", "yuyv422", ".avi"),
        ("in.mov", "png", "rgba", ".mp4"),
        ("in.mov", "prores_ks", "yuv422p10le", ".mov"),
        ("in.mkv", "ffv1", "gray", ".mp4"),
        ("in.mkv", "ffv1", "yuv411p", ".webm"),
        ("in.mp4", "libx264rgb", "rgb24", ".mp4"),
    ],
)
def test_other_codecs_and_layouts(untouched, name, codec, format, suffix):
    is_full = format in ("yuvj422p", "gray")
    clip = make_clip(name, pictures(3, peak=1), codec=codec, format=format, full_range=is_full)
    # H.264 sites 4:2:2 chroma on the left, and FFmpeg centres it where a file does not say.
    assert_same_picture(clip, untouched(clip, suffix), levels=2 if "422" in format else 1.5)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("rotation", [(90, False), (180, False), (-90, True)])
def test_rotation_and_pixel_aspect(untouched, suffix, rotation):
    aspect = Fraction(32, 27)
    clip = make_clip("in.mp4", pictures(2, peak=1), rotation=rotation, sample_aspect_ratio=aspect)
    result = untouched(clip, suffix)
    assert_same_picture(clip, result)
    is_transposed = suffix == ".avi" and rotation[0] != 180
    assert video_says(result, "sample_aspect_ratio") == (1 / aspect if is_transposed else aspect,)


@pytest.mark.parametrize("suffix", [".mkv", ".avi"])
def test_pixel_aspect_of_a_lossless_clip(untouched, suffix):
    clip = make_clip("in.mov", codec="png", format="rgb24", sample_aspect_ratio=Fraction(4, 3))
    assert video_says(untouched(clip, suffix, quality=None), "sample_aspect_ratio") == (
        Fraction(4, 3),
    )


@pytest.mark.parametrize(
    ("codec", "suffix"), [("libx265", ".mp4"), *(("libx264", suffix) for suffix in SUFFIXES)]
)
def test_ten_bits_stay_ten_bits(untouched, codec, suffix):
    ramp = np.broadcast_to(np.linspace(0.1, 0.13, 128)[:, None], (3, 64, 128, 3))
    clip = make_clip("in.mp4", ramp, codec=codec, format="yuv420p10le", options={"crf": "1"})
    frame = decoded(untouched(clip, suffix))[0]
    assert frame.format.name == "yuv420p10le"
    assert len(np.unique(np.frombuffer(frame.planes[0], "<u2")[:128])) > 18  # 8 bits have 8 here


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("size", [(47, 63), (48, 33), (1, 1)])
def test_odd_sizes(untouched, suffix, size):
    clip = make_clip("in.webm", pictures(3, *size, peak=1))
    first, second = shown(clip), shown(untouched(clip, suffix))
    assert first.shape == second.shape == (3, *size, 3)
    assert np.abs(first - second).mean() < 1.5


def test_linear_light_is_not_taken_for_darkness(lowlight):
    day = ll.ops.srgb_to_linear(torch.tensor(pictures(3, peak=1))).numpy()
    clip = make_clip("in.mkv", day, codec="ffv1", format="yuv444p16le", color_trc=8)
    assert lowlight("enhance in.mkv -o out.mkv").status == 0
    assert abs(shown("out.mkv").mean() - shown(clip).mean()) < 3


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv"])
def test_tags_are_kept_unless_stripped(untouched, suffix):
    clip = make_clip(f"in{suffix}", tags={"title": "Yö", "location": "+60.1699+024.9384/"})
    with av.open(untouched(clip)) as result:
        tags = {key.lower(): value for key, value in result.metadata.items()}
    assert (tags["title"], tags["location"][:8]) == ("Yö", "+60.1699")
    with av.open(untouched(clip, suffix, "--strip-metadata", "--overwrite")) as result:
        assert not {"title", "location"} & {key.lower() for key in result.metadata}


def test_quality_trades_size_for_fidelity(untouched, tmp_path):
    clip = make_clip("in.mp4", np.random.default_rng(0).random((3, 48, 64, 3)))
    sizes = [
        (tmp_path / untouched(clip, None, "--overwrite", quality=quality)).stat().st_size
        for quality in (30, 90, 100)
    ]
    assert sizes[0] < sizes[1] < sizes[2]
    assert np.array_equal(shown("out.mp4"), shown(clip))
