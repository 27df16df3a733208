"""Copying batches to a device and results back."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# Returns once a result's values have arrived.
Wait = Callable[[], None]


class Transfers:
    """Plain copies, each of which is over when its call returns."""

    def __init__(self, device: torch.device) -> None:
        self._device = device

    def upload(self, arrays: Sequence[np.ndarray]) -> Tensor:
        """Copy the pixels as they lie in memory, and leave it to the device to lay them out."""
        strides = np.array(arrays[0].strides)
        order, flips = np.argsort(-abs(strides), kind="stable"), np.flatnonzero(strides < 0)
        batch = self._stacked([np.flip(array, (*flips,)).transpose(order) for array in arrays])
        batch = batch.permute(0, *(np.argsort(order) + 1).tolist())
        if len(flips):  # PyTorch cannot flip uint16
            signed = batch.view(torch.int16) if batch.dtype == torch.uint16 else batch
            batch = signed.flip((flips + 1).tolist()).view(batch.dtype)
        return batch.contiguous()

    def _stacked(self, arrays: Sequence[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(arrays)).to(self._device)

    def download(self, result: Tensor) -> tuple[np.ndarray, Wait]:
        return result.cpu().numpy(), lambda: None


class CudaTransfers(Transfers):
    """Copies through pinned memory, on streams of their own, while other batches are computed."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._uploads, self._downloads = torch.cuda.Stream(device), torch.cuda.Stream(device)

    def _stacked(self, arrays: Sequence[np.ndarray]) -> Tensor:
        dtype = torch.from_numpy(np.empty(0, arrays[0].dtype)).dtype
        pinned = torch.empty(len(arrays), *arrays[0].shape, dtype=dtype, pin_memory=True)
        np.stack(arrays, out=pinned.numpy())
        with torch.cuda.stream(self._uploads):
            batch = pinned.to(self._device, non_blocking=True)
        computing = torch.cuda.current_stream(self._device)
        computing.wait_stream(self._uploads)
        batch.record_stream(computing)  # Or the next upload might be given its memory too soon.
        return batch

    def download(self, result: Tensor) -> tuple[np.ndarray, Wait]:
        pinned = torch.empty_like(result, device="cpu", pin_memory=True)
        self._downloads.wait_stream(torch.cuda.current_stream(self._device))
        with torch.cuda.stream(self._downloads):
            pinned.copy_(result, non_blocking=True)
        result.record_stream(self._downloads)
        return pinned.numpy(), self._downloads.record_event().synchronize


def transfers_for(device: torch.device) -> Transfers:
    return (CudaTransfers if device.type == "cuda" else Transfers)(device)
