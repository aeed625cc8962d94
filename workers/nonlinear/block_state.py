"""The state that a batch of blocks carries from one iteration to the next.

All else can be recomputed from it, so it is what checkpoints hold, and what moves between workers.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats
from scenarist.workers.nonlinear.blocks import PREVIOUS, Blocks
from scenarist.workers.nonlinear.iterate import Iterate


class BlockState(NamedTuple):
    """The attributes of `Blocks` and of their solvers that outlast an iteration."""

    iterate: Iterate
    saved: dict[str, Iterate]
    direct_shifts: Floats  # the last shift that each block's Hessian needed in a factorisation
    iterative_shifts: Floats | None  # likewise in conjugate gradients
    pivoting_level: int
    release_counts: NDArray[np.int8] | None
    affine_step: Floats | None


def state_of(blocks: Blocks) -> BlockState:
    """Return the blocks' state, which later iterations will not change."""
    return BlockState(
        iterate=blocks.iterate,
        saved={name: iterate for name, iterate in blocks.saved.items() if name != PREVIOUS},
        direct_shifts=blocks.direct_solver.last_shifts,
        iterative_shifts=blocks.iterative_solver.last_shifts if blocks.iterative_solver else None,
        pivoting_level=blocks.direct_solver.pivoting_level,
        release_counts=None if blocks.release_counts is None else blocks.release_counts.copy(),
        affine_step=blocks.affine_step,
    )


def restore_state(blocks: Blocks, state: BlockState) -> None:
    """Give newly made blocks a saved state."""
    blocks.iterate = state.iterate
    blocks.saved = state.saved | {PREVIOUS: state.iterate}
    blocks.direct_solver.last_shifts = state.direct_shifts
    if blocks.iterative_solver and state.iterative_shifts is not None:
        blocks.iterative_solver.last_shifts = state.iterative_shifts
    if state.pivoting_level:
        blocks.direct_solver.ldl.pivot_threshold_level = state.pivoting_level
    blocks.release_counts = None if state.release_counts is None else state.release_counts.copy()
    blocks.affine_step = state.affine_step
