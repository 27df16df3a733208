"""`VideoEnhancer` and `BurstMerge` against single frames, and the command on a clip.

    python -m benchmarks.video [PART ...] [--pictures FOLDER]

The parts are steadiness, light, quality, bursts, speed and command.
`--pictures` also draws, for each real clip, a strip of frames and the mean level over time.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, starmap
from pathlib import Path

import av
import cv2
import numpy as np
import skimage.data
import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import dark_photo, data_folder, print_table
from benchmarks.folder import command as run_command
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS

PHOTOS = ("astronaut", "coffee", "chelsea", "rocket")
HEIGHT, WIDTH, FRAMES, SETTLED = 240, 320, 30, 15
SUBJECT_ROWS, SUBJECT_WIDTH = slice(90, 150), 40


def real_clips() -> Iterator[tuple[str, Tensor]]:
    for path in sorted((data_folder() / "arid").glob("*.mp4")):
        with av.open(str(path)) as source:
            frames = [torch.tensor(f.to_ndarray(format="rgb24")) for f in source.decode(video=0)]
        yield path.stem, torch.stack(frames).permute(0, 3, 1, 2).contiguous() / 255


def daylight(name: str) -> Tensor:
    photo = torch.tensor(getattr(skimage.data, name)()).permute(2, 0, 1) / 255
    return photo[:, 40 : 40 + HEIGHT, :WIDTH].expand(2, -1, -1, -1)


def scenes() -> list[Tensor]:
    """Every fourth photo of DICM, all of LIME, and the bright test photos of LOL and LSRW."""
    folders = ("dicm", "lime", "lol-eval/high", "lsrw-eval/high")
    dicm, *others = (sorted((data_folder() / name).iterdir()) for name in folders)
    return [ll.io.read_image(path) / 255 for path in (*dicm[::4], *chain(*others))]


def filmed(photo: Tensor, moves: np.ndarray) -> Tensor:
    """Views of the photo's centre, each moved across, down and by some degrees."""
    pixels, views = photo.permute(1, 2, 0).contiguous().numpy(), []
    centre = np.array(pixels.shape[1::-1]) // 2
    for across, down, degrees in moves:
        matrix = cv2.getRotationMatrix2D(centre.tolist(), degrees, 1)
        matrix[:, 2] -= centre + np.array([across - WIDTH // 2, down - HEIGHT // 2])
        options = {"flags": cv2.INTER_LANCZOS4, "borderMode": cv2.BORDER_REFLECT}
        views.append(cv2.warpAffine(pixels, matrix, (WIDTH, HEIGHT), **options))
    return torch.tensor(np.stack(views)).permute(0, 3, 1, 2).contiguous().clamp(0, 1)


def with_subject(clip: Tensor, photo: Tensor, speed: int) -> tuple[Tensor, tuple]:
    """The clip with a piece of the photo crossing it, and that piece's path."""
    subject, clip = filmed(photo, np.zeros((1, 3)))[0, :, SUBJECT_ROWS, 140:], clip.clone()
    for index, frame in enumerate(clip):
        left = 20 + speed * index
        frame[:, SUBJECT_ROWS, left : left + SUBJECT_WIDTH] = subject[..., :SUBJECT_WIDTH]
    return clip, (..., SUBJECT_ROWS, slice(20, left + SUBJECT_WIDTH))


def at_night(
    clip: Tensor, stops: float | Tensor = 6, *, is_soft: bool = False, seed: int = 0
) -> Tensor:
    """Soft noise is shared by neighbours, as after demosaicing."""
    noise = torch.randn(clip.shape, generator=torch.Generator().manual_seed(seed))
    for dim in (-2, -1) if is_soft else ():
        noise = (noise.roll(1, dim) + 2 * noise + noise.roll(-1, dim)) / 6**0.5
    return ll.functional.darken(clip, stops=stops, electrons=4000, bits=8, noise_sample=noise)


def in_chunks(function: Callable[[Tensor], Tensor], clip: Tensor, size: int = 6) -> Tensor:
    return torch.cat([function(chunk) for chunk in clip.split(size)])


def levels(clip: Tensor) -> Tensor:
    return clip.mean((-3, -2, -1)) * 255


def flicker(clip: Tensor) -> list[float]:
    """Frame by frame, and as video: the largest step away from the result under one estimate."""
    method = ll.AutoEnhance()
    median = {name: value.median() for name, value in method.estimate(clip).items()}
    fixed = levels(in_chunks(lambda chunk: method(chunk, **median), clip))
    results = (in_chunks(way, clip) for way in (method, ll.video.VideoEnhancer(method)))
    return [(levels(result) - fixed).diff().abs().max().item() for result in results]


def after_a_cut(clip: Tensor) -> float:
    """The worst difference in the mean of the second frame after a cut to a bright photo."""
    cuts = torch.stack([torch.cat([clip[:10], daylight(name)]) for name in PHOTOS])
    result = ll.video.VideoEnhancer()(cuts)[:, -1]
    return levels(result - ll.AutoEnhance()(cuts[:, -1])).abs().max().item() / 255


def noiseless(clip: Tensor) -> Tensor:
    return ll.functional.darken(clip, stops=6, electrons=None)


def gain(result: Tensor, alone: Tensor, truth: Tensor, region: tuple) -> float:
    better, worse = (ll.metrics.psnr(x[region], truth[region]) for x in (result, alone))
    return (better - worse).mean().item()


def summary(gains: Iterable[Sequence[float]]) -> list[str]:
    return [f"{np.mean(x):+.1f} ({min(x):+.1f})" for x in zip(*gains, strict=True)]


def video_gains(scene: Tensor, region: tuple = (...,), *, is_soft: bool = False) -> list[float]:
    """Over frame by frame, at the noiseless clip's gain, in every third settled frame."""
    scored = slice(SETTLED, None, 3)
    clip, clean = at_night(scene, is_soft=is_soft), noiseless(scene[scored])
    method = ll.AutoEnhance(gain=ll.AutoEnhance().estimate(clean[0])["gain"])
    video, alone = in_chunks(ll.video.VideoEnhancer(method), clip)[scored], method(clip[scored])
    mean = in_chunks(ll.video.VideoEnhancer(torch.nn.Identity()), clip)[scored]
    enhanced = (gain(video, alone, method(clean, denoise=x), region) for x in (1, 0))
    return [gain(mean, clip[scored], clean, region), *enhanced]


def quality() -> None:
    photos, still = scenes(), np.zeros((FRAMES, 3))
    pan = (np.arange(FRAMES)[:, None] - FRAMES // 2) * [2.7, 0, 0]
    cases: dict[str, Callable[[int, Tensor], list[float]]] = {
        "still": lambda _, x: video_gains(filmed(x, still)),
        "still, with shared noise": lambda _, x: video_gains(filmed(x, still), is_soft=True),
        "panning 2.7 pixels a frame": lambda _, x: video_gains(filmed(x, pan)),
        "a subject's path": lambda n, x: video_gains(
            *with_subject(filmed(x, still), photos[n - 3], speed=(1, 3, 8)[n % 3])
        ),
    }
    print_table(
        f"PSNR over frame by frame in dB, the mean (and the worst) of {len(photos)} scenes",
        ("scene", "before the method", "after it", "after it, truth not denoised"),
        ((key, *summary(starmap(case, enumerate(photos)))) for key, case in cases.items()),
    )


def burst_gains(scene: Tensor, region: tuple = (...,)) -> list[float]:
    burst = at_night(scene)
    return [gain(ll.BurstMerge(0)(burst), burst[0], noiseless(scene[0]), region)]


def bursts() -> None:
    photos = scenes()

    def shaken(index: int, degrees: float = 0) -> Tensor:
        moves = np.random.default_rng(index).uniform(-1, 1, (8, 3)) * [8, 8, degrees]
        return filmed(photos[index], moves * (np.arange(8) > 0)[:, None])

    cases: dict[str, Callable[[int], list[float]]] = {
        "shaken by up to 8 pixels": lambda n: burst_gains(shaken(n)),
        "also turned by up to 1 degree": lambda n: burst_gains(shaken(n, 1)),
        "a subject's path": lambda n: burst_gains(
            *with_subject(shaken(n), photos[n - 3], speed=(3, 8, 20)[n % 3])
        ),
    }
    print_table(
        f"PSNR of 8 merged frames over one in dB, the mean (and the worst) of {len(photos)} scenes",
        ("burst", "gain"),
        ((key, *summary(map(case, range(len(photos))))) for key, case in cases.items()),
    )


def steadiness() -> None:
    rows = [(*flicker(clip), after_a_cut(clip)) for _, clip in real_clips()]
    alone, video, cut = torch.tensor(rows).amax(0).tolist()
    print_table(
        f"The worst of {len(rows)} real clips",
        ("measure", "frame by frame", "VideoEnhancer"),
        [
            ("flicker, levels", f"{alone:.1f}", f"{video:.1f}"),
            ("after a cut, of 1", "0", f"{cut:.4f}"),
        ],
    )


def light() -> None:
    """The light changes by some stops over a second, in a still view."""
    photos, rows = [ll.ops.resize(x, (120, 160)).clamp(0, 1) for x in scenes()[::5]], []
    for label, first, last in (("into a tunnel", 0, 5), ("out of it", 6, 0)):
        stops = torch.linspace(first, last, 30)[torch.arange(-10, 50).clamp(0, 29)]
        clips = (at_night(x.expand(len(stops), -1, -1, -1), stops) for x in photos)
        lags = torch.stack(
            [levels(ll.video.VideoEnhancer()(x) - ll.AutoEnhance()(x)).abs() for x in clips]
        )
        worst = (lags.amax(1), lags[:, -5:].amax(1))
        rows.append((label, *(f"{x.mean():.0f} ({x.max():.0f})" for x in worst)))
    print_table(
        f"Levels from frame by frame, the mean (and the worst) of {len(photos)} scenes",
        ("change", "at the most", "half a second later"),
        rows,
    )


def time_ratio(name: str, height: int, width: int, chunk: int, *, follow: bool) -> float:
    """The least time for a call, over that of the bare method on the same frames."""
    frames = (dark_photo(height, width) + torch.randn(chunk, 3, height, width) / 200).clamp(0, 1)
    method = METHODS[name].load()()
    ways, least = (method, ll.video.VideoEnhancer(method, follow_camera=follow)), [torch.inf] * 2
    for _ in range(max(5, 3_000_000 // frames[:, 0].numel())):
        for index, way in enumerate(ways):
            start = time.perf_counter()
            way(frames)
            least[index] = min(least[index], time.perf_counter() - start)
    return least[1] / least[0]


def speed() -> None:
    cases = [(240, 320, 30), (240, 320, 1), (720, 1280, 1), (1080, 1920, 1)]
    rows = {name: (name, True) for name in SINGLE_IMAGE_METHODS}
    rows["auto_enhance, follow_camera=False"] = ("auto_enhance", False)
    print_table(
        f"Time over frame by frame, {torch.get_num_threads()} threads",
        ("method", *(f"{width}x{height}, {chunk} a call" for height, width, chunk in cases)),
        (
            (label, *(f"{time_ratio(name, *case, follow=follow):.2f}" for case in cases))
            for label, (name, follow) in rows.items()
        ),
    )


def write_clip(path: Path, count: int) -> None:
    photo = (dark_photo(360, 1280)[0] * 255).byte().permute(1, 2, 0)
    path.parent.mkdir()
    with av.open(str(path), "w") as output:
        stream = output.add_stream("libx264", 30, {"preset": "veryfast"}, width=640, height=360)
        for index in range(count):
            left = abs(2 * index % 1280 - 640)
            view = photo[:, left : left + 640].contiguous().numpy()
            output.mux(stream.encode(av.VideoFrame.from_ndarray(view)))
        output.mux(stream.encode())


def command() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (150, 1500):
            folder, out = Path(scratch, str(count)), Path(scratch, f"{count}-out")
            write_clip(folder / "clip.mp4", count)
            seconds, peak = run_command(folder, out, "auto_enhance", torch.device("cpu"))
            rows.append((count, f"{seconds:.1f}", f"{peak:.0f}"))
    print_table("lowlight enhance, H.264 at 640x360", ("frames", "seconds", "peak MB"), rows)


def draw(folder: Path) -> None:
    import matplotlib.pyplot as plt

    folder.mkdir(parents=True, exist_ok=True)
    for name, clip in real_clips():
        ways = {"frame by frame": ll.AutoEnhance(), "VideoEnhancer": ll.video.VideoEnhancer()}
        figure, (*strips, plot) = plt.subplots(3, figsize=(16, 9), layout="constrained")
        for strip, (label, way) in zip(strips, ways.items(), strict=True):
            result = in_chunks(way, clip)
            strip.imshow(torch.cat(list(result[:: len(clip) // 5]), -1).permute(1, 2, 0))
            strip.set(title=label, xticks=[], yticks=[])
            plot.plot(levels(result), label=label)
        plot.set(xlabel="frame", ylabel="mean level")
        plot.legend()
        figure.savefig(folder / f"{name}.png")
        plt.close(figure)


def main() -> None:
    parts = {part.__name__: part for part in (steadiness, light, quality, bursts, speed, command)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    parser.add_argument("--pictures", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    with torch.inference_mode():
        for name in arguments.parts or parts:
            parts[name]()
        if arguments.pictures:
            draw(arguments.pictures)


if __name__ == "__main__":
    main()
