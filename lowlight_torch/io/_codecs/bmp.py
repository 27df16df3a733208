"""BMP. Pillow reads more variants; imagecodecs writes the header that declares alpha."""

from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin

from lowlight_torch.io._samples import collapse_grey
from lowlight_torch.io._types import Decoded, Metadata, check_size


def decode(file: BinaryIO, max_pixels: int) -> Decoded:
    image = BmpImagePlugin.BmpImageFile(file)
    check_size(*image.size, max_pixels)
    if image.mode in ("1", "P"):
        return Decoded(collapse_grey(np.asarray(image.convert("RGB"))), Metadata())
    return Decoded(np.asarray(image), Metadata())


def encode(samples: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    return bytes(imagecodecs.bmp_encode(samples))
