"""Working on clips, `(N, T, C, H, W)`, without making the host wait for their device."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

SKIPPED = -1


def enhance_clips(module: nn.Module, clips: Tensor, **per_clip: Tensor) -> Tensor:
    """Run `module` on every frame. A clip's frames all get the median of their estimates."""
    count, length = clips.shape[:2]
    frames = clips.flatten(0, 1)
    estimate = getattr(module, "estimate", None)
    if estimate is not None and length > 1:
        # Not `median`, which raises in deterministic mode on CUDA.
        for name, values in estimate(frames).items():
            per_clip[name] = values.reshape(count, length).sort(1).values[:, length // 2]
    settings = {name: values.repeat_interleave(length) for name, values in per_clip.items()}
    return module(frames, **settings).unflatten(0, (count, length))


def by_group(
    clips: Tensor, groups: Tensor, apply: Callable[[int, Tensor, Tensor], Tensor]
) -> Tensor:
    """Call `apply(group, its clips, their rows)` once a group; skipped clips stay as they are.

    `groups` and the rows are on the CPU, so that the sizes are known without asking the device.
    """
    if len(groups) != len(clips):
        raise ValueError(
            f"expected one draw for each of {len(clips)} images, got {len(groups)}; "
            "replay parameters on a batch of the size that they were drawn for"
        )
    groups, order = groups.sort(stable=True)
    labels, sizes = (x.tolist() for x in groups.unique_consecutive(return_counts=True))
    if clips.numel() == 0 or labels == [SKIPPED]:
        return clips
    if len(labels) == 1:
        return apply(labels[0], clips, order)
    parts = []
    for label, rows in zip(labels, order.split(sizes), strict=True):
        part = _take(clips, rows)
        parts.append(part if label == SKIPPED else apply(label, part, rows))
    return _take(torch.cat(parts), order.argsort())


def draws_for(clips: Tensor, draws: Tensor, rows: Tensor) -> Tensor:
    """These rows of `draws`, on the device of `clips`."""
    return _send(_take(draws, rows), clips.device)


def _take(values: Tensor, rows: Tensor) -> Tensor:
    if values.dtype == torch.uint16:
        # Indexing has no uint16 kernel on CUDA, nor on the CPU in torch 2.9. It only moves bits.
        return _take(values.view(torch.int16), rows).view(torch.uint16)
    return values[_send(rows, values.device)]


def _send(values: Tensor, device: torch.device) -> Tensor:
    # A blocking copy waits for all the work that is queued on the device. The other kind is unsafe
    # towards the CPU, which could read too early, and on MPS, which could read a freed source.
    return values.to(device, non_blocking=values.is_cpu and device.type not in ("cpu", "mps"))
