"""The photos, their darkening and the frozen classifier."""

from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import lowlight_torch as ll

# The range of stops that each photo's darkness is drawn from; None leaves it as it is.
LIGHTS = {"daylight": None, "dark": (5.0, 7.0), "deeper": (7.0, 9.0)}
TEST_SHARE, VALIDATION_SHARE = 0.6, 1 / 6


class Photos(NamedTuple):
    images: Tensor
    labels: Tensor

    def take(self, rows: Tensor) -> "Photos":
        return Photos(self.images[rows], self.labels[rows])


def load_photos(folder: Path, device: torch.device) -> Photos:
    """RGB photos of one size, each named after its class index."""
    paths = sorted(folder.glob("*.jpg"))
    if not paths:
        raise FileNotFoundError(f"expected photos named CLASS.jpg in {folder}, found none")
    images = torch.stack([ll.io.read_image(path).expand(3, -1, -1) for path in paths])
    labels = torch.tensor([int(path.stem) for path in paths], device=device)
    return Photos(images.to(device) / 255, labels)


def split(count: int, validate: bool) -> tuple[Tensor, Tensor]:
    """The rows to train on and to score on. With `validate`, neither holds a test photo."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
    tested, validated = round(count * TEST_SHARE), round(count * VALIDATION_SHARE)
    test, training = order[:tested], order[tested:]
    return (training[validated:], training[:validated]) if validate else (training, test)


def photograph(images: Tensor, light: str) -> Tensor:
    """The images in the named light, with darkness and noise from torch's generator."""
    stops = LIGHTS[light]
    if stops is None:
        return images
    camera = ll.transforms.RandomLowLight(
        stops=stops, unevenness=0, cast=0, electrons=4000, read_noise=2, bits=8, p=1
    )
    return camera(images)


class Classifier(nn.Module):
    """A frozen ResNet-18, from images in [0, 1] to logits. It computes in bfloat16, for speed."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        import timm

        super().__init__()
        network: Any = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
        for name in ("mean", "std"):
            self.register_buffer(name, torch.tensor(network.pretrained_cfg[name]).view(3, 1, 1))
        self.network = network.requires_grad_(False).to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        normalised = ((images - self.mean) / self.std).contiguous(memory_format=torch.channels_last)
        with torch.autocast(images.device.type, torch.bfloat16):
            features = self.network.forward_features(normalised)
        # In float32, since bfloat16 logits would often tie.
        return self.network.forward_head(features.float())
