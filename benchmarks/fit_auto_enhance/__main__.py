"""Fits AutoEnhance's constants: `LOWLIGHT_DATA=photos python -m benchmarks.fit_auto_enhance`.

It starts from their present values and reads no test set. To learn what a term is worth, hold its
constant where the term vanishes, as in `--hold SKY_FLOOR=0`, and compare the totals.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import hard_scenes
from benchmarks._common import data_folder, print_table
from benchmarks.fit_auto_enhance import losses, samples
from benchmarks.fit_auto_enhance.samples import Samples
from lowlight_torch.methods.auto_enhance import constants, depths, flaws, gain, night, relighting
from tests.scenes import photo, underexposed

FITTED = """
DEEPEST DARK_PHOTO NIGHT_LIGHTS NIGHT_DETAIL NIGHT_CONTRAST NIGHT_FLOOR FOG_FLOOR
SKY_FLOOR SKY_CONTRAST BLANK TINT_FLOOR FAINT_TINT EXPOSURE MEAN_OFFSET HALVING_CONTRAST SHADOW
BACKLIT_SHARE FOG FLAT_SKEW NIGHT_GAIN EDGE_CONTRAST LOCAL_CONTRAST GAIN_FALLOFF
FALLOFF LIT_FALLOFF LIT_FLOOR MOST_COLOUR_GAIN FAINT_COLOUR NIGHT_VOID VOID_RELIEF
""".split()  # noqa: SIM905
NIGHTS_IN_A_STEP, RATE = 280, 0.03


def made_up_sets() -> dict[str, Samples]:
    steps = ((20, 204), (10, 100), (5, 40), (40, 120), (18, 150), (30, 200))
    sets = {
        "scenes": (samples.plain(x.image, samples.SCENE_SIDE) for x in SCENES),
        "edges": (samples.plain(hard_scenes.wall_and_sky(*x), samples.PAIR_SIDE) for x in steps),
        "fade": (samples.plain(photo("chelsea", 2) * 0.95**step) for step in range(40)),
        "growing lamps": (
            samples.with_lamp(underexposed(photo(name, 2), stops), 0.02 * 1.15**step)
            for name, stops in (("coffee", 6.8), ("astronaut", 5.2))
            for step in range(losses.LAMPS)
        ),
    }
    return {name: samples.stacked(x) for name, x in sets.items()}


def all_losses(sets: dict[str, Samples], nights: int | None = None) -> losses.Losses:
    chosen = torch.randperm(len(sets["night"]["fine"]))[:nights]
    some = {name: x[chosen] for name, x in sets["night"].items()}
    # Photos with a reference are underexposed, and ExDark's were taken at night.
    mistaken = sum(F.softplus(_odds_of_night(sets[x])).mean() for x in samples.CAMERAS) / 3
    parts = [
        *(losses.against_references(name, sets[name]) for name in samples.CAMERAS),
        {"mistaken hour": mistaken + F.softplus(-_odds_of_night(some)).mean()},
        losses.at_night(some),
        losses.once_spoiled(sets["spoiled"]),
        losses.against_the_light(sets["backlit"]),
        losses.by_day(sets["day"]),
        losses.under_mishaps(sets),
        losses.over_tinted_floors(sets["tinted"]),
        losses.in_scenes(SCENES, sets["scenes"]),
        losses.beside_edges(sets["edges"]),
        losses.in_a_fade(sets["fade"]),
        losses.as_lamps_grow(sets["growing lamps"], sets["real lamps"]),
        losses.on_ramps(),
    ]
    return {name: loss for part in parts for name, loss in part.items()}


def _odds_of_night(photos: Samples) -> Tensor:
    cells = samples.cells_of(photos)
    depth = depths.depths(cells)
    noise, _, presence = flaws.flaws(cells, depth, photos["quiet"], photos["even"])
    black = depths.black_level(cells, depth, presence)
    return 8 * (night.signs_of_night(cells, depth, black, noise) + 1e-3).log()


def put(values: dict[str, float] | dict[str, Tensor]) -> None:
    """Formulas are plain tensor ops too, so a constant may be a tensor that needs a gradient."""
    for module in (depths, flaws, gain, night, relighting):
        vars(module).update({name: x for name, x in values.items() if hasattr(module, name)})


def fitted(start: dict[str, float], loss: Callable[[], losses.Losses], steps: int) -> dict:
    """Adam, on the logarithms."""
    logs = torch.zeros(len(start), requires_grad=True)
    optimiser = torch.optim.Adam([logs], RATE, betas=(0.8, 0.97))

    def values() -> dict[str, Tensor]:
        return {name: start[name] * x for name, x in zip(start, logs.exp(), strict=True)}

    for step in range(steps):
        optimiser.param_groups[0]["lr"] = RATE * min(1, (step + 1) / 5, 2.03 - 2 * step / steps)
        put(values())
        optimiser.zero_grad()
        (sum(loss().values()) + 0.05 * logs.square().sum()).backward()
        torch.nn.utils.clip_grad_norm_([logs], 5)
        optimiser.step()
    return {name: x.item() for name, x in values().items()}


def write(values: dict[str, float]) -> None:
    def assignment(match: re.Match[str]) -> str:
        name, unit = match[1], match[2] or ""
        return f"{name} = {float(f'{values[name] * (255 if unit else 1):.3g}')}{unit}"

    path, pattern = Path(constants.__file__), rf"(?m)^({'|'.join(values)}) = [\d.]+( \* LEVEL)?"
    path.write_text(re.sub(pattern, assignment, path.read_text()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--hold", nargs="+", default=[], metavar="NAME=VALUE")
    parser.add_argument("--cache", type=Path, help="a file that keeps the samples between runs")
    parser.add_argument("--write", action="store_true", help="store the result in constants.py")
    options = parser.parse_args()
    held = {name: float(value) for name, _, value in (x.partition("=") for x in options.hold)}
    if unknown := set(held) - set(FITTED):
        parser.error(f"{', '.join(sorted(unknown))} is not among {', '.join(FITTED)}")

    torch.manual_seed(0)
    is_kept = options.cache and options.cache.exists()
    sets = torch.load(options.cache) if is_kept else samples.training_photos(data_folder())
    if options.cache and not is_kept:
        torch.save(sets, options.cache)
    sets |= made_up_sets()

    start, before = {x: getattr(constants, x) for x in FITTED if x not in held}, all_losses(sets)
    put(held)
    end = fitted(start, partial(all_losses, sets, NIGHTS_IN_A_STEP), options.steps)
    put(end)
    after = all_losses(sets)
    before["total"], after["total"] = sum(before.values()), sum(after.values())
    for title, old, new in (("constant", start, end), ("loss", before, after)):
        rows = ([name, f"{old[name]:.4g}", f"{new[name]:.4g}"] for name in old)
        print_table(f"Each {title}.", [title, "before", "after"], rows)
    if options.write:
        write(end)


SCENES = hard_scenes.for_fitting()

if __name__ == "__main__":
    main()
