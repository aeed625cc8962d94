"""Reads the expressions of a .nl file as CasADi expressions.

They are in prefix (Polish) notation. Each item is an operator (o), a variable (v) or a number (n, s or l).
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import casadi
from casadi import SX

from scenarist.problems.core.limits import MAX_DEPTH
from scenarist.problems.io.ampl.cursors import DOUBLE, INT, SHORT, Cursor
from scenarist.problems.nonlinear.model import Expression

_CONSTANTS_STORED_AS = {"n": DOUBLE, "s": SHORT, "l": INT}  # by the item's letter


class _Operator(NamedTuple):
    """A function of expressions, and how many operands it takes."""

    arity: int | None  # None if the next item gives the number of operands
    apply: Callable[..., Expression]


def _unary(casadi_code: int) -> _Operator:
    return _Operator(1, partial(SX.unary, casadi_code))


def _binary(casadi_code: int) -> _Operator:
    return _Operator(2, partial(SX.binary, casadi_code))


def _variadic(casadi_code: int) -> _Operator:
    """Return the operator that applies a binary one to any number of operands, from the left."""
    binary = partial(SX.binary, casadi_code)
    return _Operator(None, lambda *operands: reduce(binary, operands))


def _logistic(x: Expression) -> Expression:
    """Return 1 / (1 + exp(−x)), in a form whose derivatives do not overflow."""
    sign = casadi.copysign(1, x)
    return casadi.exp((1 - sign) / 2 * x) / (1 + casadi.exp(-sign * x))


def _signed_power(x: Expression, power: Expression) -> Expression:
    """Return sign(x) |x|^power. It is written without abs, which would be taken for nonsmooth."""
    sign = casadi.copysign(1, x)
    return sign * (sign * x) ** power


# The operators, by their code in the file.
_OPERATORS = {
    0: _binary(casadi.OP_ADD),
    1: _binary(casadi.OP_SUB),
    2: _binary(casadi.OP_MUL),
    3: _binary(casadi.OP_DIV),
    5: _binary(casadi.OP_POW),
    6: _Operator(2, lambda a, b: casadi.fmax(a - b, 0)),  # AMPL's operator `less`
    11: _variadic(casadi.OP_FMIN),
    12: _variadic(casadi.OP_FMAX),
    15: _unary(casadi.OP_FABS),
    16: _unary(casadi.OP_NEG),
    20: _binary(casadi.OP_OR),
    21: _binary(casadi.OP_AND),
    22: _binary(casadi.OP_LT),
    23: _binary(casadi.OP_LE),
    24: _binary(casadi.OP_EQ),
    28: _Operator(2, lambda a, b: b <= a),
    29: _Operator(2, lambda a, b: b < a),
    30: _binary(casadi.OP_NE),
    34: _unary(casadi.OP_NOT),
    35: _Operator(3, casadi.if_else),
    37: _unary(casadi.OP_TANH),
    38: _unary(casadi.OP_TAN),
    39: _unary(casadi.OP_SQRT),
    40: _unary(casadi.OP_SINH),
    41: _unary(casadi.OP_SIN),
    42: _Operator(1, lambda a: casadi.log(a) / math.log(10)),
    43: _unary(casadi.OP_LOG),
    44: _unary(casadi.OP_EXP),
    45: _unary(casadi.OP_COSH),
    46: _unary(casadi.OP_COS),
    47: _unary(casadi.OP_ATANH),
    48: _binary(casadi.OP_ATAN2),
    49: _unary(casadi.OP_ATAN),
    50: _unary(casadi.OP_ASINH),
    51: _unary(casadi.OP_ASIN),
    52: _unary(casadi.OP_ACOSH),
    53: _unary(casadi.OP_ACOS),
    54: _variadic(casadi.OP_ADD),
    70: _variadic(casadi.OP_AND),
    71: _variadic(casadi.OP_OR),
    76: _binary(casadi.OP_POW),
    77: _unary(casadi.OP_SQ),
    78: _binary(casadi.OP_POW),
    79: _Operator(1, _logistic),
    80: _Operator(2, _signed_power),
}
_UNSUPPORTED_OPERATORS = {
    4: "mod",
    13: "floor",
    14: "ceil",
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    59: "count",
    60: "numberof",
    61: "numberof",
    62: "atleast",
    63: "atmost",
    64: "piecewise-linear term",
    65: "symbolic if",
    66: "exactly",
    67: "not atleast",
    68: "not atmost",
    69: "not exactly",
    72: "implication",
    73: "iff",
    74: "alldiff",
    75: "not alldiff",
}


def read_expression(cursor: Cursor, variables: dict[int, Expression]) -> Expression:
    """Read one expression. It may be too deep for recursion, so an explicit stack is used."""
    # The operators that still lack operands, each with the number that it takes and those read so far.
    pending: list[tuple[Callable[..., Expression], int, list[Expression]]] = []
    while True:
        letter = cursor.require_letter("an expression")
        if letter == "o":
            arity, apply = _read_operator(cursor)
            if arity is None:
                cursor.begin_item("a count")
                arity = cursor.read_integer("a count of operands")
            if len(pending) == MAX_DEPTH:
                raise cursor.error(f"the expression is nested more than {MAX_DEPTH:,} deep")
            if arity > 0:
                pending.append((apply, arity, []))
                continue
            value = SX(0)  # an empty sum, or the like
        elif letter in _CONSTANTS_STORED_AS:
            value = SX(cursor.read_number(_CONSTANTS_STORED_AS[letter]))
        elif letter == "v":
            index = cursor.read_integer("a variable")
            if index not in variables:
                raise cursor.error(f"v{index} is neither a variable nor defined above")
            value = variables[index]
        else:
            raise cursor.unexpected_letter("an operator, a number or a variable", "onslv")

        # The value is an operand of the innermost operator. If it is the last, the result is one in turn.
        while pending:
            apply, arity, operands = pending[-1]
            operands.append(value)
            if len(operands) < arity:
                break
            pending.pop()
            value = apply(*operands)
        if not pending:
            return value


def _read_operator(cursor: Cursor) -> _Operator:
    code = cursor.read_operator()
    if code in _UNSUPPORTED_OPERATORS:
        raise cursor.error(f"the operator {_UNSUPPORTED_OPERATORS[code]} (o{code}) is not supported")
    if code not in _OPERATORS:
        raise cursor.error(f"the operator o{code} is unknown")
    return _OPERATORS[code]
