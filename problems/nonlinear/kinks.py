"""Rewrites abs, min and max as complementarity pairs, so that an optimum on a kink is found and proved.

With a − b = p − q and 0 ≤ p ⊥ q ≥ 0:  |a − b| = p + q,  max(a, b) = a + q  and  min(a, b) = a − p.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.graphs import Instruction, operations, replayed
from scenarist.problems.nonlinear.model import Expression, Function, NonlinearModel, Pairs, values_function

_KINKS: dict[int, Callable[..., Expression]] = {
    casadi.OP_FABS: lambda a, p, q: p + q,
    casadi.OP_FMAX: lambda a, p, q: a + q,
    casadi.OP_FMIN: lambda a, p, q: a - p,
}


class Kinks(NamedTuple):
    smooth: NonlinearModel  # its new variables and rows come last
    differences: Function  # (x, ξ) → each a − b

    def extended(self, x: Floats) -> Floats:
        """With the p and q that belong to x."""
        found = np.nan_to_num(self.differences(x, 0).full().ravel(), posinf=0.0, neginf=0.0)
        return np.append(x, np.maximum(np.outer(found, [1, -1]), 0))

    def near(self, x: Floats, tol: float) -> bool:
        return bool((np.abs(self.differences(x, 0).full()) <= tol).any())


def kinks_of(model: NonlinearModel) -> Kinks | None:
    """None also for a model with an `if`, where a kink's operand may be undefined on the other branch."""
    function = model.values
    if not function.is_a("SXFunction"):
        return None
    codes = operations(function)
    if not codes & _KINKS.keys() or codes & {casadi.OP_IF_ELSE_ZERO, casadi.OP_CALL}:
        return None
    (x, xi), nodes = function.sx_in(), function.instructions_sx().nonzeros()
    parts: list[Expression] = []  # each kink's (p, q)
    rows: list[Expression] = []
    differences: list[Expression] = []  # each a − b, in the old variables

    def as_pair(step: Instruction) -> Expression | None:
        if step.code not in _KINKS:
            return None
        a, b = [*step.operands, 0][:2]
        parts.append(SX.sym("kink", 2))
        rows.append(a - b - parts[-1][0] + parts[-1][1])
        node = nodes[step.number]
        differences.append(node.dep(0) - (node.dep(1) if len(step.operands) == 2 else 0))
        return _KINKS[step.code](a, *parts[-1].nonzeros())

    objective, own_rows = replayed(function, x, xi, as_pair)
    n, count = model.n, len(rows)
    quantities = model.pairs.quantities + 2 * count * (model.pairs.quantities >= n)
    smooth = NonlinearModel(
        values_function(casadi.vertcat(x, *parts), xi, objective, casadi.vertcat(own_rows, *rows)),
        np.concatenate([model.lower[:n], np.zeros(2 * count), model.lower[n:], np.zeros(count)]),
        np.concatenate([model.upper[:n], np.full(2 * count, np.inf), model.upper[n:], np.zeros(count)]),
        Pairs(
            np.vstack([quantities, n + np.arange(2 * count).reshape(-1, 2)]),
            np.vstack([model.pairs.signs, np.ones((count, 2))]),
        ),
        np.pad(model.start, (0, 2 * count)),
        model.linked,
        model.smoothing,
    )
    return Kinks(smooth, casadi.Function("differences", [x, xi], [casadi.vertcat(*differences)]))
