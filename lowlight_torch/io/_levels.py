"""Which value is white: bringing samples to the full range of their type, and never by a guess."""

import numpy as np

from lowlight_torch.io._samples import convert, full_scale, is_overshoot
from lowlight_torch.io._types import Decoded, Refusal

_SENSOR_WHITES = (1023, 4095, 16383)


def to_full_range(decoded: Decoded, white_level: float | None) -> tuple[np.ndarray, list[str]]:
    """`(H, W, channels)` samples, and a note if `white_level` has clipped some."""
    samples = np.atleast_3d(decoded.samples)
    is_float, top = samples.dtype.kind == "f", full_scale(samples.dtype)
    stored_top, channels = decoded.scaled_from or top, 1 if samples.shape[2] < 3 else 3
    if is_float and is_overshoot(samples.min(), samples.max()):
        return samples.clip(0, 1), []
    if white_level and (is_float or white_level <= stored_top):
        white = white_level * top / stored_top
    else:
        white = decoded.stated_white or top
    colours, alpha = samples[..., :channels], samples[..., channels:]
    is_unstated = top == 65535 and not (white_level or decoded.states_depth)
    if is_unstated and (peak := int(colours.max())) in _SENSOR_WHITES:
        raise Refusal(
            f"its 16-bit values peak at exactly {peak}, so it seems to have {peak.bit_length()} "
            f"bits; give white_level (--white-level) {peak}, or 65535 if it is a dark photo"
        )
    if white == top and not is_float:
        return samples, []

    low, high = float(colours.min()), float(colours.max())
    if is_float and not (is_overshoot(low / white, high / white) and np.isfinite(alpha).all()):
        remedy = "scale them, or give the value of white as white_level (--white-level)"
        raise Refusal(
            f"its float values span {low:g} to {high:g}, outside [0, {white:g}]; {remedy}"
        )
    notes = []
    if not is_float and high > white + 0.5:
        peak = round(high * stored_top / top)
        notes.append(f"its values reach {peak}; those above the white level are clipped")
    # Alpha may share the colours' range, or fill the type as usual.
    is_narrow = alpha.size > 0 and is_float < alpha.max() <= white
    alpha = convert(alpha, samples.dtype, white=white if is_narrow else top)
    samples = np.concatenate([convert(colours, samples.dtype, white=white), alpha], axis=2)
    return (samples.clip(0, 1) if is_float else samples), notes


def suspected_white(pixels: np.ndarray) -> int | None:
    """The white that 16-bit pixels may really have. They may as well be a dark photo's."""
    peak = pixels.max() if pixels.dtype == np.uint16 else 0
    white = next((white for white in _SENSOR_WHITES if 0 < peak <= white), None)
    # Many a dark photo stays below a quarter, so 14 bits are suspected only near their very top.
    if not white or _SENSOR_WHITES[1] < peak < 0.97 * white:
        return None
    is_widened = not (pixels % 16).any() or not (pixels % 257).any()
    return None if is_widened and pixels.min() < peak else white
