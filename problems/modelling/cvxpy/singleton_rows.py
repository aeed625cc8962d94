"""Turns the rows of a QP that hold a single variable into bounds, and drops the rows that always hold.

CVXPY states every bound as a row, which would make the subproblems larger than they need to be.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import (
    INFINITE_BOUND,
    Flags,
    Floats,
    Ints,
    uncrossed,
    without_negative_zero,
)
from scenarist.problems.modelling.cvxpy.parametric_qp import MatrixTerms, ParametricQP
from scenarist.problems.modelling.cvxpy.stage_assignment import InSecondStage

NO_ROW = -1


class BoundSide(NamedTuple):
    """The lower or the upper bounds of all of a QP's variables. Each is its fixed plus its random part."""

    fixed: Floats
    random: MatrixTerms  # a vector with a row per variable
    source_rows: Ints  # the row that each bound came from, or NO_ROW


class ExtractedBounds(NamedTuple):
    """The bounds that a QP's singleton rows amount to, and the rows that are still needed."""

    lower: BoundSide
    upper: BoundSide
    kept_rows: Flags


def extract_bounds(qp: ParametricQP, in_second: InSecondStage) -> ExtractedBounds:
    """Return the bounds that come from rows with one variable, and mark the rows that remain.

    The variable must be in the same stage as its row, and its coefficient must not be random.
    """
    A, offsets = qp.coefficients, qp.fixed_offsets
    term_counts = np.bincount(A.rows, minlength=qp.m)
    random_offset_counts = np.bincount(qp.random_offsets.rows, minlength=qp.m)
    is_constant = (term_counts == 0) & (random_offset_counts == 0)
    always_holds = is_constant & np.where(qp.is_equality, offsets == 0, offsets >= 0)
    always_holds |= ~qp.is_equality & (offsets >= INFINITE_BOUND)
    kept_rows = ~always_holds

    same_stage = in_second.columns[A.columns] == in_second.rows[A.rows]
    singletons = A.where(kept_rows[A.rows] & (term_counts[A.rows] == 1) & ~A.random & same_stage)

    fixed = singletons.where(random_offset_counts[singletons.rows] == 0)
    lower, upper = _fixed_bounds(qp, fixed)
    kept_rows[fixed.rows] = False

    # Bounds are compared exactly, so a random one must be a plain multiple of a coordinate, free of rounding.
    is_plain = (random_offset_counts == 1) & (offsets == 0) & ~qp.is_equality
    plain = singletons.where(is_plain[singletons.rows])
    lower, lower_rows = _with_random_bounds(qp, lower, plain, sign=1)
    upper, upper_rows = _with_random_bounds(qp, upper, plain, sign=-1)
    kept_rows[lower_rows] = False
    kept_rows[upper_rows] = False
    return ExtractedBounds(lower, upper, kept_rows)


def _fixed_bounds(qp: ParametricQP, singletons: MatrixTerms) -> tuple[BoundSide, BoundSide]:
    """Return the tightest lower and upper bounds that the rows a vⱼ + b ≥ 0 or = 0 of these terms give."""
    rows, columns = singletons.rows, singletons.columns
    limits = without_negative_zero(-qp.fixed_offsets[rows] / singletons.weights)
    gives_lower = (singletons.weights > 0) | qp.is_equality[rows]
    gives_upper = (singletons.weights < 0) | qp.is_equality[rows]
    lower, upper = np.full(qp.n, -np.inf), np.full(qp.n, np.inf)
    np.maximum.at(lower, columns[gives_lower], limits[gives_lower])
    np.minimum.at(upper, columns[gives_upper], limits[gives_upper])

    def source_rows(bounds: Floats, gives_bound: Flags) -> Ints:
        tightest = gives_bound & (limits == bounds[columns])
        sources = np.full(qp.n, NO_ROW)
        sources[columns[tightest]] = rows[tightest]
        return sources

    return (
        BoundSide(uncrossed(lower, upper), MatrixTerms.empty(), source_rows(lower, gives_lower)),
        BoundSide(upper, MatrixTerms.empty(), source_rows(upper, gives_upper)),
    )


def _with_random_bounds(
    qp: ParametricQP, side: BoundSide, singletons: MatrixTerms, sign: int
) -> tuple[BoundSide, Ints]:
    """Return one side of the bounds with those from rows sign × vⱼ + w ξₖ ≥ 0 added, and the rows used.

    `sign` is 1 for the lower side and −1 for the upper. Only a variable with no fixed bound on that side gets
    a random one, from the first such row that it has.
    """
    candidates = singletons.where((singletons.weights == sign) & np.isinf(side.fixed[singletons.columns]))
    columns, first_candidates = np.unique(candidates.columns, return_index=True)
    rows = candidates.rows[first_candidates]

    offsets = qp.random_offsets
    term_of_row = np.zeros(qp.m, np.int64)
    term_of_row[offsets.rows] = np.arange(len(offsets.rows))
    terms = term_of_row[rows]
    random = MatrixTerms.of(columns, 0, -sign * offsets.weights[terms], offsets.coordinates[terms])

    fixed = side.fixed.copy()
    fixed[columns] = 0
    source_rows = side.source_rows.copy()
    source_rows[columns] = rows
    return BoundSide(fixed, random, source_rows), rows
