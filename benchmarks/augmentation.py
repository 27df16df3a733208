"""What the augmentations cost: `python -m benchmarks.augmentation`.

Rates are those of one `DataLoader` worker: one thread, and one 640x640 uint8 photo a call.
"""

import argparse
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import skimage.data
import torch
from torchvision.transforms import v2

import lowlight_torch as ll
from benchmarks._common import print_table

NAMES = ("RandomNight", "RandomLowLight", "RandomEnhance")
JITTER = "`ColorJitter(0.4, 0.4, 0.4, 0.05)`"


def rates(rounds: int) -> None:
    os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"
    torch.set_num_threads(1)
    photo = v2.Resize(640)(torch.tensor(skimage.data.astronaut()).permute(2, 0, 1)).contiguous()
    array = photo.permute(1, 2, 0).contiguous().numpy()
    calls: dict[str, Callable[[], Any]] = {
        JITTER: partial(v2.ColorJitter(0.4, 0.4, 0.4, 0.05), photo),
        **{f"`{name}`": partial(getattr(ll.transforms, name)(p=1), photo) for name in NAMES},
        "`RandomNight` in albumentations": partial(ll.albumentations.RandomNight(p=1), image=array),
    }
    seconds = dict.fromkeys(calls, 0.0)
    for is_timed in [False] + [True] * rounds:  # They take turns, and so share any other load.
        for name, call in calls.items():
            start = time.process_time()
            call()
            seconds[name] += is_timed * (time.process_time() - start)
    rows = [[k, f"{rounds / x:.0f}", f"{x / seconds[JITTER]:.2f}x"] for k, x in seconds.items()]
    print_table("One thread", ["transform", "images a second", "time, over `ColorJitter`'s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=60, help="timed calls of each transform")
    options = parser.parse_args()
    torch.manual_seed(0)
    rates(options.rounds)


if __name__ == "__main__":
    main()
