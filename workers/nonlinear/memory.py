"""What a batch of blocks carries from one iteration to the next. All else is found again from it."""

from typing import Any, NamedTuple

from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.blocks import PREVIOUS, Blocks, Iterate


class BlockMemory(NamedTuple):
    iterate: Iterate
    saved: dict[str, Iterate]
    shifts: Floats  # the last that each block's Hessian needed ...
    krylov_shifts: Floats | None  # ... and likewise in conjugate gradients
    care: int  # in pivoting
    releases: Any
    approach: Floats | None


def memory_of(blocks: Blocks) -> BlockMemory:
    direct = blocks.direct
    return BlockMemory(
        blocks.iterate,
        {name: own for name, own in blocks.saved.items() if name != PREVIOUS},
        direct.last,
        blocks.krylov.last if blocks.krylov else None,
        direct.ldl.care if "ldl" in vars(direct) else 0,
        None if blocks.releases is None else blocks.releases.copy(),
        blocks.approach,
    )


def remember(blocks: Blocks, memory: BlockMemory) -> None:
    blocks.iterate, blocks.saved = memory.iterate, memory.saved | {PREVIOUS: memory.iterate}
    blocks.direct.last, blocks.approach = memory.shifts, memory.approach
    blocks.releases = None if memory.releases is None else memory.releases.copy()
    if blocks.krylov and memory.krylov_shifts is not None:
        blocks.krylov.last = memory.krylov_shifts
    if memory.care:
        blocks.direct.ldl.care = memory.care
