"""Turns the constructor's arguments into a Model."""

from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse, as_flags
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import Model, SecondStageBuilder
from scenarist.problems.uncertainty.arguments import Shape, parse, parse_fixed, parse_vector, shape_of
from scenarist.problems.uncertainty.random_data import combine

PARTNERS = {"h_upper": "h_lower", "y_upper": "y_lower"}  # one law at the same place in both is an equality


def build_model(given: dict[str, Any]) -> Model:
    first = _first_stage(given)
    m, n = _second_stage_size(given)
    shapes: dict[str, Shape] = {"d": (n,), "D": (n, n), "W": (m, n), "T": (m, first.n)}
    shapes |= {"h_lower": (m,), "h_upper": (m,), "y_lower": (n,), "y_upper": (n,)}
    defaults = {"d": 0.0, "h_lower": -np.inf, "h_upper": np.inf, "y_lower": 0.0, "y_upper": np.inf}
    arguments = {
        name: parse(name, defaults.get(name) if given[name] is None else given[name], shape)
        for name, shape in shapes.items()
    }
    terms, scenarios = combine(arguments, given["probabilities"], PARTNERS)
    builder = SecondStageBuilder(first.n, n, m)
    for name, (entries, weights, coordinates) in terms.items():
        builder.add_flat(name, entries, weights, coordinates)
    return Model(first, builder.build(scenarios.width), scenarios)


def _first_stage(given: dict[str, Any]) -> Program:
    if given["c"] is None:
        raise InputError("c is required: one cost per first-stage variable")
    c = np.atleast_1d(parse_fixed("c", given["c"]))
    if c.ndim != 1 or len(c) == 0:
        raise InputError(f"c: expected shape (n,) with n ≥ 1, got {c.shape}")
    n = len(c)
    m = _row_count(given, ("A",), ("b_lower", "b_upper"))

    def vector(name: str, length: int, default: float) -> Floats:
        return parse_vector(name, given[name], length, default)

    def matrix(name: str, shape: Shape) -> Sparse:
        argument = parse(name, given[name], shape)
        if argument.tabled or argument.laws:
            raise InputError(f"{name}: expected shape {shape}; first-stage data cannot be random")
        return sparse.csc_array((argument.values[:, 0], np.divmod(argument.entries, n)), shape=shape)

    Q, A = matrix("Q", (n, n)), matrix("A", (m, n))
    rows = vector("b_lower", m, -np.inf), vector("b_upper", m, np.inf)
    bounds = vector("x_lower", n, 0.0), vector("x_upper", n, np.inf)
    constant = float(vector("constant", 1, 0.0)[0])
    integer = as_flags("integer", given["integer"], n, "; only first-stage variables can be integer")
    return Program(c, Q, A, *rows, *bounds, integer, constant)


def _second_stage_size(given: dict[str, Any]) -> tuple[int, int]:
    m = _row_count(given, ("W", "T"), ("h_lower", "h_upper"))
    for name in ("W", "D", "d"):
        shape = shape_of(name, given[name])
        if shape and shape[-1]:
            return m, shape[-1]
    raise InputError("the second stage has no variables: give W with shape (m, n), or d with shape (n,)")


def _row_count(given: dict[str, Any], matrices: tuple[str, ...], bounds: tuple[str, str]) -> int:
    present = [name for name in matrices if given[name] is not None]
    bounded = [name for name in bounds if given[name] is not None]
    if not present:
        if any(np.size(given[name]) for name in bounded):
            raise InputError(f"{bounded[0]} was given without {matrices[0]}")
        return 0
    shape = shape_of(present[0], given[present[0]])
    if len(shape) < 2:
        raise InputError(f"{present[0]}: expected a matrix with shape (rows, variables), got {shape}")
    if shape[-2] and not bounded:
        raise InputError(f"{present[0]} was given without {bounds[0]} or {bounds[1]}")
    return shape[-2]
