"""The Triton forms of the functions that a formula may call. Each has its tensor form's name.

A tensor is a block of `lanes`, and a `Window` or a `Table` is a `View`.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from lowlight_torch._kernels import windows
from lowlight_torch._kernels.channel_blocks import dot, lanes, plane, planes, spread
from lowlight_torch._kernels.histograms import split_level
from lowlight_torch._kernels.tiles import Block, Blocks, View, mirror

_KEEP_NAN = constexpr(tl.PropagateNan.ALL)


@triton.jit
def joined(first: Block, second: Block, third: Block = None) -> Block:
    last = plane(second) if third is None else plane(third)
    return lanes(plane(first), plane(second), last)


@triton.jit
def channels(image: Block, COUNT: constexpr) -> Blocks:
    each, result = planes(image), ()
    for k in tl.static_range(COUNT):
        result = result + (spread(each[k]),)
    return result


@triton.jit
def red_and_blue(image: Block) -> Block:
    red, _, blue = planes(image)
    return lanes(red, blue, blue)


@triton.jit
def mix_channels(image: Block, MATRIX: constexpr) -> Block:
    each = planes(image)
    second, last = dot(each, MATRIX, len(MATRIX) // 2), dot(each, MATRIX, len(MATRIX) - 1)
    return lanes(dot(each, MATRIX, 0), second, last)


@triton.jit
def channel_sum(image: Block) -> Block:
    red, green, blue = planes(image)
    return spread(red + green + blue)


@triton.jit
def lightest(image: Block) -> Block:
    red, green, blue = planes(image)
    return spread(maximum(maximum(red, green), blue))


@triton.jit
def channel_squares(image: Block) -> Block:
    return channel_sum(image * image)


@triton.jit
def channel_variance(image: Block) -> Block:
    red, green, blue = planes(image)
    u, v, w = red - green, green - blue, blue - red
    return spread((u * u + v * v + w * w) * (1 / 9))


@triton.jit
def image_mean(x: Block) -> Block:
    a, b, c = planes(x)
    zeros = tl.zeros(a.shape, tl.float32)
    return lanes(zeros + tl.sum(a), zeros + tl.sum(b), zeros + tl.sum(c)) / a.shape[0]


@triton.jit
def image_max(x: Block) -> Block:
    a, b, c = planes(x)
    zeros = tl.zeros(a.shape, tl.float32)
    return lanes(zeros + tl.max(a), zeros + tl.max(b), zeros + tl.max(c))


@triton.jit
def fourth_difference(view: View, GAP: constexpr) -> Block:
    source, h, w, y, x = view
    total = 0.0
    for i in tl.static_range(-1, 2):
        line = source + mirror(y + i * GAP, h) * w
        middle = tl.load(line + x)
        after, before = tl.load(line + mirror(x + GAP, w)), tl.load(line + mirror(x - GAP, w))
        total += ((after - middle) - (middle - before)) * (3 * i * i - 2)
    return spread(total)


@triton.jit
def laplacian(view: View) -> Block:
    return spread(windows.laplacian_at(view, None, (False,)))


@triton.jit
def box_mean(view: View, RADIUS: constexpr) -> Block:
    return mean_and_variance(view, RADIUS)[0]


@triton.jit
def box_filter(view: View, RADIUS: constexpr) -> Block:
    return box_mean(view, RADIUS)


@triton.jit
def box_energy(view: View, RADIUS: constexpr) -> Block:
    mean, variance = mean_and_variance(view, RADIUS)
    return variance + mean * mean


@triton.jit
def mean_and_variance(view: View, RADIUS: constexpr) -> Blocks:
    return mean_and_covariance(view, view, None, RADIUS)


@triton.jit
def mean_and_covariance(view: View, guide: View, guide_mean: Block, RADIUS: constexpr) -> Blocks:
    found = windows.moments(view, guide, RADIUS, RADIUS, None)
    return spread(found[0]), spread(found[4])


@triton.jit
def window_moments(first: View, second: View, TAPS: constexpr) -> Blocks:
    a, b, aa, bb, ab = windows.moments(first, second, len(TAPS) // 2, len(TAPS) // 2, TAPS)
    return spread(a), spread(b), spread(aa + bb), spread(ab)


@triton.jit
def window_covariance(first: View, second: View, TAPS: constexpr) -> Block:
    return window_moments(first, second, TAPS)[3]


@triton.jit
def through_table(image: Block, table: View) -> Block:
    level, fraction = split_level(plane(image))
    low = table[0] + level
    return spread(lerp(tl.load(low), tl.load(low + 1), fraction) / 255)


@triton.jit
def clamp(x: Block, low: Block = None, high: Block = None) -> Block:
    if low is not None:
        x = tl.maximum(x, low, _KEEP_NAN)
    if high is not None:
        x = tl.minimum(x, high, _KEEP_NAN)
    return x


@triton.jit
def clamp_keeping_gradient(x: Block, low: Block = 0.0, high: Block = 1.0) -> Block:
    return clamp(x, low, high)


@triton.jit
def clamp_result(x: Block) -> Block:
    return clamp(x, 0.0, 1.0)


@triton.jit
def add_eps(x: Block, guard: Block) -> Block:
    return x + guard


@triton.jit
def epsilon(x: Block) -> Block:
    return 2.0**-23


@triton.jit
def exp(x: Block, rate: Block = 1.0) -> Block:
    return tl.exp2(x * (rate * 1.4426950408889634))


@triton.jit
def positive_power(x: Block, exponent: Block) -> Block:
    return tl.exp2(tl.log2(x) * exponent)


@triton.jit
def atan(x: Block) -> Block:
    """Each step adds the tangent of what the angle lacks, which cubes the error of 0.07."""
    angle = 1.5707963 * x / (1 + tl.abs(x))
    for _ in tl.static_range(2):
        sine, cosine = tl.sin(angle), tl.cos(angle)
        angle += (x * cosine - sine) / (cosine + x * sine)
    return angle


@triton.jit
def atan2(y: Block, x: Block) -> Block:
    is_steep = tl.abs(y) > tl.abs(x)
    angle = atan(tl.where(is_steep, x / y, y / x))
    quarter = tl.where(y < 0, -1.5707963267948966, 1.5707963267948966)
    return tl.where(is_steep, quarter - angle, tl.where(x < 0, angle + 2 * quarter, angle))


@triton.jit
def addcmul(x: Block, a: Block, b: Block, value: Block = 1.0) -> Block:
    return x + value * a * b


@triton.jit
def add(x: Block, other: Block, alpha: Block) -> Block:
    return x + alpha * other


@triton.jit
def lerp(start: Block, end: Block, weight: Block) -> Block:
    """Exact at both ends, as PyTorch's is."""
    step = end - start
    return tl.where(weight < 0.5, start + weight * step, end - step * (1 - weight))


