"""How close `RandomLowLight`'s defaults come to real dark photos.

    LOWLIGHT_DATA=FOLDER python -m benchmarks.darkening

The bright photo of each pair in `lol-train` is darkened, and measured as its real dark twin is.
"""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, print_table


def measure(dark: Tensor, bright: Tensor) -> dict[str, float]:
    """Brightness, colour and noise of a uint8 photo, given a clean one of the same scene."""
    light, reference = (ll.ops.srgb_to_linear(image / 255) for image in (dark, bright))
    red, green, blue = (light.mean((1, 2)) / reference.mean((1, 2))).log2().tolist()
    dark, bright = dark.float(), bright.float()
    # Where the bright photo is flattest, the dark one's finest detail is noise.
    texture = F.avg_pool2d(_detail(bright).abs().mean(0, keepdim=True), 9, 1, 4)[0]
    flat = texture <= texture.quantile(0.3)
    return {
        "mean level, of 255": dark.mean().item(),
        "stops below the bright photo": (reference.mean() / light.mean()).log2().item(),
        "colour cast, stops": max(abs(red - green), abs(blue - green)),
        "noise in flat regions, levels": _detail(dark)[:, flat].std().item(),
        "values that are zero, %": 100 * (dark == 0).float().mean().item(),
    }


def _detail(image: Tensor) -> Tensor:
    """A checkerboard filter: it cancels smooth shading, and keeps white noise's deviation."""
    return image.diff(dim=-1).diff(dim=-2) / 2


def compare(folder: Path, draws: int) -> dict[str, tuple[Tensor, Tensor]]:
    """Each measure's values over the real dark photos, and over the simulated ones."""
    darken = ll.transforms.RandomLowLight(p=1)
    real, simulated = [], []
    for path in sorted((folder / "high").iterdir()):
        bright, dark = (ll.io.read_image(folder / side / path.name) for side in ("high", "low"))
        real.append(measure(dark, bright))
        simulated += [measure(darken(bright), bright) for _ in range(draws)]
    return {
        name: (torch.tensor([m[name] for m in real]), torch.tensor([m[name] for m in simulated]))
        for name in real[0]
    }


def main() -> None:
    def spread(values: Tensor) -> str:
        quantiles = values.quantile(torch.tensor([0.5, 0.1, 0.9]))
        return "{:.2f} ({:.2f} to {:.2f})".format(*quantiles.tolist())

    torch.manual_seed(0)
    measures = compare(data_folder() / "lol-train", draws=5)
    rows = ([name, *map(spread, sides)] for name, sides in measures.items())
    print_table("Darkening", ["median (10th to 90th percentile)", "real", "simulated"], rows)


if __name__ == "__main__":
    main()
