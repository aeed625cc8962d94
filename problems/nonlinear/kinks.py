"""Rewrites abs, min and max as complementarity pairs, so that an optimum on a kink is found and proved.

With a − b = p − q and 0 ≤ p ⊥ q ≥ 0:  |a − b| = p + q,  max(a, b) = a + q  and  min(a, b) = a − p.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.graphs import Instruction, operations_in, rebuild
from scenarist.problems.nonlinear.model import Expression, Function, NonlinearModel, Pairs, values_function

_SMOOTH_FORMS: dict[int, Callable[..., Expression]] = {
    casadi.OP_FABS: lambda a, p, q: p + q,
    casadi.OP_FMAX: lambda a, p, q: a + q,
    casadi.OP_FMIN: lambda a, p, q: a - p,
}


class Kinks(NamedTuple):
    """A model whose kinks have been rewritten as pairs, and the map from the original's points to its."""

    smooth: NonlinearModel  # each kink's p and q follow the old variables, and its row follows the old rows
    differences: Function  # (x, ξ) → each kink's a − b

    def lift_point(self, x: Floats) -> Floats:
        """Return a point of the original model, followed by the p and q that each kink has there."""
        differences = np.nan_to_num(self.differences(x, 0).full().ravel(), posinf=0.0, neginf=0.0)
        return np.append(x, np.maximum(np.outer(differences, [1, -1]), 0))

    def is_near_kink(self, x: Floats, tol: float) -> bool:
        """Return whether a point of the original model has |a − b| ≤ tol at some kink."""
        return bool((np.abs(self.differences(x, 0).full()) <= tol).any())


def kinks_of(model: NonlinearModel) -> Kinks | None:
    """Return the model with its kinks rewritten as pairs, or None if it has none or cannot be rewritten.

    Only a scalar graph that calls no other can be. A model with an `if` cannot, since a kink's operand may be
    undefined on the branch that is not taken.
    """
    function = model.values
    if not function.is_a("SXFunction"):
        return None
    operations = operations_in(function)
    if operations.isdisjoint(_SMOOTH_FORMS) or operations & {casadi.OP_IF_ELSE_ZERO, casadi.OP_CALL}:
        return None
    x, xi = function.sx_in()
    original_nodes = function.instructions_sx().nonzeros()
    pair_symbols: list[Expression] = []  # each kink's (p, q)
    pair_rows: list[Expression] = []  # each a − b − p + q, which must be zero
    differences: list[Expression] = []  # each a − b, in the old variables alone

    def replace_kink(instruction: Instruction) -> Expression | None:
        if instruction.operation not in _SMOOTH_FORMS:
            return None
        node = original_nodes[instruction.position]
        if instruction.operation == casadi.OP_FABS:
            a, b = instruction.operands[0], 0
            differences.append(node.dep(0))
        else:
            a, b = instruction.operands
            differences.append(node.dep(0) - node.dep(1))
        pair = SX.sym("kink", 2)
        p, q = pair[0], pair[1]
        pair_symbols.append(pair)
        pair_rows.append(a - b - p + q)
        return _SMOOTH_FORMS[instruction.operation](a, p, q)

    objective, rows = rebuild(function, x, xi, replace_kink)
    values = values_function(
        casadi.vertcat(x, *pair_symbols), xi, objective, casadi.vertcat(rows, *pair_rows)
    )
    return Kinks(
        smooth=_with_further_pairs(model, values, len(pair_rows)),
        differences=casadi.Function("differences", [x, xi], [casadi.vertcat(*differences)]),
    )


def _with_further_pairs(model: NonlinearModel, values: Function, count: int) -> NonlinearModel:
    """Return the model of `values`, which has `count` further pairs of variables and as many equations."""
    n = model.n
    old_pairs = model.pairs.after_inserting(2 * count, at=n)
    new_quantities = n + np.arange(2 * count).reshape(-1, 2)
    return NonlinearModel(
        values=values,
        lower=np.concatenate([model.lower[:n], np.zeros(2 * count), model.lower[n:], np.zeros(count)]),
        upper=np.concatenate([model.upper[:n], np.full(2 * count, np.inf), model.upper[n:], np.zeros(count)]),
        pairs=Pairs(
            quantities=np.vstack([old_pairs.quantities, new_quantities]),
            signs=np.vstack([old_pairs.signs, np.ones((count, 2))]),
        ),
        start=np.pad(model.start, (0, 2 * count)),
        linked=model.linked,
        smoothing=model.smoothing,
    )
