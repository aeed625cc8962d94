"""The primal-dual iterates and search directions of a batch of blocks, in the notation of `standard_form`.

Every array has a row per block, and none is changed once it is part of an iterate.
"""

from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.nonlinear.standard_form import StandardForm


class Point(NamedTuple):
    """The primal variables, and the model's functions there."""

    v: Floats
    d: Floats  # the distances from the bounds; one where a bound has no barrier term
    f: Floats  # the objective, scaled
    g: Floats  # the model's rows, scaled


class Iterate(NamedTuple):
    """A point with its multipliers, and the way in which each bound is enforced."""

    point: Point
    y: Floats  # the multipliers of the constraints
    z: Floats  # the multipliers of the bounds
    has_barrier: Floats  # one where a bound has a barrier term, and otherwise zero
    active: Flags  # the bounds at which v is fixed

    @classmethod
    def zeros(cls, form: StandardForm, count: int) -> "Iterate":
        """Return the iterate of `count` blocks that have not been given a start."""
        per_bound = np.zeros((count, len(form.bound_signs)))
        point = Point(
            v=np.zeros((count, form.n)), d=per_bound, f=np.zeros(count), g=np.zeros((count, form.model.m))
        )
        return cls(point, np.zeros((count, form.m)), per_bound, per_bound, per_bound > 0)

    def part(self, which: Ints) -> "Iterate":
        """Return the iterate of some of the blocks."""
        return _from_arrays([array[which] for array in _arrays(self)])

    def replaced(self, replacements: list[tuple[Ints, "Iterate"]]) -> "Iterate":
        """Return a copy in which each listed set of blocks has the iterate that is listed with it."""
        arrays = [array.copy() for array in _arrays(self)]
        for which, part in replacements:
            for array, new_rows in zip(arrays, _arrays(part), strict=True):
                array[which] = new_rows
        return _from_arrays(arrays)


def _arrays(iterate: Iterate) -> list[Any]:
    return [*iterate.point, iterate.y, iterate.z, iterate.has_barrier, iterate.active]


def _from_arrays(arrays: list[Any]) -> Iterate:
    v, d, f, g, y, z, has_barrier, active = arrays
    return Iterate(Point(v, d, f, g), y, z, has_barrier, active)


class Direction(NamedTuple):
    """A step (Δv, Δd, Δy, Δz), and the longest step lengths that keep each block's d and z positive."""

    v: Floats
    d: Floats
    y: Floats
    z: Floats
    longest: Floats
    longest_dual: Floats


NO_ROWS = np.empty((0, 0))
NO_DIRECTION = Direction(v=NO_ROWS, d=NO_ROWS, y=NO_ROWS, z=NO_ROWS, longest=NO_ROWS, longest_dual=NO_ROWS)
