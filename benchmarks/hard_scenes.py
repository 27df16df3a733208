"""Made-up scenes that are easy to spoil, each with the levels that its parts should come out at.

AutoEnhance's constants are fitted on some variants of them, and tested on others.
"""

import io
from typing import NamedTuple

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor
from torchvision.transforms.functional import pil_to_tensor, to_pil_image

import lowlight_torch as ll
from tests.scenes import photo, underexposed

HEIGHT, WIDTH = 480, 640
ROW, COLUMN = torch.meshgrid(torch.arange(HEIGHT) + 0.0, torch.arange(WIDTH) + 0.0, indexing="ij")
ALL = ROW >= 0


class Goal(NamedTuple):
    """The result's mean level in a part of the scene lies between `low` and `high`."""

    name: str
    part: Tensor
    low: float = 0
    high: float = 255


class Scene(NamedTuple):
    image: Tensor  # in [0, 1]
    goals: list[Goal]

    def missed(self, result: Tensor) -> dict[str, float]:
        levels = {goal.name: 255 * result[:, goal.part].mean().item() for goal in self.goals}
        return {x.name: levels[x.name] for x in self.goals if not x.low <= levels[x.name] <= x.high}


def lit_face(room: float = 18, skin: float = 185) -> Scene:
    """A flash has exposed a face and a shirt, but not the room."""
    x = _grey(room * (1 + torch.sin(COLUMN / 37) * torch.cos(ROW / 29) / 2))
    face, shirt = _ellipse(220, 320, 90, 70), (ROW >= 320) & ((COLUMN - 320).abs() < 120)
    eyes = (((COLUMN - 320).abs() - 28).abs() < 13) & ((ROW - 200).abs() < 4)
    x[:, :90, :120], x[:, shirt] = 2, 225
    x[:, face], x[:, eyes] = skin * _colour(1, 0.73, 0.6), skin * _colour(0.3, 0.22, 0.19)
    cheeks, wall = face & (ROW > 220), (ROW >= 120) & (COLUMN < 150)
    goals = [
        Goal("skin", cheeks, high=_level(x, cheeks) + 15),
        Goal("eyes", eyes, high=1.7 * _level(x, eyes)),
        Goal("room", wall, low=3 * _level(x, wall)),
    ]
    return Scene(_captured(x), goals)


def backlit_person(coat: float = 9, view: float = 170) -> Scene:
    weave = torch.sin(COLUMN / 5) * torch.cos(ROW / 4)
    x = _grey(view + 50 * torch.sin(COLUMN / 90) + 30 * weave)
    face, body = _ellipse(170, 320, 80, 60), (ROW >= 250) & ((COLUMN - 320).abs() < 130)
    x[:, body] = coat * (1 + 0.45 * weave[body])
    x[:, 420:, 190:260] = 1 + weave[420:, 190:260]
    x[:, face] = _colour(28, 20, 17) * (1 + 0.15 * weave[face])
    chest, outside = _ellipse(335, 320, 65, 100), COLUMN < 150
    goals = [
        Goal("face", face, low=70),
        Goal("coat", chest, low=4.5 * coat),
        Goal("view", outside, high=_level(x, outside) + 30),
    ]
    return Scene(_captured(x), goals)


def street_under_sky(sky: tuple[float, float, float] = (12, 12, 12), lit: float = 26) -> Scene:
    """The sky is dim and empty, and the street has a few small lamps."""
    x = _grey(lit * (1 + 0.9 * torch.sin(COLUMN / 9) * torch.cos(ROW / 7)))
    x[:, :200], x[:, 400:, :160] = _colour(*sky)[..., None] + ROW[:200] / 50, 1
    for column in range(80, WIDTH, 120):
        x += 400 * torch.exp(-torch.hypot(COLUMN - column, ROW - 230) / 5)
    goals = [
        Goal("sky", ROW < 160, high=45 * sum(sky) / 3 / max(sky)),
        Goal("street", (ROW >= 280) & (ROW < 390), low=2.5 * lit),
    ]
    return Scene(_captured(x), goals)


def glow(reach: float = 60) -> Scene:
    """A lamp's light, which fades to black."""
    radius = torch.hypot(COLUMN - 200, ROW - 240) / reach
    x, rim = _grey(400 * torch.exp(-radius)), (radius > 2.7) & (radius < 3.3)
    return Scene(_captured(x, 0.7), [Goal("rim", rim, low=2.5 * _level(x, rim))])


def compressed_wall(quality: int = 75, darkest: float = 7) -> Scene:
    """A smooth wall of changing hue, over faint stripes."""
    across, down = COLUMN / WIDTH, ROW / WIDTH
    hue = torch.stack([1 + across / 4, torch.ones_like(ROW), 0.95 - 0.3 * down])
    x = (darkest + 16 * across + 4 * down) * hue
    x[:, 360:, :150], x[:, 360:, 500:] = 1, 70
    x[:, 376:, 200:450] += 3 * torch.sin(COLUMN * torch.pi / 8)[376:, 200:450]
    image, wall = jpeg((255 * _captured(x)).round().byte(), quality) / 255, ROW < 300
    return Scene(image, [Goal("wall", wall, low=4 * _level(x, wall))])


def deep_in_16_bits(stops: float = 10) -> Scene:
    shapes = _shapes(3, 12, 16, "bicubic")[:, ::2, ::2]
    light = ll.ops.srgb_to_linear(0.2 + 0.6 * shapes.clamp(0, 1))
    image = (65535 * ll.ops.linear_to_srgb(light / 2**stops)).round() / 65535
    return Scene(image, [Goal("picture", ALL[::2, ::2], low=2550 * image.mean().item())])


