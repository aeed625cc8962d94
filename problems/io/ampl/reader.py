"""Turns a .nl file, with the .col and .row files beside it, into a problem."""

from pathlib import Path

import casadi
import numpy as np
from scipy import sparse

from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.io.ampl.levels import bilevel_of, has_levels
from scenarist.problems.io.ampl.segments import Segments
from scenarist.problems.io.formats import name_files, stub_of
from scenarist.problems.io.text import read_lines
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.problems.nonlinear.problem import MPCC

LOWER, UPPER = 1, 2  # the flags of a complementarity row
_REFUSED_SUFFIXES = {
    "sosno": "special ordered sets",
    "sos": "special ordered sets",
}


def read_nl(path: Path) -> MPCC | Bilevel:
    return problem_of(Segments(path), path)


def problem_of(file: Segments, path: Path, objno: int | None = None) -> MPCC | Bilevel:
    """`objno` chooses one of several objectives, from 1, or with 0 none. By default the first is used."""
    x_names = _names(path, ".col", (file.n,), "x")
    row_names = _names(path, ".row", (file.m, file.m + file.objectives), "constraint ")
    _refuse_unsupported(file, path, x_names)
    problem: MPCC | Bilevel
    if not has_levels(file):
        problem = _single_level(file, path, (x_names, row_names), objno)
    elif objno in (None, 1):
        bodies = _bodies(file, "O", "G"), _bodies(file, "C", "J")
        problem = bilevel_of(file, path, bodies, (x_names, row_names))
    else:
        raise InputError("objno: does not apply to a bilevel program, which uses both its objectives")
    if file.crossed:
        (segment, index), (lower, upper) = next(iter(file.crossed.items()))
        name = x_names[index] if segment == "b" else row_names[index]
        problem.crossed_bounds = f"No value of {name} lies between its bounds, {lower:.15g} and {upper:.15g}."
    return problem


def _single_level(file: Segments, path: Path, names: tuple[list[str], list[str]], objno: int | None) -> MPCC:
    if objno is None:
        if file.objectives > 1:
            warn(f"{path}: has {file.objectives} objectives; the first is used")
        objno = min(file.objectives, 1)
    if not 0 <= objno <= max(file.objectives, 1):
        raise InputError(f"objno: expected 0 to {file.objectives}, the number of objectives, got {objno}")
    maximize = file.maximize.get(objno - 1, False)
    objective = _bodies(file, "O", "G")[objno - 1] if objno - 1 in file.maximize else casadi.SX(0)
    model = _model(file, -objective if maximize else objective, path, names)
    problem = MPCC.__new__(MPCC)
    problem.set_model(model, stub_of(path).name, *names, maximize)
    return problem


def _bodies(file: Segments, nonlinear: str, linear: str) -> Expression:
    count = len(file.bodies[nonlinear])
    terms = [(i, j, a) for i, row in file.linear[linear].items() for j, a in row.items() if a]
    rows, columns, weights = np.array(terms).reshape(-1, 3).T
    matrix = sparse.csc_matrix((weights, (rows.astype(int), columns.astype(int))), (count, file.n))
    bodies = casadi.vertcat(casadi.SX(0, 1), *(file.bodies[nonlinear][i] for i in range(count)))
    return bodies + casadi.mtimes(casadi.DM(matrix), file.x) if terms else bodies


def _model(
    file: Segments, objective: Expression, path: Path, names: tuple[list[str], list[str]]
) -> NonlinearModel:
    """F ⊥ x in [l, u] gains a variable q ≥ 0, and becomes 0 ≤ F + q ⊥ x − l and q ⊥ u − x."""
    rows, columns, bounds = _bodies(file, "C", "J"), file.bounds["b"], list(file.bounds["r"])
    movable = {row: pair for row, pair in file.complements.items() if len(set(columns[pair[1]])) == 2}
    if file.crossed:  # there is nothing to solve, and a pair may lack its bounds
        movable = {}
    boxes = [row for row, (kind, _) in movable.items() if kind == LOWER | UPPER]
    q, n, pairs = casadi.SX.sym("q", len(boxes)), file.n + len(boxes), []
    for row, (kind, variable) in movable.items():
        if any(
            kind & flag and np.isinf(end) for flag, end in zip((LOWER, UPPER), columns[variable], strict=True)
        ):
            raise InputError(
                f"{path}: {names[1][row]} is paired with a bound that {names[0][variable]} lacks"
            )
        bounds[row] = (0.0, np.inf) if kind & LOWER else (-np.inf, 0.0) if kind else (0.0, 0.0)
        if kind:
            sign = 1.0 if kind & LOWER else -1.0
            pairs.append((variable, sign, n + row, sign))
    if boxes:
        rows[boxes] += q
        pairs += [(movable[row][1], -1.0, file.n + i, 1.0) for i, row in enumerate(boxes)]
    lower, upper = np.array([*columns, *[(0.0, np.inf)] * len(boxes), *bounds]).T.copy()
    start = np.zeros(n)
    start[list(file.start)] = list(file.start.values())
    values = values_function(casadi.vertcat(file.x, q), casadi.SX(0, 1), objective, rows)
    return NonlinearModel(values, lower, upper, Pairs.of(pairs), start)


def _names(path: Path, suffix: str, counts: tuple[int, ...], prefix: str) -> list[str]:
    """The first of `counts` is how many are wanted, and the others are lengths that the file may have."""
    if beside := name_files(path).get(suffix):
        names = [line.strip() for line in read_lines(beside) if line.strip()]
        if len(names) in counts and len(set(names[: counts[0]])) == counts[0]:
            return names[: counts[0]]
        warn(f"{beside}: does not hold {counts[-1]} different names, so it is not used")
    return [f"{prefix}{i}" for i in range(counts[0])]


def _refuse_unsupported(file: Segments, path: Path, x_names: list[str]) -> None:
    if file.n == 0:
        raise InputError(f"{path}: has no variables")
    if count := sum(file.discrete):
        raise InputError(
            f"{path}: integer variables are not supported in nonlinear problems; "
            f"there are {count}, such as {x_names[_a_discrete_variable(file) % file.n]}"
        )
    for name, _ in file.suffixes:
        if name in _REFUSED_SUFFIXES:
            raise InputError(f"{path}: {_REFUSED_SUFFIXES[name]} (the suffix {name}) are not supported")


def _a_discrete_variable(file: Segments) -> int:
    """The format puts the discrete variables of each group last in it."""
    in_rows, in_objectives, in_both = [*file.nonlinear_variables, 0][:3]
    ends = (file.n, file.n, in_both, in_rows, max(in_rows, in_objectives))
    return next((end - 1 for end, count in zip(ends, file.discrete, strict=False) if count), -1)
