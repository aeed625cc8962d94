"""Whether expressions are affine or smooth in given variables."""

import casadi
import numpy as np

from scenarist.problems.core.arrays import Ints
from scenarist.problems.nonlinear.model import Expression

_ROUGH = {
    getattr(casadi, f"OP_{name}")
    for name in (
        *("FABS", "FMIN", "FMAX", "SIGN", "COPYSIGN", "FLOOR", "CEIL", "FMOD", "REMAINDER"),
        *("LT", "LE", "EQ", "NE", "NOT", "AND", "OR", "IF_ELSE_ZERO"),
    )
}


def is_affine(expressions: Expression, variables: Expression) -> bool:
    """Derivatives miss steps and switches, so any such operation on the variables counts against it."""
    if not (expressions.numel() and variables.numel()):
        return True
    curved = casadi.depends_on(casadi.jacobian(expressions, variables), variables)
    return not curved and is_smooth(expressions, variables)


def nonlinear_rows(rows: Expression, variables: Expression) -> Ints:
    """Return the numbers of the rows that are not affine."""
    if not (rows.numel() and variables.numel()):
        return np.empty(0, np.int64)
    curved = np.array(casadi.which_depends(casadi.densify(rows), variables, 2, True), bool)
    if not is_smooth(rows, variables):
        curved |= [not is_smooth(rows[i], variables) for i in range(rows.numel())]
    return np.flatnonzero(curved)


def is_smooth(expressions: Expression, variables: Expression) -> bool:
    """Whether no kink, step or comparison depends on these variables."""
    function = casadi.Function("all", [variables], [casadi.densify(expressions)], {"allow_free": True})
    rough = [i for i in range(function.n_instructions()) if function.instruction_id(i) in _ROUGH]
    if not rough:
        return True
    nodes, own = (
        function.instructions_sx().nonzeros(),
        {symbol.element_hash() for symbol in variables.nonzeros()},
    )
    operands = (nodes[i].dep(0) if nodes[i].op() == casadi.OP_IF_ELSE_ZERO else nodes[i] for i in rough)
    return not any(symbol.element_hash() in own for node in operands for symbol in casadi.symvar(node))
