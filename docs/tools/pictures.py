"""Draws every picture of the manual: `python -m docs.tools.pictures [NAME...]`."""

import re
import sys

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from matplotlib.ticker import LogLocator
from torch import Tensor

import lowlight_torch as ll
from docs.tools.sheets import FOLDER, darkened, exposures, lamplit, photo, save
from docs.tools.steps import STEPS
from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS

_FACE = (..., slice(30, 190), slice(90, 330))  # Shrinking the whole photo would hide its noise.
# For each of AutoEnhance's settings: the photo that shows it, and the values.
SWEEPS = {
    "brightness": ("dim", (0.1, 0.25, 0.5, 1)),
    "shadows": ("backlit", (0, 1, 2, 4)),
    "highlights": ("lamplit", (0, 1, 3, 8)),
    "denoise": ("noisy", (0, 0.5, 1, 3)),
    "saturation": ("dim", (0, 0.5, 1, 2)),
    "strength": ("dim", (0, 0.5, 1, 1.5)),
    "gain": ("dim", (1, 3, 10, 30)),
    "max_gain": ("dim", (2, 4, 8, 256)),
    "floor": ("lamplit", (0, 0.01, 0.03, 0.1)),
    "white_balance": ("warm", (0, 0.3, 0.6, 1)),
    "cast_red": ("warm", (0.8, 1.1, 1.4, 1.8)),
    "cast_blue": ("warm", (0.4, 0.6, 0.8, 1.1)),
    "noise": ("noisy", (0, 0.002, 0.006, 0.02)),
    "black": ("foggy", (0, 0.03, 0.06, 0.09)),
    "blocking": ("compressed", (0, 0.3, 0.6, 1)),
}


def before_and_after() -> None:
    dark = darkened(photo("coffee"), 5.5)
    save("before-after", [("input", dark), ("AutoEnhance", ll.AutoEnhance()(dark))], columns=2)


def every_method() -> None:
    photos = {
        "dusk": photo("rocket"),
        "dark": darkened(photo("coffee"), 5.5),
        "noisy": darkened(photo("astronaut")[_FACE], 6.5, electrons=8000),
    }
    for name, image in photos.items():
        entries = [METHODS[name] for name in SINGLE_IMAGE_METHODS]
        results = [(entry.class_name, entry.load()()(image)) for entry in entries]
        save(f"methods-{name}", [("input", image), *results], columns=4)


def steps() -> None:
    dark, bracket = darkened(photo("coffee"), 3.5), exposures(photo("coffee"), -3, 0, 3)
    for name, (draw, columns) in STEPS.items():
        photos = dark if METHODS[name].takes == "image" else bracket
        night = name == "auto_enhance"  # Its floor shows only at night.
        save(f"steps-{name}", draw(lamplit(photo("astronaut")) if night else photos), columns)


def sweeps() -> None:
    coffee, astronaut = photo("coffee"), photo("astronaut")
    shade = 2 ** (1 - 7 * torch.linspace(14, -22, coffee.shape[-1]).sigmoid())
    ll.io.write_image(path := FOLDER / "scratch.jpg", darkened(astronaut, 5.5), quality=80)
    photos = {
        "dim": darkened(coffee, 5),
        "backlit": ll.ops.linear_to_srgb(ll.ops.srgb_to_linear(coffee) * shade).clamp(0, 1),
        "lamplit": lamplit(astronaut),
        "foggy": darkened(astronaut, 5) + 0.06,
        "warm": darkened(astronaut, 4.5, red_cast=0.7, blue_cast=-1.0),
        "noisy": darkened(astronaut, 6, electrons=6000)[_FACE],
        "compressed": ll.io.read_image(path)[_FACE] / 255,
    }
    path.unlink()
    for name, (kind, values) in SWEEPS.items():
        layer = ll.AutoEnhance(white_balance=1.0 if name.startswith("cast") else 0.0)
        results = [(f"{name}={x:g}", layer(photos[kind], **{name: x})) for x in values]
        save(f"sweep-{name}", results, columns=4)


