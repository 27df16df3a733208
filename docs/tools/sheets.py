"""scikit-image's photos, and labelled sheets of pictures."""

from pathlib import Path
from typing import Any

import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import lowlight_torch as ll

FOLDER = Path(__file__).parents[1] / "images"
_WIDTH, _GAP, _LABEL = 960, 4, 30


def photo(name: str) -> Tensor:
    """The photo as floats, cut to 3:2 and no wider than 480 pixels."""
    image = torch.tensor(getattr(skimage.data, name)()).permute(2, 0, 1) / 255
    width = min(image.shape[-1], 480)
    image = image[:, : image.shape[-1] * 2 // 3]
    return ll.ops.resize(image, (width * 2 // 3, width)).clamp(0, 1)


def darkened(image: Tensor, stops: float, electrons: float = 20_000, **light: Any) -> Tensor:
    return ll.functional.darken(
        image, stops=stops, electrons=electrons, read_noise=1, bits=8, **light
    )


def lamplit(image: Tensor) -> Tensor:
    """At night, by one lamp to the right of the middle."""
    y, x = torch.linspace(-1, 1, 20)[:, None], torch.linspace(-2.2, 0.8, 30)
    return darkened(image, 1, shading=4.5 * torch.hypot(x, y))


def exposures(image: Tensor, *stops: float) -> Tensor:
    light = ll.ops.srgb_to_linear(image)
    return torch.stack([ll.ops.linear_to_srgb((light * 2**x).clamp(0, 1)) for x in stops])


def save(name: str, panels: list[tuple[str, Tensor]], columns: int = 3) -> None:
    """Write `images/NAME.jpg`. All panels have the first one's proportions."""
    width = (_WIDTH + _GAP) // columns - _GAP
    height = width * panels[0][1].shape[-2] // panels[0][1].shape[-1]
    rows = -(-len(panels) // columns)
    sheet = Image.new("RGB", (_WIDTH, rows * (height + _LABEL)), (32, 32, 32))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(20)
    for index, (label, image) in enumerate(panels):
        left, top = index % columns * (width + _GAP), index // columns * (height + _LABEL)
        image = ll.ops.resize(image.reshape(-1, *image.shape[-2:]), (height, width))
        levels = (image.clamp(0, 1) * 255).round().byte().expand(3, -1, -1)
        sheet.paste(Image.fromarray(levels.permute(1, 2, 0).numpy()), (left, top + _LABEL))
        draw.text((left + 4, top + 3), label, fill="white", font=font)
    sheet.save(FOLDER / f"{name}.jpg", quality=85, optimize=True)
