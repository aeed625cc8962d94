"""Scatter-adds and sparse products for a batch, whose arrays have one row for each block of the batch."""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.core.compiled import kernel


@kernel
def scatter(out: Floats, targets: Ints, values: Floats) -> None:
    """Do out[:, targets] += values, such that repeated targets add up."""
    for block in range(len(out)):
        for entry in range(len(targets)):
            out[block, targets[entry]] += values[block, entry]


@kernel
def add_product(out: Floats, targets: Ints, values: Floats, x: Floats, sources: Ints) -> None:
    """Add to each row of `out` the product of a sparse matrix with that row of x.

    The matrices have their `values` in the rows `targets` and the columns `sources`. So this does
    out[:, targets] += values * x[:, sources], such that repeated targets add up.
    """
    for block in range(len(out)):
        for entry in range(len(targets)):
            out[block, targets[entry]] += values[block, entry] * x[block, sources[entry]]


def scatter_any(width: int, targets: Ints, flags: Flags) -> Flags:
    """Return, for each row of flags, which of `width` columns are the target of some flag that is set."""
    counts = np.zeros((len(flags), width))
    scatter(counts, targets, flags.astype(float))
    return counts > 0
