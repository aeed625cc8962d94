"""The bundle problem, which is the master problem written in terms of a step u from the centre.

    minimise    gradient'u + ½u'Hu + Σ_g θ_g
    subject to  θ_g ≥ 0,
                θ_g ≥ slopes[k]'u − errors[k]   for each cut k of group g,
                rows u + row_slacks ≥ 0,        with equality where marked.

Each group's highest cut at the centre is part of the gradient. θ_g is the amount by which the group's other
cuts rise above that one.
"""

from collections.abc import Callable
from dataclasses import dataclass

from scenarist.problems.core.arrays import Flags, Floats, Ints

FEASIBILITY_TOLERANCE = 2e-10  # the violation of a row that a solution may have
# Says whether an objective value and its duality gap are good enough.
AccuracyTest = Callable[[float, float], bool]


@dataclass(frozen=True)
class Bundle:
    """The data of a bundle problem."""

    gradient: Floats
    hessian: Floats
    slopes: Floats  # of each cut, less that of its group's highest
    errors: Floats  # the linearisation errors: how far each cut lies below its group's highest at the centre
    group_of: Ints  # each cut's group, in increasing order and with no number missing
    rows: Floats
    row_slacks: Floats  # at the centre
    is_equality: Flags

    @property
    def groups(self) -> int:
        """The number of groups, and so of variables θ."""
        return int(self.group_of[-1]) + 1 if len(self.group_of) else 0


@dataclass(frozen=True)
class BundleSolution:
    """The step that solves a bundle problem, and its multipliers."""

    u: Floats
    cut_multipliers: Floats  # those of one group add up to at most one
    row_multipliers: Floats
