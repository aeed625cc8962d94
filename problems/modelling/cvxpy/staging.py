"""Splits one scenario's QP into the two stages."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import INFINITE_BOUND, Flags, Floats, Ints, uncrossed
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.modelling.cvxpy.parametric import Entries, ParametricQP
from scenarist.problems.modelling.cvxpy.squares import without_square_variables
from scenarist.problems.twostage.model import Model, PresolvedModel, SecondStageBuilder
from scenarist.problems.uncertainty.scenarios import Scenarios, Table


class Stages(NamedTuple):
    """Each stage's variables start with the user's, in the order given."""

    model: Model
    first_rows: list[str]
    second_rows: list[str]
    # The rows that became bounds, by column, counted through both stages, and whether it is the upper.
    bound_rows: dict[tuple[int, bool], str]
    condensed: PresolvedModel | None = None


def split(qp: ParametricQP, x: Ints, y: Ints, integer: Flags, scenarios: Scenarios) -> Stages:
    """`x` and `y` are the user's columns in each stage; all others are auxiliary."""
    for part in (qp.A.where(qp.A.columns < qp.n), qp.q, qp.P):
        if not np.isfinite(part.weights).all():
            raise InputError("the model has a coefficient that is NaN or infinite")
    if np.isnan(qp.A.weights).any():
        raise InputError("the model has a right-hand side that is NaN")
    late_column, late_row = _second_stage(qp, x, y)
    stages = _assembled(qp, x, y, integer, scenarios, late_column, late_row, np.empty(0, np.int64))
    auxiliary = ~np.isin(np.arange(qp.n), [*x, *y])
    if isinstance(scenarios, Table) and (
        found := without_square_variables(qp, auxiliary, late_column, scenarios)
    ):
        qp, idle, table, cancelled = found
        late_column[idle] = False
        model = _assembled(qp, x, y, integer, table, late_column, late_row, idle).model
        return stages._replace(condensed=PresolvedModel(model, cancelled))
    return stages


def _assembled(
    qp: ParametricQP,
    x: Ints,
    y: Ints,
    integer: Flags,
    scenarios: Scenarios,
    late_column: Flags,
    late_row: Flags,
    idle: Ints,
) -> Stages:
    qp, late_column, late_row = _with_random_costs_moved(qp, late_column, late_row)
    A, b, m = qp.A.where(qp.A.columns < qp.n), qp.A.where(qp.A.columns == qp.n), len(qp.equal)
    level = np.bincount(b.rows[~b.random], b.weights[~b.random], m).astype(np.float64)
    lower, upper, random_bounds, kept, sources = _bounds(
        qp, A, b.where(b.random), level, late_column, late_row
    )

    auxiliary = np.ones(qp.n, bool)
    auxiliary[x] = auxiliary[y] = auxiliary[idle] = False
    x, y = (
        np.append(own, np.flatnonzero(auxiliary & late))
        for own, late in ((x, ~late_column), (y, late_column))
    )
    early, late = np.flatnonzero(kept & ~late_row), np.flatnonzero(kept & late_row)
    column, row = np.zeros(qp.n, np.int64), np.zeros(m, np.int64)
    column[x], column[y], row[early], row[late] = (np.arange(len(own)) for own in (x, y, early, late))
    A, cost, constant = A.where(kept[A.rows]), qp.q.where(qp.q.rows < qp.n), qp.q.where(qp.q.rows == qp.n)
    P = Entries.of(*qp.P[:2], qp.P.weights / 2, qp.P.coordinates)
    P = P.joined(Entries(P.columns, P.rows, P.weights, P.coordinates))
    row_upper = np.where(qp.equal, -level, np.inf)

    own_cost = cost.where(~late_column[cost.rows])
    first = Program(
        np.bincount(column[own_cost.rows], own_cost.weights, len(x)).astype(np.float64),
        P.where(~late_column[P.rows]).matrix(column, column, (len(x), len(x))),
        A.where(~late_row[A.rows]).matrix(row, column, (len(early), len(x))),
        -level[early],
        row_upper[early],
        lower[x],
        upper[x],
        np.append(integer, np.zeros(len(x) - len(integer), bool)),
        float(constant.weights[~constant.random].sum()),
    )

    builder = SecondStageBuilder(len(x), len(y), len(late))
    A, b = A.where(late_row[A.rows]), b.where(b.random & kept[b.rows])
    for field, own in {"T": A.where(~late_column[A.columns]), "W": A.where(late_column[A.columns])}.items():
        builder.add(field, row[own.rows], column[own.columns], *own[2:])
    for field, own in {"h_lower": b, "h_upper": b.where(qp.equal[b.rows])}.items():
        builder.add(field, row[own.rows], 0, -own.weights, own.coordinates)
    for field, own in {"d": cost.where(late_column[cost.rows]), **random_bounds}.items():
        builder.add(field, column[own.rows], 0, *own[2:])
    for field, fixed in {
        "h_lower": -level[late],
        "h_upper": row_upper[late],
        "y_lower": lower[y],
        "y_upper": upper[y],
    }.items():
        builder.add(field, np.arange(len(fixed)), 0, fixed)
    P, constant = P.where(late_column[P.rows]), constant.where(constant.random)
    builder.add("D", column[P.rows], column[P.columns], *P[2:])
    builder.add("constant", 0 * constant.rows, 0, *constant[2:])
    first_rows, second_rows = ([qp.row_names[i] for i in own] for own in (early, late))
    bound_rows = {
        (position, side): qp.row_names[sources[int(side), j]]
        for position, j in enumerate([*x.tolist(), *y.tolist()])
        for side in (False, True)
        if sources[int(side), j] >= 0
    }
    return Stages(
        Model(first, builder.build(scenarios.width), scenarios), first_rows, second_rows, bound_rows
    )