@triton.jit
def maximum(a: Block, b: Block) -> Block:
    return tl.maximum(a, b, _KEEP_NAN)


@triton.jit
def minimum(a: Block, b: Block) -> Block:
    return tl.minimum(a, b, _KEEP_NAN)


@triton.jit
def relu(x: Block) -> Block:
    return tl.maximum(x, 0.0, _KEEP_NAN)


@triton.jit
def sign(x: Block) -> Block:
    return tl.where(x > 0, 1.0, tl.where(x < 0, -1.0, x))


@triton.jit
def sigmoid(x: Block) -> Block:
    return 1 / (1 + tl.exp(-x))


@triton.jit
def square(x: Block) -> Block:
    return x * x


@triton.jit
def reciprocal(x: Block) -> Block:
    return 1 / x


@triton.jit
def where(condition: Block, a: Block, b: Block) -> Block:
    return tl.where(condition, a, b)


@triton.jit
def abs(x: Block) -> Block:
    return tl.abs(x)


@triton.jit
def floor(x: Block) -> Block:
    return tl.floor(x)


@triton.jit
def log(x: Block) -> Block:
    return tl.log(x)


@triton.jit
def sqrt(x: Block) -> Block:
    return tl.sqrt(x)


@triton.jit
def rsqrt(x: Block) -> Block:
    return tl.rsqrt(x)


@triton.jit
def detach(x: Block) -> Block:
    return x


@triton.jit
def cos(x: Block) -> Block:
    return tl.cos(x)


@triton.jit
def sin(x: Block) -> Block:
    return tl.sin(x)


_FUNCTIONS = {name: x for name, x in globals().items() if isinstance(x, type(sin))}
WORDS = {name: x for name, x in _FUNCTIONS.items() if x.fn.__module__ == __name__}
