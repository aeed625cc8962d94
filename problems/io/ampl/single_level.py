"""Builds a nonlinear program, perhaps with complementarity constraints (an MPCC), from a parsed .nl file."""

import math
from pathlib import Path

import casadi
import numpy as np

from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.io.ampl.names import NlNames
from scenarist.problems.io.ampl.nl_file import Complementarity, NlFile
from scenarist.problems.io.formats import stub_of
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.problem import MPCC

_LOWER_SIDE, _UPPER_SIDE = 1.0, -1.0  # the signs by which `Pairs` says which bound is meant
_NONNEGATIVE = (0.0, math.inf)
_NONPOSITIVE = (-math.inf, 0.0)


def build_single_level(file: NlFile, path: Path, names: NlNames, objno: int | None) -> MPCC:
    """Return the problem with objective number `objno`, counted from 1. With 0 it has no objective."""
    index = _objective_index(file, path, objno)
    if index is None:
        maximize = False
        objective = casadi.SX(0)
    else:
        maximize = file.maximize[index]
        objective = file.objectives.as_vector(file.x)[index]
    model = _build_model(file, -objective if maximize else objective, path, names)
    problem = MPCC.__new__(MPCC)
    problem.set_model(model, stub_of(path).name, names.variables, names.constraints, maximize)
    return problem


def _objective_index(file: NlFile, path: Path, objno: int | None) -> int | None:
    """Return the index of the objective to use, from 0, or None if there is to be none."""
    count = file.objectives.count
    if objno is None:
        if count > 1:
            warn(f"{path}: has {count} objectives; the first is used")
        objno = 1
    if not 0 <= objno <= max(count, 1):
        raise InputError(f"objno: expected 0 to {count}, the number of objectives, got {objno}")
    if objno == 0 or count == 0:
        return None
    return objno - 1


def _build_model(file: NlFile, objective: Expression, path: Path, names: NlNames) -> NonlinearModel:
    """Return the model that minimises `objective`, with each complementarity in one-sided pairs.

    A constraint F that is complementary to x becomes, by the bounds of x that it uses:
    - neither:  F = 0
    - x ≥ l:    0 ≤ F ⊥ x − l ≥ 0
    - x ≤ u:    0 ≥ F ⊥ u − x ≥ 0
    - both:     0 ≤ F + q ⊥ x − l ≥ 0 and 0 ≤ q ⊥ u − x ≥ 0, with a new variable q
    """
    constraints = file.constraints.as_vector(file.x)
    complementarities = _active_complementarities(file, path, names)
    two_sided_rows = [row for row, pair in complementarities.items() if pair.uses_lower and pair.uses_upper]
    q = casadi.SX.sym("q", len(two_sided_rows))
    n = file.n + len(two_sided_rows)

    # The model numbers its variables from 0, and its constraints from n.
    pairs = []
    constraint_bounds = list(file.constraint_bounds)
    for row, (variable, uses_lower, uses_upper) in complementarities.items():
        if uses_lower:
            constraint_bounds[row] = _NONNEGATIVE
            pairs.append((variable, _LOWER_SIDE, n + row, _LOWER_SIDE))
        elif uses_upper:
            constraint_bounds[row] = _NONPOSITIVE
            pairs.append((variable, _UPPER_SIDE, n + row, _UPPER_SIDE))
        else:
            constraint_bounds[row] = (0.0, 0.0)
    if two_sided_rows:
        constraints[two_sided_rows] += q
    for q_index, row in enumerate(two_sided_rows, file.n):
        pairs.append((complementarities[row].variable, _UPPER_SIDE, q_index, _LOWER_SIDE))

    q_bounds = [_NONNEGATIVE] * len(two_sided_rows)
    lower, upper = np.array(file.variable_bounds + q_bounds + constraint_bounds).T.copy()
    start = np.append(file.starting_point(), np.zeros(len(two_sided_rows)))
    no_random_data = casadi.SX(0, 1)
    values = values_function(casadi.vertcat(file.x, q), no_random_data, objective, constraints)
    return NonlinearModel(values, lower, upper, Pairs.of(pairs), start)


def _active_complementarities(file: NlFile, path: Path, names: NlNames) -> dict[int, Complementarity]:
    """Return, by row, the complementarities that restrict their constraint.

    One with a fixed variable does not. It is an error for one to use a bound that its variable lacks.
    """
    if file.crossed_bounds:  # there is nothing to solve, and a pair may lack its bounds
        return {}
    active = {}
    for row, pair in file.complementarities.items():
        lower, upper = file.variable_bounds[pair.variable]
        if lower == upper:
            continue
        if (pair.uses_lower and math.isinf(lower)) or (pair.uses_upper and math.isinf(upper)):
            raise InputError(
                f"{path}: {names.constraints[row]} is paired with a bound that "
                f"{names.variables[pair.variable]} lacks"
            )
        active[row] = pair
    return active
