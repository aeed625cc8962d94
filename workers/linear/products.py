"""Sums over sparse patterns, for a batch with a row per block."""

from scenarist.problems.arrays import Floats, Ints
from scenarist.workers.compiled import kernel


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
