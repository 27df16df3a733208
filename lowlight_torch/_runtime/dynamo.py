"""What is marked for Dynamo. Marking imports it, which takes seconds, so Dynamo imports this."""

import torch


@torch.compiler.assume_constant_result
def is_exporting() -> bool:
    """Dynamo runs this for real. Reading it, that of torch 2.9 would always answer True."""
    return torch.compiler.is_exporting()
