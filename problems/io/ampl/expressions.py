"""The prefix expressions of a .nl file. They are read with an explicit stack, not by recursion."""

import math
from collections.abc import Callable
from functools import partial, reduce

import casadi
from casadi import SX

from scenarist.problems.core.limits import MAX_DEPTH
from scenarist.problems.io.ampl.cursors import Cursor
from scenarist.problems.nonlinear.model import Expression

LISTED = -1  # the number of operands is the next item
_CONSTANT_FORMS = {"n": "d", "s": "h", "l": "i"}  # a real, a short and a long, as `struct` reads them
Operator = tuple[int, Callable[..., Expression]]


def _unary(name: str) -> Operator:
    return 1, partial(SX.unary, getattr(casadi, f"OP_{name}"))


def _binary(name: str) -> Operator:
    return 2, partial(SX.binary, getattr(casadi, f"OP_{name}"))


def _listed(name: str) -> Operator:
    return LISTED, lambda *operands: reduce(_binary(name)[1], operands)


def _logistic(x: Expression) -> Expression:
    """Return 1 / (1 + exp(−x)), in a form whose derivatives do not overflow."""
    sign = casadi.copysign(1, x)
    return casadi.exp((1 - sign) / 2 * x) / (1 + casadi.exp(-sign * x))


def _signed_power(x: Expression, power: Expression) -> Expression:
    """Return sign(x) |x|^power. It is written without abs, which would be taken for a kink."""
    sign = casadi.copysign(1, x)
    return sign * (sign * x) ** power


_OPERATORS: dict[int, Operator] = {
    0: _binary("ADD"),
    1: _binary("SUB"),
    2: _binary("MUL"),
    3: _binary("DIV"),
    5: _binary("POW"),
    6: (2, lambda a, b: casadi.fmax(a - b, 0)),
    11: _listed("FMIN"),
    12: _listed("FMAX"),
    15: _unary("FABS"),
    16: _unary("NEG"),
    20: _binary("OR"),
    21: _binary("AND"),
    22: _binary("LT"),
    23: _binary("LE"),
    24: _binary("EQ"),
    28: (2, lambda a, b: b <= a),
    29: (2, lambda a, b: b < a),
    30: _binary("NE"),
    34: _unary("NOT"),
    35: (3, casadi.if_else),
    37: _unary("TANH"),
    38: _unary("TAN"),
    39: _unary("SQRT"),
    40: _unary("SINH"),
    41: _unary("SIN"),
    42: (1, lambda a: casadi.log(a) / math.log(10)),
    43: _unary("LOG"),
    44: _unary("EXP"),
    45: _unary("COSH"),
    46: _unary("COS"),
    47: _unary("ATANH"),
    48: _binary("ATAN2"),
    49: _unary("ATAN"),
    50: _unary("ASINH"),
    51: _unary("ASIN"),
    52: _unary("ACOSH"),
    53: _unary("ACOS"),
    54: _listed("ADD"),
    70: _listed("AND"),
    71: _listed("OR"),
    76: _binary("POW"),
    77: _unary("SQ"),
    78: _binary("POW"),
    79: (1, _logistic),
    80: (2, _signed_power),
}
_REFUSED = {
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
    pending: list[tuple[Callable[..., Expression], int, list[Expression]]] = []
    while True:
        kind = cursor.letter("an expression")
        if kind == "o":
            count, apply = _operator(cursor)
            if count == LISTED:
                cursor.begin("a count")
                count = cursor.whole("a count of operands")
            if len(pending) == MAX_DEPTH:
                raise cursor.error(f"the expression is nested more than {MAX_DEPTH:,} deep")
            if count:
                pending.append((apply, count, []))
                continue
            value = SX(0)
        elif kind in _CONSTANT_FORMS:
            value = SX(cursor.number(form=_CONSTANT_FORMS[kind]))
        elif kind == "v":
            index = cursor.whole("a variable")
            if (value := variables.get(index)) is None:
                raise cursor.error(f"v{index} is neither a variable nor defined above")
        else:
            raise cursor.unexpected("an operator, a number or a variable", "onslv")
        while pending:
            apply, count, operands = pending[-1]
            operands.append(value)
            if len(operands) < count:
                break
            value = apply(*pending.pop()[2])
        else:
            return value


def _operator(cursor: Cursor) -> Operator:
    code = cursor.operator()
    if code in _REFUSED:
        raise cursor.error(f"the operator {_REFUSED[code]} (o{code}) is not supported")
    if code not in _OPERATORS:
        raise cursor.error(f"the operator o{code} is unknown")
    return _OPERATORS[code]
