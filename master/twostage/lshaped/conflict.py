"""Finds a conflict in an infeasible program: a small set of bounds that cannot hold together.

The support of a basic Farkas ray is an irreducible infeasible subsystem (Gleeson and Ryan, 1990).
"""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.program import Program
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.continuous import least_violation
from scenarist.workers.solvers.general import solve_program

MAX_FILTERED_ROWS = 100  # of an integer program, since each costs a solve


class BoundInConflict(NamedTuple):
    """The lower or the upper bound of a row or of a variable."""

    of_row: bool
    number: int  # of the row or the variable
    is_upper: bool


def find_conflict(program: Program, deadline: float) -> list[BoundInConflict]:
    """Return a small set of bounds that cannot hold together, or none if no such set is found in time."""
    for of_row, crossed in (
        (False, program.lower > program.upper),
        (True, program.row_lower > program.row_upper),
    ):
        if crossed.any():
            number = int(np.argmax(crossed))
            return [BoundInConflict(of_row, number, is_upper) for is_upper in (True, False)]

    violation, ray = least_violation(program, deadline)
    if not violation > tolerances.CUT_DEPTH:  # it is NaN if unknown
        return _integer_conflict(program, deadline) if program.integer.any() else []
    ray = np.where(np.abs(ray) > tolerances.RAY_SHARE * np.abs(ray).max(), ray, 0.0)
    reduced_costs = -ray @ program.matrix
    term_sizes = np.abs(ray) @ abs(program.matrix)
    rows = np.flatnonzero(ray).tolist()
    variables = np.flatnonzero(np.abs(reduced_costs) > tolerances.RAY_SHARE * term_sizes).tolist()
    conflict = [BoundInConflict(of_row=True, number=i, is_upper=bool(ray[i] < 0)) for i in rows]
    for j in variables:
        conflict.append(BoundInConflict(of_row=False, number=j, is_upper=bool(reduced_costs[j] < 0)))
    return conflict


def _integer_conflict(program: Program, deadline: float) -> list[BoundInConflict]:
    """Return the conflict of a program that is infeasible only because of its integer variables.

    A deletion filter (Chinneck, 1997) drops each row in turn if the rest still have no integer point.
    """
    if program.m > MAX_FILTERED_ROWS:
        return []
    program = replace(program, cost=np.zeros(program.n), hessian=sparse.csc_array(program.hessian.shape))
    needed = np.ones(program.m, bool)
    for i in range(program.m):
        if time.monotonic() > deadline:
            return []
        needed[i] = False
        row_lower = np.where(needed, program.row_lower, -np.inf)
        row_upper = np.where(needed, program.row_upper, np.inf)
        relaxed = replace(program, row_lower=row_lower, row_upper=row_upper)
        needed[i] = solve_program(relaxed, deadline, gap=1.0).outcome != "infeasible"

    conflict = []
    for i in np.flatnonzero(needed).tolist():
        conflict += _both_bounds(of_row=True, number=i)
    without_whole_value = np.flatnonzero(program.integer & (np.ceil(program.lower) > program.upper))
    if len(without_whole_value):
        conflict += _both_bounds(of_row=False, number=int(without_whole_value[0]))
    return conflict


def _both_bounds(of_row: bool, number: int) -> list[BoundInConflict]:
    return [BoundInConflict(of_row, number, is_upper) for is_upper in (False, True)]
