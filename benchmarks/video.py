"""`VideoEnhancer` against the same method frame by frame, and the command on a clip.

    python -m benchmarks.video [quality] [speed] [command] [--pictures FOLDER]

`--pictures` also draws, for each real clip, a strip of frames and the mean level over time.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import av
import skimage.data
import torch
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import dark_photo, data_folder, print_table
from benchmarks.folder import command as run_command
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS

PHOTOS = ("astronaut", "coffee", "chelsea", "rocket")
HEIGHT, WIDTH, FRAMES, SETTLED = 240, 320, 30, 15


def real_clips() -> Iterator[tuple[str, Tensor]]:
    for path in sorted((data_folder() / "arid").glob("*.mp4")):
        with av.open(str(path)) as source:
            frames = [torch.tensor(f.to_ndarray(format="rgb24")) for f in source.decode(video=0)]
        yield path.stem, torch.stack(frames).permute(0, 3, 1, 2).contiguous() / 255


def filmed(name: str, pan: int) -> Tensor:
    photo = torch.tensor(getattr(skimage.data, name)()).permute(2, 0, 1) / 255
    starts = (pan * index for index in range(FRAMES))
    return torch.stack([photo[:, 40 : 40 + HEIGHT, x : x + WIDTH] for x in starts])


def at_night(clip: Tensor, *, is_soft: bool = False) -> Tensor:
    """Soft noise is shared by neighbours, as after demosaicing."""
    noise = torch.randn(clip.shape, generator=torch.Generator().manual_seed(0))
    for dim in (-2, -1) if is_soft else ():
        noise = (noise.roll(1, dim) + 2 * noise + noise.roll(-1, dim)) / 6**0.5
    return ll.functional.darken(clip, stops=6, electrons=4000, bits=8, noise_sample=noise)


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
    cuts = torch.stack([torch.cat([clip[:10], filmed(name, 0)[:2]]) for name in PHOTOS])
    result = ll.video.VideoEnhancer()(cuts)[:, -1]
    return levels(result - ll.AutoEnhance()(cuts[:, -1])).abs().max().item() / 255


def advantage(name: str, pan: int, is_soft: bool) -> float:
    """Decibels over frame by frame, against the noiseless result, at the noiseless clip's gain."""
    scene = filmed(name, pan)
    clip, clean = (
        at_night(scene, is_soft=is_soft),
        ll.functional.darken(scene, stops=6, electrons=None),
    )
    method = ll.AutoEnhance(gain=ll.AutoEnhance().estimate(clean[0])["gain"])
    truth = in_chunks(method, clean[SETTLED:])
    video = in_chunks(ll.video.VideoEnhancer(method), clip)[SETTLED:]
    alone = in_chunks(method, clip[SETTLED:])
    return (ll.metrics.psnr(video, truth) - ll.metrics.psnr(alone, truth)).mean().item()


def quality() -> None:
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
    scenes = {
        "still": (0, False),
        "still, soft noise": (0, True),
        "1 pixel a frame": (1, False),
        "4 pixels a frame": (4, False),
    }
    print_table(
        "PSNR over frame by frame, dB",
        ("scene", *PHOTOS),
        ((key, *(f"{advantage(n, *how):+.2f}" for n in PHOTOS)) for key, how in scenes.items()),
    )


def time_ratio(name: str, height: int, width: int, chunk: int) -> float:
    """The least time for a call, over that of the bare method on the same frames."""
    frames = (dark_photo(height, width) + torch.randn(chunk, 3, height, width) / 200).clamp(0, 1)
    method = METHODS[name].load()()
    ways, least = (method, ll.video.VideoEnhancer(method)), [torch.inf] * 2
    for _ in range(max(5, 3_000_000 // frames[:, 0].numel())):
        for index, way in enumerate(ways):
            start = time.perf_counter()
            way(frames)
            least[index] = min(least[index], time.perf_counter() - start)
    return least[1] / least[0]


def speed() -> None:
    cases = [(240, 320, 30), (240, 320, 1), (720, 1280, 1), (1080, 1920, 1)]
    print_table(
        f"Time over frame by frame, {torch.get_num_threads()} threads",
        ("method", *(f"{width}x{height}, {chunk} a call" for height, width, chunk in cases)),
        ((n, *(f"{time_ratio(n, *case):.2f}" for case in cases)) for n in SINGLE_IMAGE_METHODS),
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
    parts = {part.__name__: part for part in (quality, speed, command)}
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
