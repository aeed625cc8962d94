"""The extensive form: one program in (x, y₀, y₁, …)."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.convexity import check_scenario_hessians
from scenarist.problems.twostage.model import Model
from scenarist.problems.uncertainty.scenarios import Table

MAX_ENTRIES = 2 * 10**8  # about 10 GB while it is assembled


def extensive_form(model: Model, check_time: Callable[[], object] = lambda: None) -> Program:
    """`check_time` is called between the steps of the assembly, and may raise to end it."""
    first, second, count = model.first, model.second, len(model.scenarios)
    if model.risk and second.quadratic:
        raise InputError(
            "the CVaR of a quadratic recourse has no extensive form as a QP; use the L-shaped method"
        )
    if count * len(second.base) > MAX_ENTRIES:
        raise InputError(
            f"the extensive form of {count:,} scenarios would hold {count * len(second.base):.1e} numbers, "
            f"over the limit of {MAX_ENTRIES:.0e}; use the L-shaped method or fewer samples"
        )
    xi, probabilities = model.scenarios.block(0, count)
    values = second.realise(xi)
    if second.is_random("D") and not isinstance(model.scenarios, Table):
        check_scenario_hessians("D", second, values, model.scenarios.label)

    def vector(head: Floats, field: str, weights: Floats | float = 1.0) -> Floats:
        return np.concatenate([head, (second.field(field, values) * weights).T.ravel()])

    def stacked(field: str, diagonal: bool, weights: Floats | float = 1.0) -> Sparse:
        check_time()
        rows, columns, (height, width) = second.patterns[field]
        block = np.arange(count)
        index = (
            (rows[:, None] + height * block).ravel(),
            (columns[:, None] + diagonal * width * block).ravel(),
        )
        shape = (height * count, width * (count if diagonal else 1))
        matrix = sparse.csc_array(((second.field(field, values) * weights).ravel(), index), shape=shape)
        matrix.eliminate_zeros()
        check_time()
        return matrix

    constants = second.field("constant", values)[0]
    share = 1 - model.risk.weight if model.risk else 1.0
    unused = sparse.csc_array((first.matrix.shape[0], count * second.n))  # blocks all in CSC stack quickly
    program = Program(
        vector(first.cost, "d", share * probabilities),
        sparse.block_diag([first.hessian, stacked("D", True, probabilities)], format="csc"),
        sparse.block_array([[first.matrix, unused], [stacked("T", False), stacked("W", True)]], format="csc"),
        vector(first.row_lower, "h_lower"),
        vector(first.row_upper, "h_upper"),
        vector(first.lower, "y_lower"),
        vector(first.upper, "y_upper"),
        np.concatenate([first.integer, np.zeros(count * second.n, bool)]),
        first.constant + share * float(constants @ probabilities),
    )
    if model.risk is None:
        return program
    # One more variable per scenario: u ≥ 0, and u ≥ d'y + constant − η.
    program = program.extended(model.risk.tail_weight * probabilities, 0.0)
    program.cost[first.n - 1] = model.risk.weight * model.threshold_unit
    threshold = np.full(count, model.threshold_unit), (np.arange(count), np.full(count, first.n - 1))
    excess = [sparse.csc_array(threshold, (count, first.n)), -stacked("d", True).T, sparse.eye_array(count)]
    return program.with_rows(sparse.hstack(excess), constants)
