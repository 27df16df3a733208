"""The maths again, slow and plain, in float64 on OpenCV, SciPy and scikit-image.

Images are `(H, W, 3)` arrays, maps `(H, W)`.
"""

import cv2
import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
import skimage.color
import torch
import torch.nn.functional as F

FLOOR = 1e-3


def to_array(image):
    return image.double().permute(1, 2, 0).numpy()


def to_tensor(image):
    return torch.from_numpy(np.ascontiguousarray(image)).permute(2, 0, 1).clamp(0, 1)


def luma(image):
    return image @ [0.299, 0.587, 0.114]


def contrast(image):
    return np.abs(scipy.ndimage.laplace(luma(image), mode="mirror"))


def well_exposedness(image):
    return np.exp(-((image - 0.5) ** 2).sum(-1) / 0.08)


def saliency(image):
    lab = skimage.color.rgb2lab(image)
    taps = np.array([1, 4, 6, 4, 1]) / 16
    return np.linalg.norm(cv2.sepFilter2D(lab, -1, taps, taps) - lab.mean((0, 1)), axis=-1) / 100


def mertens_weight(image):
    return (contrast(image) + FLOOR) * (image.std(-1) + FLOOR) * well_exposedness(image)


def normalized(weights):
    weights = np.array(weights) + 1e-12
    return weights / weights.sum(0)


def depth(image):
    return int(np.log2(min(image.shape[:2]))) + 1


def gaussian(image, levels):
    return [image, *gaussian(cv2.pyrDown(image), levels - 1)] if levels else []


def up(image, like):
    height, width = like.shape[:2]
    return cv2.pyrUp(image)[:height, :width]


def blend_levels(images, weight_pyramids):
    levels = len(weight_pyramids[0])
    pyramids = [gaussian(image, levels) for image in images]
    result = None
    for level in reversed(range(levels)):
        total = 0
        for pyramid, weights in zip(pyramids, weight_pyramids, strict=True):
            band = pyramid[level]
            if result is not None:
                band = band - up(pyramid[level + 1], band)
            total = total + (band.T * weights[level].T).T
        result = total if result is None else total + up(result, total)
    return result


def blend(images, weights, levels=99):
    levels = min(levels, depth(images[0]))
    return blend_levels(images, [gaussian(weight, levels) for weight in normalized(weights)])


def box(x, radius):
    def total(plane):
        return scipy.ndimage.correlate(plane, np.ones((2 * radius + 1,) * 2), mode="constant")

    return total(x) / total(np.ones_like(x))


def covariance(x, y, radius):
    return box(x * y, radius) - box(x, radius) * box(y, radius)


def guided(x, guide, radius, eps, pull=0):
    a = (covariance(x, guide, radius) + pull * eps) / (covariance(guide, guide, radius) + eps)
    return box(a, radius) * guide + box(box(x, radius) - a * box(guide, radius), radius)


def gradient_guided(x, guide):
    chi = np.sqrt(np.maximum(covariance(guide, guide, 1) * covariance(guide, guide, 4), 0))
    awareness = (chi + 1e-6) * np.mean(1 / (chi + 1e-6))
    pull = scipy.special.expit(4 * (chi - chi.mean()) / (chi.mean() - chi.min() + 1e-12))
    return guided(x, guide, 4, 1 / 1024 / awareness, pull)


def closing(x, radius):
    rows, columns = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    disk = (rows**2 + columns**2 <= radius**2).astype(np.uint8)
    return cv2.morphologyEx(x, cv2.MORPH_CLOSE, disk)


def resize(x, size):
    planes = torch.from_numpy(np.atleast_3d(x)).permute(2, 0, 1)[None]
    resized = F.interpolate(planes, size, mode="bicubic", antialias=True)[0]
    return resized.permute(1, 2, 0).reshape(*size, *x.shape[2:]).numpy()