def brackets() -> None:
    """The camera shakes, and the cat's face crosses the table."""
    frames = photo("coffee").repeat(3, 1, 1, 1)
    face = ll.ops.resize(photo("chelsea")[:, 40:280, 120:360], (80, 80)).clamp(0, 1)
    for frame, top in zip(frames, (20, 110, 200), strict=True):
        frame[:, top : top + 80, 380:460] = face
    bracket = torch.cat([exposures(*pair) for pair in zip(frames, (-2, 0, 2), strict=True)])
    bracket = _shaken(bracket, torch.tensor([[5.0, -4], [0, 0], [-6, 3]]))
    aligned, fuse = ll.Align()(bracket), ll.MertensFusion()
    stages = {"fused as it is": bracket, "after Align": aligned}
    stages["after Align and Deghost"] = ll.Deghost()(aligned)
    shots = list(zip(("dark", "middle", "bright"), bracket, strict=True))
    save("bracket", [*shots, *((label, fuse(x)) for label, x in stages.items())])


def burst() -> None:
    frames = _shaken(photo("astronaut").expand(8, -1, -1, -1), 10 * torch.rand(8, 2) - 5)
    dark, enhance = darkened(frames, 6.5, electrons=4000), ll.AutoEnhance()
    inputs = {"one frame": dark[0], "eight frames, merged": ll.BurstMerge(reference=0)(dark)}
    panels = [
        (f"{label}, denoise={denoise}", enhance(x, denoise=denoise)[:, 20:220, 90:390])
        for denoise in (0, 1)
        for label, x in inputs.items()
    ]
    save("burst", panels, columns=2)


def _shaken(frames: Tensor, pixels: Tensor) -> Tensor:
    shifts = 2 * pixels / torch.tensor([frames.shape[-1], frames.shape[-2]])
    matrices = torch.cat([torch.eye(2).expand(len(frames), 2, 2), shifts[..., None]], -1)
    grid = F.affine_grid(matrices, list(frames.shape), align_corners=False)
    return F.grid_sample(frames, grid, padding_mode="reflection", align_corners=False)


def augmentations() -> None:
    day = photo("astronaut")
    for name, image in (("Night", day), ("LowLight", day), ("Enhance", darkened(day, 4))):
        transform = getattr(ll.transforms, f"Random{name}")(p=1)
        draws = [(f"draw {number}", transform(image)) for number in range(1, 8)]
        save(f"random-{name.lower()}", [("input", image), *draws], columns=4)


def quality_against_time() -> None:
    """From the tables of the benchmarks' page, so that the two cannot disagree."""
    page = (FOLDER.parent / "benchmarks.md").read_text()

    def first_column(heading: str) -> dict[str, float]:
        section = page.split(f"### {heading}")[1].split("\n#")[0]
        return {k: float(x) for k, x in re.findall(r"^\| `(\w+)` \| ([\d.]+)", section, re.M)}

    times, scores = first_column("Default calls"), first_column("LOL's 15 test pairs")
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="tight")
    for rank, name in enumerate(sorted(SINGLE_IMAGE_METHODS, key=scores.get)):
        axes.plot(*(point := (times[name], scores[name])), "o", color="tab:blue")
        offset = (7, 0 if rank else -9)  # The two lowest points nearly touch.
        axes.annotate(METHODS[name].class_name, point, offset, textcoords="offset points")
    axes.set(xlabel="time for 1920x1080 on two CPU cores, ms", ylabel="PSNR on LOL, dB")
    axes.set(xscale="log", xlim=(min(times.values()) / 1.5, max(times.values()) * 1.5))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.margins(y=0.15)
    axes.grid(alpha=0.3)
    figure.savefig(FOLDER / "quality-time.png", dpi=160)


PICTURES = (
    before_and_after,
    every_method,
    steps,
    sweeps,
    brackets,
    burst,
    augmentations,
    quality_against_time,
)

if __name__ == "__main__":
    by_name = {draw.__name__: draw for draw in PICTURES}
    for name in sys.argv[1:] or by_name:
        torch.manual_seed(0)
        by_name[name]()