def _second_stage(qp: ParametricQP, x: Ints, y: Ints) -> tuple[Flags, Flags]:
    """Which columns and rows wait for the scenario.

    An auxiliary variable does if rows and Hessian entries link it to y or to anything random. Links do not
    pass through x.
    """
    n, m, A, P = qp.n, len(qp.equal), qp.A, qp.P
    passable = ~np.isin(np.arange(n + 1), [*x, n])
    links, curved = A.where(passable[A.columns]), P.where(passable[P.rows] & passable[P.columns])
    ends = np.append(links.columns, curved.rows), np.append(n + links.rows, curved.columns)
    _, group = connected_components(
        sparse.coo_array((np.ones(len(ends[0])), ends), (n + m, n + m)), directed=False
    )
    costly = np.concatenate([qp.q.rows[qp.q.random], P.rows[P.random]])
    late = np.isin(group, group[np.concatenate([y, costly[passable[costly]], n + A.rows[A.random]])])
    return late[:n], late[n:]


def _with_random_costs_moved(
    qp: ParametricQP, late_column: Flags, late_row: Flags
) -> tuple[ParametricQP, Flags, Flags]:
    """Gives the second stage whatever x costs at random.

    A block of the Hessian that is random, or that spans the stages, acts on copies of x. One more variable
    equals the random part of the linear cost; it is also what a model with no recourse is given.
    """
    n, m, A, q, P = qp.n, len(qp.equal), qp.A, qp.q, qp.P
    _, block = connected_components(
        sparse.coo_array((np.ones(len(P.rows)), (P.rows, P.columns)), (n, n)), directed=False
    )
    copied = np.flatnonzero(np.isin(block, block[P.rows[P.random | late_column[P.rows]]]) & ~late_column)
    linear = q.random & ~np.append(late_column, True)[q.rows]
    added = len(copied) + int(linear.any() or not (late_column.any() or len(copied)))
    target = np.arange(n)
    target[copied] = n + np.arange(len(copied))
    A = A._replace(columns=A.columns + added * (A.columns == n)).joined(
        Entries.of(m + np.arange(added), n + np.arange(added), -1.0),
        Entries.of(m + np.arange(len(copied)), copied, 1.0),
        Entries.of(m + len(copied), q.rows[linear], q.weights[linear], q.coordinates[linear]),
    )
    q = q._replace(rows=q.rows + added * (q.rows == n)).where(~linear)
    q = q.joined(Entries.of(np.arange(n + len(copied), n + added), 0, 1.0))
    P, new = P._replace(rows=target[P.rows], columns=target[P.columns]), np.ones(added, bool)
    names = qp.row_names + [f"_row{m + i}" for i in range(added)]
    moved = ParametricQP(A, q, P, np.append(qp.equal, new), n + added, names)
    return moved, np.append(late_column, new), np.append(late_row, new)


def _bounds(
    qp: ParametricQP, A: Entries, shifts: Entries, level: Floats, late_column: Flags, late_row: Flags
) -> tuple[Floats, Floats, dict[str, Entries], Flags, Ints]:
    """Turn rows on one variable into bounds. Return the fixed lower and upper bounds, the random ones, which
    rows are left, and the row that gave each lower and each upper bound, or −1."""
    m = len(qp.equal)
    terms, random_terms = np.bincount(A.rows, minlength=m), np.bincount(shifts.rows, minlength=m)
    kept = ~((random_terms == 0) & (terms == 0) & np.where(qp.equal, level == 0, level >= 0))
    kept &= qp.equal | (level < INFINITE_BOUND)
    single = A.where(
        kept[A.rows] & (terms[A.rows] == 1) & ~A.random & (late_column[A.columns] == late_row[A.rows])
    )

    fixed = single.where(random_terms[single.rows] == 0)
    limits, (lower, upper) = (
        -level[fixed.rows] / fixed.weights + 0.0,
        np.full((2, qp.n), [[-np.inf], [np.inf]]),
    )
    below, above = ((sign * fixed.weights > 0) | qp.equal[fixed.rows] for sign in (1, -1))
    np.maximum.at(lower, fixed.columns[below], limits[below])
    np.minimum.at(upper, fixed.columns[above], limits[above])
    sources = np.full((2, qp.n), -1)
    for source, bound, gives in ((sources[0], lower, below), (sources[1], upper, above)):
        tightest = gives & (limits == bound[fixed.columns])
        source[fixed.columns[tightest]] = fixed.rows[tightest]
    lower, kept[fixed.rows] = uncrossed(lower, upper), False

    # Bounds are compared exactly, so a random one must be a plain multiple of a coordinate, free of rounding.
    plain = single.where(
        (random_terms[single.rows] == 1) & (level[single.rows] == 0) & ~qp.equal[single.rows]
    )
    shift_of, random = np.zeros(m, np.int64), {}
    shift_of[shifts.rows] = np.arange(len(shifts.rows))
    for field, bound, sign in (("y_lower", lower, 1), ("y_upper", upper, -1)):
        free = plain.where((plain.weights == sign) & np.isinf(bound[plain.columns]))
        columns, firsts = np.unique(free.columns, return_index=True)
        own = shift_of[free.rows[firsts]]
        random[field] = Entries.of(columns, 0, -sign * shifts.weights[own], shifts.coordinates[own])
        bound[columns], kept[free.rows[firsts]] = 0, False
        sources[int(sign < 0), columns] = free.rows[firsts]
    return lower, upper, random, kept, sources
