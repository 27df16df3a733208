"""`lowlight demo`."""

import math
import os
from argparse import Namespace
from importlib.util import find_spec

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from lowlight_torch._catalog import METHODS, SINGLE_IMAGE_METHODS
from lowlight_torch.cli import photo_files
from lowlight_torch.cli.batch.find import is_same, require
from lowlight_torch.cli.batch.plan import format_of_output, make_parent, require_free
from lowlight_torch.cli.batch.workers import require_alone
from lowlight_torch.cli.errors import UsageError, one_line
from lowlight_torch.cli.model import build_method, choose_device, on_exposures
from lowlight_torch.cli.option_types import DEMO_SHEET
from lowlight_torch.cli.report import note
from lowlight_torch.cli.settings import telling_values
from lowlight_torch.io._atomic import open_atomically
from lowlight_torch.io._samples import convert, over_black
from lowlight_torch.io._tone import tone_curve
from lowlight_torch.io._types import Metadata
from lowlight_torch.io._write import encode_picture
from lowlight_torch.ops import camera_response

_PANEL_SIDE, _NARROWEST_CELL, _LABEL_HEIGHT, _GAP = 640, 400, 32, 8
# Fusion methods need several exposures. These ratios simulate them from the one photo.
_RATIOS = {"image": (), "pair": (4.0,), "bracket": (2.5, 6.0)}


def run(arguments: Namespace) -> int:
    require_alone()
    photo, output = arguments.photo or _sample_photo(), arguments.output or DEMO_SHEET
    require(photo)
    format = format_of_output(output)
    overwrite = arguments.overwrite or (arguments.output is None and not is_same(photo, output))
    require_free(output, overwrite=overwrite)
    device = choose_device(arguments.device)
    subject, variants = _variants(arguments)
    methods = {
        label: (name, build_method(name, settings, device)) for label, name, settings in variants
    }

    picture = photo_files.load(photo, arguments)
    image = torch.from_numpy(_panel_sized(over_black(picture.pixels, picture.metadata.alpha))).to(
        device
    )
    with torch.inference_mode():
        panels = {"input": image} | {label: _panel(image, *x) for label, x in methods.items()}
    _, first, *others = panels.values()
    if arguments.sweep and others and all(torch.equal(first, other) for other in others):
        note(photo, f"{arguments.sweep[0]} changes nothing here; it may depend on another setting")
    sheet = _sheet({label: panel.numpy(force=True) for label, panel in panels.items()})
    profile = picture.metadata.icc_profile
    if curve := tone_curve(profile):
        sheet = curve.from_srgb(sheet, np.uint16)
    data = encode_picture(sheet, Metadata(icc_profile=profile), format, None, output)
    make_parent(output)
    with open_atomically(output, overwrite=overwrite, sync=True, sources=[photo]) as file:
        file.write(data)
    print(f"Wrote the photo {subject} to {one_line(os.path.abspath(output))}")
    return 0


def _sample_photo() -> str:
    """scikit-image's `rocket`: a launch pad at dusk, by SpaceX, in the public domain."""
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise UsageError("name a photo, or get the sample: pip install scikit-image")
    return os.path.join(os.path.dirname(package.origin), "data", "rocket.jpg")


def _variants(arguments: Namespace) -> tuple[str, list[tuple[str, str, list[tuple[str, str]]]]]:
    """What the sheet shows, in words, and each panel's label, method and settings."""
    name, settings = arguments.method or SINGLE_IMAGE_METHODS[0], arguments.settings
    if arguments.sweep:
        setting, typed = arguments.sweep
        values = [x.strip() for x in typed.split(",")] if typed else telling_values(name, setting)
        variants = [(f"{setting}={x}", name, [*settings, (setting, x)]) for x in values]
        return f"under {name} at {setting}={','.join(values)}", variants
    names = [name] if arguments.method or settings else list(METHODS)
    labels = [f"{x} (simulated exposures)" if _RATIOS[METHODS[x].takes] else x for x in names]
    variants = [(label, x, settings) for label, x in zip(labels, names, strict=True)]
    return f"under {name if len(names) == 1 else f'{len(names)} methods'}", variants


def _panel(image: torch.Tensor, name: str, method: torch.nn.Module) -> torch.Tensor:
    brighter = [camera_response(image, ratio).clamp(0, 1) for ratio in _RATIOS[METHODS[name].takes]]
    return on_exposures(name, method)(image, *brighter)


def _panel_sized(pixels: np.ndarray) -> np.ndarray:
    """Floats, so that shrinking keeps the shadows of a 16-bit photo."""
    planes = [Image.fromarray(convert(plane, np.float32)) for plane in pixels]
    for plane in planes:
        plane.thumbnail((_PANEL_SIDE, _PANEL_SIDE), Image.Resampling.BOX)
    return np.stack([np.asarray(plane) for plane in planes]).clip(0, 1)


def _sheet(panels: dict[str, np.ndarray]) -> np.ndarray:
    _, height, width = panels["input"].shape
    cell_width, cell_height = max(width, _NARROWEST_CELL) + _GAP, height + _LABEL_HEIGHT + _GAP
    rows = math.isqrt(len(panels))
    columns = math.ceil(len(panels) / rows)
    sheet = Image.new("RGB", (columns * cell_width + _GAP, rows * cell_height), (40, 40, 40))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(19)
    for index, (label, pixels) in enumerate(panels.items()):
        left, top = index % columns * cell_width + _GAP, index // columns * cell_height
        draw.text((left, top + 6), label, fill="white", font=font)
        rgb = np.broadcast_to(convert(pixels, np.uint8), (3, height, width))
        sheet.paste(Image.fromarray(rgb.transpose(1, 2, 0)), (left, top + _LABEL_HEIGHT))
    return np.asarray(sheet).transpose(2, 0, 1)
