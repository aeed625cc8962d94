"""Builds a bilevel program from a parsed .nl file with the suffix `level`.

The suffix is 1 on the leader's variables and constraints, and 2 on the follower's. What has no level, or
level 0, is the leader's. The first objective is the leader's, and the second the follower's.
"""

import math
from pathlib import Path

import casadi
import numpy as np

from scenarist.problems.bilevel.model import NO_SCENARIOS, BilevelModel, Level
from scenarist.problems.bilevel.players import checked_follower
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import Flags, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.ampl.names import NlNames
from scenarist.problems.io.ampl.nl_file import SUFFIX_ON_CONSTRAINTS, SUFFIX_ON_VARIABLES, NlFile
from scenarist.problems.io.formats import stub_of
from scenarist.problems.nonlinear.model import Expression

_SUFFIX = "level"
_NO_LEVEL, _LEADER_LEVEL, _FOLLOWER_LEVEL = 0, 1, 2
_LEADER_OBJECTIVE, _FOLLOWER_OBJECTIVE = 0, 1


def has_levels(file: NlFile) -> bool:
    """Return whether a file has the suffix `level`, which makes it a bilevel program."""
    return any(name == _SUFFIX for name, _ in file.suffixes)


def file_indices_of_variables(file: NlFile, path: Path) -> Ints:
    """Return the file's index of each variable of the problem: first the leader's, then the follower's."""
    names = [f"variable {j}" for j in range(file.n)]
    return np.argsort(_is_followers(file, SUFFIX_ON_VARIABLES, names, path), kind="stable")


def build_bilevel(file: NlFile, path: Path, names: NlNames) -> Bilevel:
    """Return the bilevel program that a file describes."""
    _check_form(file, path, names)
    objectives = file.objectives.as_vector(file.x)
    constraints = file.constraints.as_vector(file.x)
    variable_is_followers = _is_followers(file, SUFFIX_ON_VARIABLES, names.variables, path)
    constraint_is_followers = _is_followers(file, SUFFIX_ON_CONSTRAINTS, names.constraints, path)

    order = file_indices_of_variables(file, path)
    leader_size = int((~variable_is_followers).sum())
    variables = casadi.vertcat(*(file.x[j] for j in order.tolist()))
    no_random_data = casadi.SX.sym("xi", 0)

    def build_level(objective_index: int, columns: Ints, has_constraint: Flags) -> tuple[Level, list[int]]:
        """Return one player's minimisation, and the file's index of each of its rows."""
        sign = -1 if file.maximize[objective_index] else 1
        objective = objectives[objective_index] * sign
        inequalities, equalities, rows = _standard_form(constraints, file.constraint_bounds, has_constraint)
        return Level.of(columns, variables, no_random_data, objective, inequalities, equalities), rows

    leader, leader_rows = build_level(_LEADER_OBJECTIVE, np.arange(leader_size), ~constraint_is_followers)
    follower, follower_rows = build_level(
        _FOLLOWER_OBJECTIVE, np.arange(leader_size, file.n), constraint_is_followers
    )
    lower, upper = np.array(file.variable_bounds)[order].T.copy()
    model = BilevelModel(
        leader=leader,
        followers=(checked_follower(follower, str(path)),),
        lower=lower,
        upper=upper,
        start=file.starting_point()[order],
        scenarios=NO_SCENARIOS,
    )

    ordered_names = [names.variables[j] for j in order]
    variable_names = (ordered_names[:leader_size], ordered_names[leader_size:])
    row_names = [names.constraints[i] for i in leader_rows + follower_rows]
    maximize = (file.maximize[_LEADER_OBJECTIVE], file.maximize[_FOLLOWER_OBJECTIVE])
    problem = Bilevel.__new__(Bilevel)
    problem.set_model(model, stub_of(path).name, variable_names, row_names, maximize)
    return problem


def _check_form(file: NlFile, path: Path, names: NlNames) -> None:
    """Raise an error unless the file has two objectives and no complementarity constraint."""
    if file.objectives.count != 2:
        raise InputError(
            f"{path}: a bilevel program has two objectives, the leader's first; "
            f"this has {file.objectives.count}"
        )
    if file.complementarities:
        name = names.constraints[min(file.complementarities)]
        raise InputError(f"{path}: {name}: a bilevel program cannot have complementarity")


def _is_followers(file: NlFile, suffix_target: int, names: list[str], path: Path) -> Flags:
    """Return whether each variable, or each constraint, belongs to the follower."""
    is_followers = np.zeros(len(names), bool)
    for index, level in file.suffixes.get((_SUFFIX, suffix_target), {}).items():
        if level not in (_NO_LEVEL, _LEADER_LEVEL, _FOLLOWER_LEVEL):
            raise InputError(
                f"{path}: {names[index]} has level {level:g}; expected 1 (leader) or 2 (follower)"
            )
        is_followers[index] = level == _FOLLOWER_LEVEL
    return is_followers


def _standard_form(
    constraints: Expression, bounds: list[tuple[float, float]], chosen: Flags
) -> tuple[Expression, Expression, list[int]]:
    """Return the chosen constraints as g ≤ 0 and h = 0, and the file's index of each row of g and then h."""
    inequalities: list[tuple[int, Expression]] = []
    equalities: list[tuple[int, Expression]] = []
    for i in np.flatnonzero(chosen).tolist():
        lower, upper = bounds[i]
        if lower == upper:
            equalities.append((i, constraints[i] - lower))
            continue
        for sign, bound in ((-1, lower), (1, upper)):
            if math.isfinite(bound):
                inequalities.append((i, sign * (constraints[i] - bound)))
    g = casadi.vertcat(casadi.SX(0, 1), *(row for _, row in inequalities))
    h = casadi.vertcat(casadi.SX(0, 1), *(row for _, row in equalities))
    return g, h, [i for i, _ in inequalities + equalities]
