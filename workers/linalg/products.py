"""Sums over sparse patterns, for a batch with a row per block."""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.core.compiled import kernel


@kernel
def scatter(out: Floats, targets: Ints, values: Floats) -> None:
    """out[:, targets] += values, where repeated targets add up."""
    for block in range(len(out)):
        for entry in range(len(targets)):
            out[block, targets[entry]] += values[block, entry]


@kernel
def add_product(out: Floats, targets: Ints, values: Floats, x: Floats, sources: Ints) -> None:
    """out[:, targets] += values * x[:, sources], where repeated targets add up."""
    for block in range(len(out)):
        for entry in range(len(targets)):
            out[block, targets[entry]] += values[block, entry] * x[block, sources[entry]]


def marked(width: int, targets: Ints, flags: Flags) -> Flags:
    """Which of `width` columns are the target of a flag that is set."""
    counts = np.zeros((len(flags), width))
    scatter(counts, targets, flags.astype(float))
    return counts > 0