def featureless(level: float = 60, span: float = 0, noise: float = 0.7) -> Scene:
    """Fog or a wall, whose shapes span so many levels. Without any, there is nothing to lift."""
    image = _captured(level + span * _shapes(1, 6, 8, "nearest").expand(3, -1, -1), noise)
    before = 255 * image.mean().item()
    return Scene(image, [Goal("frame", ALL, 0.95 * before, 255 if span else 1.5 * before)])


def in_one_colour(colour: tuple[float, float, float] = (30, 4, 1)) -> Scene:
    """A dim scene without black, under a coloured light."""
    shades = 0.3 + 0.4 * _shapes(1, 12, 16, "bicubic") + 0.4 * _shapes(1, 40, 50, "nearest")
    x = _colour(*colour)[..., None] * shades
    return Scene(_captured(x, 0.7), [Goal("picture", ALL, low=3.5 * _level(x, ALL))])


def lit_street(sky: tuple[int, int, int]) -> Scene:
    """A noisy, empty sky of that colour over a lit strip of a photo."""
    x = _colour(*sky)[..., None].repeat(1, 240, 300)
    x[:, 170:] += 153 * photo("coffee", 2)[:, 60:130] ** 2
    grain = torch.randn(1, 240, 300, generator=torch.Generator().manual_seed(0))
    x, row = (x + grain).round().clamp(0, 255), ROW[:240, :300]
    goals = [
        Goal("sky", row < 150, high=sum(sky) / 3 * min(33 / max(sky), 3.5)),
        Goal("street", row >= 170, low=1.2 * _level(x, row >= 170)),
    ]
    return Scene(x / 255, goals)


def short_exposure(stops: float) -> Scene:
    day = photo("chelsea", 2)
    level = 255 * day.mean().item()
    return Scene(underexposed(day, stops), [Goal("picture", day[0] >= 0, level - 22, level + 22)])


def among_lamps(stops: float = 6) -> Scene:
    """The same short exposure, which many lamps make a night."""
    image = short_exposure(stops).image
    row, column = (
        ROW[: image.shape[1], : image.shape[2]],
        COLUMN[: image.shape[1], : image.shape[2]],
    )
    lamps = ((row - 20) % 40 < 8) & ((column - 10) % 30 < 10)
    level = 255 * _level(image, ~lamps)
    return Scene(image.masked_fill(lamps, 0.9), [Goal("rest", ~lamps, 1.5 * level, 58)])


def as_faint_as_noise() -> Scene:
    image = _captured(8 * photo("coffee", 2), 1.2)
    return Scene(image, [Goal("picture", image[0] >= 0, low=15 * 255 * image.mean().item())])


def for_fitting() -> list[Scene]:
    """Each with other arguments than its defaults, which are left for the tests."""
    skies = ((10, 10, 10), 24), ((14, 14, 14), 28), ((8, 10, 16), 30), ((14, 11, 9), 34)
    frames = (50, 0), (2, 0, 1.2), (18, 0, 1.2), (60, 1), (25, 0.5), (90, 3), (40, 2, 2)
    return [
        *(lit_face(*x) for x in ((14, 200), (22, 180), (17, 180))),
        *(backlit_person(*x) for x in ((7, 180), (12, 160))),
        *(street_under_sky(*x) for x in skies),
        *map(lit_street, ((3, 3, 3), (4, 5, 1), (15, 4, 15), (2, 6, 22), (34, 34, 34))),
        *(compressed_wall(*x) for x in ((80, 6), (60, 10))),
        *map(deep_in_16_bits, (7, 9, 11, 13)),
        *(featureless(*x) for x in frames),
        *map(in_one_colour, ((26, 6, 1), (2, 5, 24), (20, 12, 1))),
        *map(short_exposure, (2, 4, 6)),
        glow(50),
        among_lamps(6.1),
        as_faint_as_noise(),
    ]


def wall_and_sky(wall: float, sky: float) -> Tensor:
    image = torch.full((3, 96, 384), sky / 255)
    image[..., :192] = wall / 255
    return image


def over_a_floor(day: Tensor, floor: tuple[float, float, float]) -> Tensor:
    """The photo in grey and 6.5 stops down, from a sensor that adds so many levels to black."""
    dark = underexposed(ll.ops.luma(day).expand(3, -1, -1), 6.5)
    return dark + _colour(*floor)[..., None] / 255


def jpeg(image: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    to_pil_image(image).save(file, "JPEG", quality=quality)
    return pil_to_tensor(Image.open(file))


def _grey(plane: Tensor) -> Tensor:
    return plane.repeat(3, 1, 1)


def _colour(*channels: float) -> Tensor:
    return torch.tensor(channels, dtype=torch.float32)[:, None]


def _ellipse(row: float, column: float, height: float, width: float) -> Tensor:
    return torch.hypot((ROW - row) / height, (COLUMN - column) / width) < 1


def _shapes(channels: int, rows: int, columns: int, mode: str) -> Tensor:
    coarse = torch.rand(1, channels, rows, columns, generator=torch.Generator().manual_seed(1))
    return F.interpolate(coarse, (HEIGHT, WIDTH), mode=mode)[0]


def _level(levels: Tensor, part: Tensor) -> float:
    return levels[:, part].mean().item()


def _captured(levels: Tensor, noise: float = 1) -> Tensor:
    grain = torch.randn(levels.shape, generator=torch.Generator().manual_seed(1))
    return (levels + noise * grain).round().clamp(0, 255) / 255
