"""Inspects CasADi's scalar (SX) expression graphs, and rebuilds them with some operations replaced."""

from collections.abc import Callable
from typing import NamedTuple

import casadi
from casadi import SX

from scenarist.problems.nonlinear.model import Expression, Function


class Instruction(NamedTuple):
    """One operation of a function that is being rebuilt."""

    position: int  # among the function's instructions
    operation: int  # one of CasADi's codes, such as OP_ADD
    operands: list[Expression]  # in the new graph


def operands_of(node: Expression) -> list[Expression]:
    """Return the operands of a scalar expression's outermost operation."""
    return [node.dep(i) for i in range(node.n_dep())]


def symbol_hashes(symbols: Expression) -> set[int]:
    """Return the hashes by which these scalar symbols can be recognised in a graph."""
    return {symbol.element_hash() for symbol in symbols.nonzeros()}


def contains_symbol(expression: Expression, hashes: set[int]) -> bool:
    """Return whether any symbol with one of these hashes occurs in the expression."""
    return any(symbol.element_hash() in hashes for symbol in casadi.symvar(expression))


def operations_in(function: Function) -> set[int]:
    """Return the codes of all the operations that a function uses."""
    return {function.instruction_id(i) for i in range(function.n_instructions())}


def has_plain_graph(function: Function) -> bool:
    """Return whether the function is a scalar graph that calls no other function."""
    return bool(function.is_a("SXFunction")) and casadi.OP_CALL not in operations_in(function)


def rebuild(
    function: Function, x: Expression, xi: Expression, replacement: Callable[[Instruction], Expression | None]
) -> tuple[Expression, Expression]:
    """Return f and g of a model's function (x, ξ) → (f, g), evaluated symbolically one step at a time.

    The result of each operation is what `replacement` gives for it, or the usual one if that is None.
    """
    inputs = [x.nonzeros(), xi.nonzeros()]
    outputs = [[SX(0)] * function.nnz_out(i) for i in range(2)]
    registers: dict[int, Expression] = {}
    for position in range(function.n_instructions()):
        operation = function.instruction_id(position)
        sources = function.instruction_input(position)
        target = function.instruction_output(position)
        if operation == casadi.OP_OUTPUT:
            output, entry = target
            outputs[output][entry] = registers[sources[0]]
        elif operation == casadi.OP_INPUT:
            argument, entry = sources
            registers[target[0]] = inputs[argument][entry]
        elif operation == casadi.OP_CONST:
            registers[target[0]] = SX(function.instruction_constant(position))
        else:
            operands = [registers[source] for source in sources]
            result = replacement(Instruction(position, operation, operands))
            if result is None:
                apply = SX.unary if len(operands) == 1 else SX.binary
                result = apply(operation, *operands)
            registers[target[0]] = result
    objective, rows = outputs
    return objective[0], casadi.vertcat(SX(0, 1), *rows)