def solve(target, horizontal, vertical):
    def difference(n):
        return scipy.sparse.eye(n - 1, n, 1) - scipy.sparse.eye(n - 1, n)

    height, width = target.shape
    across = scipy.sparse.kron(scipy.sparse.eye(height), difference(width))
    down = scipy.sparse.kron(difference(height), scipy.sparse.eye(width))
    matrix = scipy.sparse.eye(target.size)
    for operator, links in ((across, horizontal), (down, vertical)):
        matrix = matrix + operator.T @ scipy.sparse.diags(links.ravel()) @ operator
    return scipy.sparse.linalg.spsolve(matrix.tocsc(), target.ravel()).reshape(target.shape)


def illumination(image):
    height, width = image.shape[:2]
    lightness = resize(image.max(-1), (-(-height // 2), -(-width // 2)))
    links = []
    for axis in (1, 0):
        d = np.diff(lightness, axis=axis)
        total = scipy.ndimage.correlate1d(d, np.ones(5), axis, mode="constant")
        links.append(0.5 / (np.abs(total * d) + 1e-3))
    return resize(solve(lightness, *links), (height, width)).clip(0, 1)


def camera_response(x, ratio):
    gamma = ratio**-0.3293
    return np.exp(1.1258 * (1 - gamma)) * x**gamma


def dark_entropies(image, ratios):
    dark = resize(illumination(image), (50, 50)) < 0.5
    brightness = np.cbrt(resize(image, (50, 50)).clip(0, 1).prod(-1))[dark]
    for ratio in ratios:
        position = 255 * camera_response(brightness, ratio).clip(0, 1)
        histogram = (1 - np.abs(position[:, None] - np.arange(256))).clip(0).mean(0)
        yield scipy.special.entr(histogram).sum()


def gamma_objective(image, gamma):
    x = image**gamma
    quality = (4 - contrast(x)) ** 2 + (0.5 - x.std(-1)) ** 2 + (1 - well_exposedness(x)) ** 2
    return np.mean(quality / 3 + 0.1 * ((image - x) ** 2).sum(-1))


def bimef(image, ratio):
    weight = illumination(image)[..., None] ** 0.5
    return weight * image + (1 - weight) * camera_response(image, ratio)


def lime_system(image, smoothness=0.15):
    lightness, links = image.max(-1), []
    for axis in (1, 0):
        d = np.diff(lightness, axis=axis)
        nearby = scipy.ndimage.gaussian_filter(d, 2, mode="mirror", radius=6)
        links.append(smoothness / ((np.abs(nearby) + 1e-3) * (np.abs(d) + 1e-3)))
    return lightness, *links


def lime(image, gamma=0.8, smoothness=0.15):
    return image / solve(*lime_system(image, smoothness)).clip(1e-3, 1)[..., None] ** gamma


def illumination_fusion(image):
    lightness = image.max(-1)
    first = guided(closing(lightness, 3), lightness, 15, 1e-4).clip(1 / 255, 1)
    second = 2 / np.pi * np.arctan((10 + (1 - first.mean()) / first.mean()) * first)
    third = cv2.createCLAHE(3.55, (8, 8)).apply((first * 255).round().astype(np.uint8)) / 255
    versions = [first, second, third]
    relit = blend(versions, [np.exp(-((x - 0.5) ** 2) / 0.125) * x for x in versions])
    return (image / first[..., None]).clip(0, 1) * relit[..., None]


def virtual_exposure(image):
    def expose(k):
        return np.minimum(image + k * image * (1 - image), 1)

    k = scipy.optimize.minimize_scalar(
        lambda k: abs(luma(expose(k)).mean() - 0.5), bounds=(6, 12), options={"xatol": 1e-9}
    ).x
    copies = [expose(k * step / 5) for step in range(6)]
    weights = [(contrast(x) + FLOOR) * (x.std(-1) + FLOOR) * (saliency(x) + FLOOR) for x in copies]
    return blend(copies, weights, 7)


def lab_fusion(images):
    """The images come darkest first."""
    matrix = np.array([[126, 79, 51], [45, 208, 3], [0, 3, 253]]) / 256
    z = 255 * np.array(images) @ matrix.T
    p1, p2, p3 = np.moveaxis(np.where(z >= 64, 16 * np.sqrt(z), z + 64), -1, 0)
    lightness = p2 / 2 - 32
    offset = lightness / 96 - 0.5
    offset[0], offset[-1] = np.minimum(offset[0], 0), np.maximum(offset[-1], 0)
    weights = np.exp(-(offset**2) / 0.08)
    a, b = ((normalized(weights) * chroma).sum(0) for chroma in (2 * (p1 - p2), p2 - p3))
    p2 = 2 * (blend(list(lightness), weights) + 32)
    p = np.stack([p2 + a / 2, p2, p2 - b], -1)
    return np.where(p >= 128, (p / 16) ** 2, p - 64) @ np.linalg.inv(matrix).T / 255


def brightening(image):
    y = luma(image)
    first = (1 + np.exp(-14 * y**1.6))[..., None] * image
    gain = max((256 - 255 * y[y < 0.9].mean()) / 64, 1.6)
    return lab_fusion([np.minimum(first * factor, 1) for factor in (1, 5 * gain / 8, gain)])


def mertens_fusion(images):
    return blend(images, [mertens_weight(image) for image in images])


def edge_aware_fusion(images):
    levels = max(1, depth(images[0]) - 3)
    weights = normalized([mertens_weight(image) for image in images])
    weights = normalized([w * luma(x).mean() ** 2 for w, x in zip(weights, images, strict=True)])
    filtered = [
        map(gradient_guided, gaussian(weight, levels), gaussian(luma(image), levels))
        for weight, image in zip(weights, images, strict=True)
    ]
    by_level = [normalized(np.maximum(level, 0)) for level in zip(*filtered, strict=True)]
    return blend_levels(images, list(zip(*by_level, strict=True)))


def match_histogram(image, other):
    """For one channel on 8-bit levels."""
    levels = [(x * 255).round().astype(int) for x in (image, other)]
    source, target = (np.bincount(x.ravel(), minlength=256).cumsum() for x in levels)
    return np.abs(source[:, None] - target).argmin(1)[levels[0]] / 255


def two_exposure_fusion(dark, bright, gamma):
    def matched(x, other):
        return np.dstack([match_histogram(x[..., c], other[..., c]) for c in range(3)])

    def midway(low, high):
        return np.sqrt(np.maximum(low, 4 / 255 * high) * high)

    def smoothstep(x, low, high):
        t = ((255 * x - low) / (high - low)).clip(0, 1)
        return t * t * (3 - 2 * t)

    estimates = [np.sqrt(dark * matched(dark, bright)), midway(matched(bright, dark), bright)]
    weights = [smoothstep(dark, 10, 55), 1 - smoothstep(bright, 200, 250), np.full_like(dark, 0.01)]
    virtual = (normalized(weights) * [*estimates, midway(dark, bright)]).sum(0)
    return edge_aware_fusion([dark, bright, virtual**gamma])


def mef_ssim(fused, exposures):
    """Window by window, as the paper has it."""
    bell = np.exp(-((np.arange(11) - 5) ** 2) / 4.5)
    bell = np.outer(bell, bell).ravel() / bell.sum() ** 2

    def score(y, *windows):
        x = np.array([window - window.mean() for window in windows])
        lengths = np.linalg.norm(x, axis=1)
        consistency = min(np.linalg.norm(x.sum(0)) / (lengths.sum() + 1e-12), 1)
        c = lengths + 0.001
        desired = (c / 11) ** min(np.tan(np.pi / 2 * consistency), 10) / c @ x
        desired *= c.max() / (np.linalg.norm(desired) or 1)
        (first, both), (_, second) = np.cov(desired, y, aweights=bell, ddof=0)
        return (2 * both + 7.65**2) / (first + second + 7.65**2)

    planes, total = [255 * luma(x) for x in (fused, *exposures)], 1
    for exponent in (0.0448, 0.2856, 0.3001):
        windows = (np.lib.stride_tricks.sliding_window_view(x, (11, 11)) for x in planes)
        scores = list(map(score, *(x.reshape(-1, 121) for x in windows)))
        total *= np.mean(scores) ** (exponent / 0.6305)
        planes = [np.pad(x, (0, 1), "edge") for x in planes]
        planes = [(x[:-1, :-1] + x[1:, :-1] + x[:-1, 1:] + x[1:, 1:])[::2, ::2] / 4 for x in planes]
    return total
