"""Making clips and looking into them with PyAV alone, as a player would."""

from fractions import Fraction
from pathlib import Path

import av
import numpy as np

MATRICES = {1: "ITU709", 5: "ITU601", 6: "ITU601"}
CODECS = {".webm": "libvpx-vp9", ".avi": "mpeg4"}
QUICK = {
    "libx264": {"crf": "8", "preset": "veryfast"},
    "libx265": {"crf": "8", "preset": "ultrafast", "x265-params": "log-level=none"},
    "libvpx-vp9": {"crf": "8", "cpu-used": "8"},
}
TONE = (0.4, 48000 / (18 * np.pi))  # the length and the pitch of the sound
CUES = [(0, b"Who is there?"), (200, b"Only the cat.")]


def pictures(count=8, height=48, width=64, peak=0.25):
    """`(T, H, W, 3)` floats: smooth colours that drift, with no symmetry."""
    t, y, x = np.meshgrid(*map(np.arange, (count, height, width)), indexing="ij")
    waves = [np.sin((x + t) / 9), np.cos(y / 7 + x / 31), np.sin((x - 2 * y) / 17 + t / 5)]
    return (0.55 + 0.4 * np.stack(waves, -1)) * peak


def make_clip(
    name,
    frames=None,
    *,
    codec=None,
    format="yuv420p",
    times=None,
    tick=Fraction(1, 25),
    matrix=None,
    full_range=False,
    rotation=None,
    audio=None,
    subtitles=None,
    tags=None,
    muxing=None,
    options=None,
    **attributes,
):
    """`times` are in ticks, `rotation` is (degrees, mirrored), and `attributes` the encoder's."""
    path, frames = Path(name), pictures() if frames is None else frames
    path.parent.mkdir(parents=True, exist_ok=True)
    codec, span = codec or CODECS.get(path.suffix, "libx264"), 2 if full_range else 1
    with path.open("wb") as file, av.open(file, "w", container_options=muxing) as output:
        output.metadata.update(tags or {})
        options = QUICK.get(codec, {}) | (options or {})
        video = output.add_stream(codec, 25, options, time_base=tick)
        video.height, video.width, video.pix_fmt = *frames.shape[1:3], format
        if codec in ("mpeg4", "mjpeg"):
            video.bit_rate = 5_000_000
        if matrix or full_range:
            video.colorspace, video.color_range = matrix or 2, span
        for key, value in attributes.items():
            setattr(video, key, value)
        if rotation:
            video.set_display_rotation(*rotation)
        packets = _sound(output, audio) if audio else []
        packets += _cues(output, subtitles) if subtitles else []
        for time, picture in zip(times or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray((picture * 65535).astype(np.uint16), "rgb48le")
            is_rgb = av.VideoFormat(format).is_rgb
            frame = frame.reformat(
                format=format,
                dst_colorspace=MATRICES.get(matrix, "ITU601"),
                dst_color_range=2 if is_rgb else span,
            )
            frame.pts, frame.time_base = time, tick
            frame.colorspace, frame.color_trc = video.colorspace, video.color_trc
            packets += video.encode(frame)
        output.mux(packets + video.encode())
    return path


def _sound(output, codec):
    stream = output.add_stream(codec, 48000, layout="mono")
    stream.metadata["language"] = "fin"
    tone = (8000 * np.sin(np.arange(19200) / 9)).astype(np.int16)
    frame = av.AudioFrame.from_ndarray(tone[None], "s16", "mono")
    frame.sample_rate, frame.pts = 48000, 0
    return stream.encode(frame) + stream.encode()


def _cues(output, codec):
    stream, packets = output.add_mux_stream(codec), []
    stream.time_base = Fraction(1, 1000)
    for start, text in CUES:
        packet = av.Packet(len(text).to_bytes(2) + text if codec == "mov_text" else text)
        packet.stream, packet.time_base = stream, Fraction(1, 1000)
        packet.pts, packet.dts, packet.duration = start, start, 200
        packets.append(packet)
    return packets


def remuxed(source, name, change, **muxing):
    """A copy of a clip with the packets that `change` makes of the list of its own."""
    with av.open(str(source)) as clip, av.open(name, "w", container_options=muxing) as output:
        streams = [output.add_stream_from_template(stream, True) for stream in clip.streams]
        for packet in change([packet for packet in clip.demux() if packet.size]):
            packet.stream = streams[packet.stream_index]
            output.mux(packet)
    return Path(name)


def heard(path):
    """The length in seconds and the pitch in hertz of the first stream of sound."""
    with av.open(str(path)) as source:
        mono = av.AudioResampler("flt", "mono", 48000)
        parts = [part for frame in source.decode(audio=0) for part in mono.resample(frame)]
    samples = np.concatenate([part.to_ndarray()[0] for part in parts])
    return len(samples) / 48000, np.abs(np.fft.rfft(samples)).argmax() * 48000 / len(samples)


def decoded(path):
    with Path(path).open("rb") as file, av.open(file) as source:
        return list(source.decode(video=0))


def shown(path):
    """`(T, H, W, 3)` levels of 255, by FFmpeg's scaler, turned as the file asks."""
    result = []
    flags = av.video.reformatter.Interpolation
    exact = flags.BILINEAR | flags.ACCURATE_RND | flags.FULL_CHR_H_INT
    for frame in decoded(path):
        picture = frame.to_ndarray(
            format="rgb24", interpolation=exact, src_color_range=frame.color_range
        )
        matrix = frame.side_data.get("DISPLAYMATRIX")
        if matrix is not None:
            a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5] // 65536
            y, x = np.indices(picture.shape[:2])
            across, down = a * x + c * y, b * x + d * y
            turned = np.zeros((np.ptp(down) + 1, np.ptp(across) + 1, 3))
            turned[down - down.min(), across - across.min()] = picture
            picture = turned
        result.append(picture)
    return np.stack(result).astype(float)


def times(path):
    if str(path).endswith(".avi"):  # it has none but those of decoding
        with av.open(str(path)) as source:
            return [p.dts * p.time_base for p in source.demux(video=0) if p.size]
    return [frame.pts * frame.time_base for frame in decoded(path)]


def packets(path, kind):
    """The time and the bytes of each packet of the first stream of this kind."""
    with av.open(str(path)) as source:
        return [(p.pts * p.time_base, bytes(p)) for p in source.demux(**{kind: 0}) if p.size]


def video_says(path, *names):
    with av.open(str(path)) as source:
        return tuple(getattr(source.streams.video[0], name) for name in names)
