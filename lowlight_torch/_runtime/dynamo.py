"""What is marked for Dynamo. Marking imports it, which takes seconds, so Dynamo imports this."""

from pkgutil import resolve_name
from typing import Any

import torch


@torch.compiler.assume_constant_result
def is_exporting() -> bool:
    """Dynamo runs this for real. Reading it, that of torch 2.9 would always answer True."""
    return torch.compiler.is_exporting()


@torch.compiler.allow_in_graph
def call_unread(name: str, *arguments: Any) -> Any:
    """The compiler traces the named function as ordinary Python, and reads no bytecode."""
    return resolve_name(name)(*arguments)
