"""Rewrites abs, min and max as complementarity pairs, so that an optimum on a kink is found and proved.

With a − b = p − q and 0 ≤ p ⊥ q ≥ 0:  |a − b| = p + q,  max(a, b) = a + q  and  min(a, b) = a − p.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.arrays import Floats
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
    codes = {function.instruction_id(i) for i in range(function.n_instructions())}
    if not codes & _KINKS.keys() or codes & {casadi.OP_IF_ELSE_ZERO, casadi.OP_CALL}:
        return None
    x, xi = function.sx_in()
    outputs, parts, rows, differences = _replayed(function, x, xi)
    n, count = model.n, len(rows)
    quantities = model.pairs.quantities + 2 * count * (model.pairs.quantities >= n)
    smooth = NonlinearModel(
        values_function(casadi.vertcat(x, *parts), xi, outputs[0][0], casadi.vertcat(*outputs[1], *rows)),
        np.concatenate([model.lower[:n], np.zeros(2 * count), model.lower[n:], np.zeros(count)]),
        np.concatenate([model.upper[:n], np.full(2 * count, np.inf), model.upper[n:], np.zeros(count)]),
        Pairs(
            np.vstack([quantities, n + np.arange(2 * count).reshape(-1, 2)]),
            np.vstack([model.pairs.signs, np.ones((count, 2))]),
        ),
        np.pad(model.start, (0, 2 * count)),
        model.linked,
    )
    return Kinks(smooth, casadi.Function("differences", [x, xi], [casadi.vertcat(*differences)]))


def _replayed(
    function: Function, x: Expression, xi: Expression
) -> tuple[list[list[Expression]], list[Expression], list[Expression], list[Expression]]:
    """The new outputs, each kink's (p, q) and row, and its a − b in the old variables."""
    inputs, old = [x.nonzeros(), xi.nonzeros()], function.instructions_sx().nonzeros()
    outputs = [[SX(0)] * function.nnz_out(i) for i in range(2)]
    work: dict[int, Expression] = {}
    parts, rows, differences = [], [], []
    for i in range(function.n_instructions()):
        code = function.instruction_id(i)
        sources, target = function.instruction_input(i), function.instruction_output(i)
        if code == casadi.OP_OUTPUT:
            outputs[target[0]][target[1]] = work[sources[0]]
        elif code == casadi.OP_INPUT:
            work[target[0]] = inputs[sources[0]][sources[1]]
        elif code == casadi.OP_CONST:
            work[target[0]] = SX(function.instruction_constant(i))
        elif code in _KINKS:
            a, b = [*(work[own] for own in sources), 0][:2]
            parts.append(SX.sym("kink", 2))
            rows.append(a - b - parts[-1][0] + parts[-1][1])
            differences.append(old[i].dep(0) - (old[i].dep(1) if len(sources) == 2 else 0))
            work[target[0]] = _KINKS[code](a, *parts[-1].nonzeros())
        else:
            work[target[0]] = (SX.unary if len(sources) == 1 else SX.binary)(
                code, *(work[own] for own in sources)
            )
    return outputs, parts, rows, differences
