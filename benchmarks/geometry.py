"""Whether enhancing helps feature matching and optical flow.

LOWLIGHT_DATA=FOLDER python -m benchmarks.geometry [--pairs lol-train]

Each dark photo is enhanced, and then matched to its well-lit twin under known homographies. The
twin has noise of its own, so nothing can be matched by its grain.
"""

import argparse
from collections.abc import Callable, Iterator

import cv2
import numpy as np
from torch import Tensor

import lowlight_torch as ll
from benchmarks._common import data_folder, photos, print_table
from lowlight_torch._catalog import SINGLE_IMAGE_METHODS

WARPS = 3  # for each pair
SHIFT = 0.04  # Each corner moves by up to this share of the sides.
FEATURES, TOLERANCE = 1000, 3  # A correct match lies within so many pixels of the truth.
# The baselines' settings are the best of a few on `lol-train`.
GAINED_MEAN, CLIP_LIMIT = 90, 8


def grey(photo: Tensor) -> np.ndarray:
    return cv2.cvtColor(photo.permute(1, 2, 0).contiguous().numpy(), cv2.COLOR_RGB2GRAY)


def gained(photo: Tensor) -> np.ndarray:
    """One factor for the whole photo, which brings its mean to a fixed level."""
    factor = GAINED_MEAN / photo.float().mean().clamp(min=1)
    return grey((photo * factor).clamp(max=255).round().byte())


def through(name: str) -> Callable[[Tensor], np.ndarray]:
    return lambda photo: grey(getattr(ll.functional, name)(photo))


FRONT_ENDS = {
    "none": grey,
    "gain": gained,
    "CLAHE": lambda photo: cv2.createCLAHE(CLIP_LIMIT).apply(grey(photo)),
    **{f"`{name}`": through(name) for name in SINGLE_IMAGE_METHODS},
}


def random_homography(height: int, width: int, generator: np.random.Generator) -> np.ndarray:
    corners = np.float32([[0, 0], [width, 0], [width, height], [0, height]])
    moved = corners + generator.uniform(-SHIFT, SHIFT, (4, 2)) * (width, height)
    return cv2.getPerspectiveTransform(corners, moved.astype(np.float32))


def warped(image: np.ndarray, homography: np.ndarray) -> np.ndarray:
    """With a mirrored border, since a black one would have corners of its own."""
    return cv2.warpPerspective(image, homography, image.shape[::-1], borderMode=cv2.BORDER_REFLECT)


def correct_matches(first: np.ndarray, second: np.ndarray, homography: np.ndarray) -> int:
    """Of the ORB features that are each other's nearest, how many the homography agrees with."""
    orb = cv2.ORB_create(FEATURES)
    (starts, queries), (ends, known) = (orb.detectAndCompute(x, None) for x in (first, second))
    if not starts or not ends:
        return 0
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(queries, known)
    pairs = np.float32([(starts[x.queryIdx].pt, ends[x.trainIdx].pt) for x in matches])
    truths = cv2.perspectiveTransform(pairs[None, :, 0], homography)[0]
    return int((np.linalg.norm(truths - pairs[:, 1], axis=-1) < TOLERANCE).sum())


def flow_error(first: np.ndarray, second: np.ndarray, homography: np.ndarray) -> float:
    """The mean endpoint error of DIS flow, over the pixels that stay in the frame."""
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(first, second, None)
    places = np.indices(first.shape, np.float32)[::-1].transpose(1, 2, 0).copy()
    truths = cv2.perspectiveTransform(places, homography)
    stays = ((truths >= 0) & (truths < first.shape[::-1])).all(-1)
    return float(np.linalg.norm(places + flow - truths, axis=-1)[stays].mean())


def scores(
    front_end: Callable[[Tensor], np.ndarray], pairs: list[tuple[Tensor, Tensor]]
) -> np.ndarray:
    """Each pair's matches and flow error, averaged over warps that all front ends share."""
    generator, found = np.random.default_rng(0), []
    for dark, bright in pairs:
        first, twin = front_end(dark), grey(bright)
        warps = [random_homography(*twin.shape, generator) for _ in range(WARPS)]
        cases = [(first, warped(twin, homography), homography) for homography in warps]
        found.append([(correct_matches(*case), flow_error(*case)) for case in cases])
    return np.mean(found, 1)


def rows(pairs: list[tuple[Tensor, Tensor]]) -> Iterator[list[str]]:
    for name, front_end in FRONT_ENDS.items():
        matches, errors = scores(front_end, pairs).T
        counts = (f"{x:.0f}" for x in (matches.mean(), matches.min()))
        yield [name, *counts, *(f"{x:.2f}" for x in (errors.mean(), errors.max()))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", default="lol-eval", help="a folder that holds low/ and high/")
    folder = data_folder() / parser.parse_args().pairs
    pairs = list(zip(photos(folder / "low"), photos(folder / "high"), strict=True))
    header = ["front end", "correct matches", "worst pair", "flow error, pixels", "worst pair"]
    print_table(f"{len(pairs)} pairs, with OpenCV {cv2.__version__}", header, rows(pairs))


if __name__ == "__main__":
    main()
