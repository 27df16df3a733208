"""Programs that share a plane, and wait for each other between steps.

That is safe only while all of them are on the card at once, so in a cooperative launch. A group is
the programs along the grid's first axis. Triton's interpreter runs one program at a time, so there
a group has one member.
"""

import triton
import triton.language as tl
from triton.language import constexpr

from lowlight_torch._kernels.tiles import Block, Blocks

MOST_MEMBERS, _GAVE_UP = constexpr(256), constexpr(1 << 30)


@triton.jit
def meet(counter: Block, met: Block, is_shared: Block) -> Block:
    """Wait for the group, if more than its first member had work. `met` counts the arrivals."""
    tl.debug_barrier()
    members = tl.num_programs(0)
    if is_shared & (members > 1):
        met += members
        seen, tries = tl.atomic_add(counter, 1, sem="acq_rel") + 1, 0
        while (seen < met) & (tries < 1_000_000):
            seen, tries = tl.atomic_add(counter, 0, sem="acquire"), tries + 1
        if seen < met:  # A fault must not hang the card: open every later barrier, and give NaN.
            tl.atomic_or(counter, _GAVE_UP)
        tl.debug_barrier()
    return met


@triton.jit
def group_sum(value: Block, sums: Block, counter: Block, met: Block) -> Blocks:
    """The sum of the members' values. All add in one order, so every run has the same bits."""
    members = tl.num_programs(0)
    if members > 1:
        slots, member = sums + met // members % 2 * MOST_MEMBERS, tl.arange(0, MOST_MEMBERS)
        tl.store(slots + tl.program_id(0), value)
        met = meet(counter, met, members > 1)
        value = tl.sum(tl.load(slots + member, member < members, 0.0))
        value = tl.where(tl.load(counter, volatile=True) < _GAVE_UP, value, float("nan"))
    tl.debug_barrier()
    return value, met
