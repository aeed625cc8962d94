"""A .nl file with the suffix `level` as a bilevel program: 1 marks the leader's part, 2 the follower's."""

from pathlib import Path

import casadi
import numpy as np

from scenarist.problems.bilevel.model import NO_SCENARIOS, BilevelModel, Level
from scenarist.problems.bilevel.players import checked_follower
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import Flags, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.ampl.segments import Segments
from scenarist.problems.io.formats import stub_of
from scenarist.problems.nonlinear.model import Expression


def has_levels(file: Segments) -> bool:
    return any(name == "level" for name, _ in file.suffixes)


def bilevel_of(
    file: Segments, path: Path, bodies: tuple[Expression, Expression], names: tuple[list[str], list[str]]
) -> Bilevel:
    """`bodies` are the objectives and the rows, and `names` those of the variables and the rows."""
    if file.objectives != 2:
        raise InputError(
            f"{path}: a bilevel program has two objectives, the leader's first; this has {file.objectives}"
        )
    if file.complements:
        raise InputError(
            f"{path}: {names[1][min(file.complements)]}: a bilevel program cannot have complementarity"
        )
    below, rows_below = (_follows(file, target, own, path) for target, own in enumerate(names))
    order, nx = file_order(file, path), int((~below).sum())
    v, xi = casadi.vertcat(*(file.x[j] for j in order.tolist())), casadi.SX.sym("xi", 0)
    levels, row_names = [], list[str]()
    for number, columns in enumerate((np.arange(nx), np.arange(nx, file.n))):
        objective = bodies[0][number] * (-1 if file.maximize[number] else 1)
        inequalities, equalities, origins = _rows(file, bodies[1], rows_below == number)
        levels.append(Level.of(columns, v, xi, objective, inequalities, equalities))
        row_names += [names[1][i] for i in origins]
    start = np.zeros(file.n)
    start[list(file.start)] = list(file.start.values())
    lower, upper = np.array(file.bounds["b"])[order].T.copy()
    model = BilevelModel(
        levels[0], (checked_follower(levels[1], str(path)),), lower, upper, start[order], NO_SCENARIOS
    )
    problem, ordered = Bilevel.__new__(Bilevel), [names[0][j] for j in order]
    problem.set_model(
        model,
        stub_of(path).name,
        (ordered[:nx], ordered[nx:]),
        row_names,
        (file.maximize[0], file.maximize[1]),
    )
    return problem


def file_order(file: Segments, path: Path) -> Ints:
    """The file's number of each of (x, y)."""
    return np.argsort(_follows(file, 0, [f"variable {j}" for j in range(file.n)], path), kind="stable")


def _follows(file: Segments, target: int, names: list[str], path: Path) -> Flags:
    """What has no level, or level 0, is the leader's."""
    follows = np.zeros(len(names), bool)
    for index, level in file.suffixes.get(("level", target), {}).items():
        if level not in (0, 1, 2):
            raise InputError(
                f"{path}: {names[index]} has level {level:g}; expected 1 (leader) or 2 (follower)"
            )
        follows[index] = level == 2
    return follows


def _rows(file: Segments, rows: Expression, chosen: Flags) -> tuple[Expression, Expression, list[int]]:
    """Return the rows ≤ 0, the rows = 0, and the file's number of each in that order."""
    below, equal = list[tuple[int, Expression]](), list[tuple[int, Expression]]()
    for i in np.flatnonzero(chosen).tolist():
        lower, upper = file.bounds["r"][i]
        if lower == upper:
            equal.append((i, rows[i] - lower))
        else:
            below += [
                (i, sign * (rows[i] - end)) for sign, end in ((-1, lower), (1, upper)) if np.isfinite(end)
            ]
    inequalities, equalities = (
        casadi.vertcat(casadi.SX(0, 1), *(row for _, row in own)) for own in (below, equal)
    )
    return inequalities, equalities, [i for i, _ in below + equal]
