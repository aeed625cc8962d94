"""Rebuilds a model's scalar CasADi graph with some of its operations replaced."""

from collections.abc import Callable
from typing import NamedTuple

import casadi
from casadi import SX

from scenarist.problems.nonlinear.model import Expression, Function


class Instruction(NamedTuple):
    number: int
    code: int
    operands: list[Expression]  # in the new graph


def operations(function: Function) -> set[int]:
    return {function.instruction_id(i) for i in range(function.n_instructions())}


def has_plain_graph(function: Function) -> bool:
    """Return whether the function is a scalar graph that calls no other."""
    return bool(function.is_a("SXFunction")) and casadi.OP_CALL not in operations(function)


def replayed(
    function: Function, x: Expression, xi: Expression, replacement: Callable[[Instruction], Expression | None]
) -> tuple[Expression, Expression]:
    """Return the objective and the rows of the function at x and ξ. Each operation's result is what
    `replacement` gives for it, or as before if that is None."""
    inputs = [x.nonzeros(), xi.nonzeros()]
    outputs = [[SX(0)] * function.nnz_out(i) for i in range(2)]
    work: dict[int, Expression] = {}
    for i in range(function.n_instructions()):
        code = function.instruction_id(i)
        sources, target = function.instruction_input(i), function.instruction_output(i)
        if code == casadi.OP_OUTPUT:
            outputs[target[0]][target[1]] = work[sources[0]]
        elif code == casadi.OP_INPUT:
            work[target[0]] = inputs[sources[0]][sources[1]]
        elif code == casadi.OP_CONST:
            work[target[0]] = SX(function.instruction_constant(i))
        else:
            operands = [work[source] for source in sources]
            result = replacement(Instruction(i, code, operands))
            if result is None:
                result = SX.unary(code, *operands) if len(operands) == 1 else SX.binary(code, *operands)
            work[target[0]] = result
    return outputs[0][0], casadi.vertcat(SX(0, 1), *outputs[1])
