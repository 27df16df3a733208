"""Random numbers from torch's own generators, or from one that the caller gives."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor


def check_generator(generator: object) -> None:
    if generator is not None and not isinstance(generator, Generator):
        raise TypeError(
            f"generator must be a torch.Generator or None, got {generator!r}; "
            "make one with torch.Generator().manual_seed(seed)"
        )


def uniform(
    low: float,
    high: float,
    shape: Sequence[int],
    generator: Generator | None,
    device: torch.device | str = "cpu",
) -> Tensor:
    # Given the `generator` keyword, `torch.rand` and `torch.randn` compile at fixed sizes only.
    shares = torch.empty(shape, dtype=torch.float32, device=device)
    return low + (high - low) * shares.uniform_(generator=on_device(generator, device))


def uniform_rows(
    ranges: Sequence[Sequence[float]], count: int, generator: Generator | None
) -> Tensor:
    """What `uniform` would give for each range in turn, in one call."""
    ends = torch.tensor(
        [(low, high - low) for low, high in ranges], dtype=torch.float32, device="cpu"
    )
    shares = torch.empty(len(ranges), count, dtype=torch.float32, device="cpu")
    return ends[:, :1] + ends[:, 1:] * shares.uniform_(generator=on_device(generator, "cpu"))


def log_uniform(
    low: float, high: float, shape: Sequence[int], generator: Generator | None
) -> Tensor:
    return uniform(math.log(low), math.log(high), shape, generator).exp()


def normal_like(x: Tensor, generator: Generator | None) -> Tensor:
    return x.new_empty(x.shape).normal_(generator=on_device(generator, x.device))


def on_device(generator: Generator | None, device: torch.device | str) -> Generator | None:
    """`generator`, or if it belongs to another kind of device, a new one that it seeds."""
    if generator is None or generator.device.type == torch.device(device).type:
        return generator
    seed = torch.randint(2**62, (), generator=generator, device=generator.device)
    return Generator(device).manual_seed(int(seed))
