"""AutoEnhance's quality figures: `LOWLIGHT_DATA=photos python -m benchmarks.auto_enhance`.

The folder holds `lol-eval/low`, `lol-eval/high`, `imagenet`, `dicm`, `lime` and `mef`. Results are
rounded to 8 bits, and none is matched in brightness to its reference.
"""

import math
from pathlib import Path
from statistics import mean, median

import lowlight_torch as ll
from benchmarks._common import data_folder, photos

DAYLIGHT_LUMA = 0.4
SHADOW_LEVEL = 0.2 * 255


def fidelity(folder: Path, **settings: float) -> str:
    """Mean PSNR and SSIM to the long exposures."""
    psnr, ssim = [], []
    for dark, reference in zip(photos(folder / "low"), photos(folder / "high"), strict=True):
        result = ll.functional.auto_enhance(dark, **settings)
        psnr.append(ll.metrics.psnr(result, reference).item())
        ssim.append(ll.metrics.ssim(result, reference).item())
    return f"{mean(psnr):.2f} dB / {mean(ssim):.3f}"


def daylight_change(folder: Path) -> str:
    """How far well-exposed photos end from what they were."""
    psnr = [
        ll.metrics.psnr(ll.functional.auto_enhance(photo), photo).item()
        for photo in photos(folder)
        if ll.ops.luma(photo / 255).mean() >= DAYLIGHT_LUMA
    ]
    shares = [f"{mean(value == math.inf for value in psnr):.0%} unchanged"]
    shares += [f"{mean(value >= bar for value in psnr):.0%} over {bar} dB" for bar in (40, 30)]
    return f"median {median(psnr):.1f} dB of {len(psnr)} photos; {', '.join(shares)}"


def shadows_and_highlights(folder: Path) -> str:
    """Means over the photos, all on the channel maximum. A gain is a ratio of two means."""
    order, gain, clipped = [], [], []
    for photo in photos(folder):
        result = ll.functional.auto_enhance(photo)
        before, after = photo.amax(-3).float(), result.amax(-3).float()
        order.append(ll.metrics.lightness_order_error(result, photo).item())
        clipped.append(((after == 255) & (before < 255)).float().mean().item())
        shadow = before < SHADOW_LEVEL
        if before[shadow].any():
            gain.append((after[shadow].mean() / before[shadow].mean()).item())
    return f"{mean(order):.0f} / {mean(gain):.2f}x / {mean(clipped):.3%}"


def main() -> None:
    data = data_folder()
    print("| photos | measure | result |\n|---|---|---|")
    print(f"| `lol-eval` | PSNR / SSIM | {fidelity(data / 'lol-eval')} |")
    print(f"| `lol-eval` | the same with `denoise=0` | {fidelity(data / 'lol-eval', denoise=0)} |")
    print(f"| `imagenet`, daylight | PSNR to the input | {daylight_change(data / 'imagenet')} |")
    for name in ("dicm", "lime", "mef"):
        figures = shadows_and_highlights(data / name)
        print(f"| `{name}` | lightness order error / shadow gain / newly clipped | {figures} |")


if __name__ == "__main__":
    main()
