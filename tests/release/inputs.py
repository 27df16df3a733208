"""The scenes and settings that the stored results were made from. They must never change."""

import numpy as np
import torch

# For each method: its function, and a value other than the default for every real setting.
METHODS = {
    "AutoEnhance": (
        "auto_enhance",
        {"gain": 6.0, "noise": 0.02, "brightness": 0.45, "shadows": 0.7, "highlights": 1.5}
        | {"denoise": 0.8, "saturation": 1.2, "strength": 0.9},
    ),
    "BIMEF": ("bimef", {"ratio": 4.0, "mu": 0.7, "smoothness": 0.3, "strength": 0.9}),
    "IlluminationFusion": (
        "illumination_fusion",
        {"gain": 5.0, "clip_limit": 0.02, "sigma": 0.3, "strength": 0.9},
    ),
    "VirtualExposure": (
        "virtual_exposure",
        {"exposure": 3.0, "target": 0.4, "contrast": 0.8, "saturation": 0.6, "saliency": 0.7}
        | {"strength": 0.9},
    ),
    "Brightening": (
        "brightening",
        {"gain": 2.0, "shadow_lift": 0.7, "sigma": 0.3, "strength": 0.9},
    ),
    "OAGC": ("oagc", {"gamma": 0.5, "fidelity": 0.2, "strength": 0.9}),
    "TwoExposureFusion": ("two_exposure_fusion", {"gamma": 0.5, "fidelity": 0.2}),
    "MertensFusion": ("mertens_fusion", {"contrast": 0.8, "saturation": 0.6, "exposedness": 0.7}),
    "LabFusion": ("lab_fusion", {"sigma": 0.3}),
    "EdgeAwareFusion": (
        "edge_aware_fusion",
        {"contrast": 0.8, "saturation": 0.6, "exposedness": 0.7},
    ),
}
# The settings that are not real numbers.
OPTIONS = {
    "BIMEF": {"iterations": 30},
    "IlluminationFusion": {"levels": 3, "grey_world": True},
    "VirtualExposure": {"copies": 3, "levels": 3},
    "Brightening": {"levels": 3},
    "OAGC": {"levels": 3},
    "TwoExposureFusion": {"levels": 3},
    "MertensFusion": {"levels": 3},
    "LabFusion": {"levels": 3},
    "EdgeAwareFusion": {"levels": 3},
}
LOW_LIGHT = {"stops": (1, 3), "unevenness": 1, "cast": 0.2, "electrons": 900, "read_noise": (2, 5)}
NIGHT = {"stops": (1, 2), "warmth": (0, 1), "blur": 1, "electrons": 900, "quality": None}


def noise(*shape):
    """Standard normal values, from the one generator whose stream is guaranteed for ever."""
    return torch.from_numpy(np.random.RandomState(0).standard_normal(shape)).float()


def photos(count=2, stops=0):
    """Dim, noisy `(count, 3, 40, 53)` rooms, each with a window and a textured floor."""
    y, x = np.mgrid[0:1:40j, 0:1:53j]
    room, channel = np.ogrid[:count, :3]
    room, channel = room[..., None, None], channel[..., None, None]
    wall = 0.02 + 0.012 * np.sin(4 * x + 2 * y + 1.3 * channel + room)
    floor = (y > 0.6) * 0.01 * (1 + np.sin(40 * x + channel) * np.cos(25 * y))
    window = (abs(x - 0.7) < 0.15) * (abs(y - 0.3) < 0.2) * (0.1 + 0.06 * channel * y)
    light = torch.from_numpy((wall + floor + window) / (1 + room) * 2.0**stops)
    image = (light / (1 + light)) ** (1 / 2.2) + 0.01 * noise(*light.shape)
    return image.clamp(0, 1).float()


def bracket():
    return torch.stack([photos(stops=stops) for stops in (0, 2, 5)], 1)


def clip(start=0):
    """Four frames of one room, each with its own noise, while the light rises."""
    frames = [photos(1, stops=step / 8)[0] for step in range(start, start + 4)]
    return (torch.stack(frames) + 0.01 * noise(start + 4, 3, 40, 53)[start:]).clamp(0, 1)


def spoiled_bracket():
    """The brackets with one exposure moved, and something that passes through another."""
    exposures = bracket()
    exposures[:, 2] = exposures[:, 2].roll((1, 2), (-2, -1))
    exposures[:, 0, :, 22:34, 8:20] = 0.6
    return exposures


def arguments(method):
    """What the method of this name is called with."""
    if method == "TwoExposureFusion":
        return photos(), photos(stops=5)
    return (
        (bracket(),) if method in ("MertensFusion", "LabFusion", "EdgeAwareFusion") else (photos(),)
    )


def as_integers(image, dtype=torch.uint8):
    return (image * torch.iinfo(dtype).max).round().to(dtype)
