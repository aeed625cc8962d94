"""Checks the arguments of `TwoStageQP`, and builds the two stages from them.

Each function takes a dictionary `given` of the user's arguments by their names, with None for those left out.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Sparse, as_flags
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder
from scenarist.problems.uncertainty.arguments import Shape, parse_fixed, parse_random, parse_vector, shape_of
from scenarist.problems.uncertainty.random_data import combine_arguments
from scenarist.problems.uncertainty.scenarios import Scenarios

# One distribution at the same entry of both bounds is drawn once, which gives a random equality.
LOWER_BOUND_OF = {"h_upper": "h_lower", "y_upper": "y_lower"}
# A matrix that is left out is zero.
SECOND_STAGE_DEFAULTS = {"d": 0.0, "h_lower": -np.inf, "h_upper": np.inf, "y_lower": 0.0, "y_upper": np.inf}


def parse_first_stage(given: dict[str, Any]) -> Program:
    """Return the first stage as a program in x."""
    if given["c"] is None:
        raise InputError("c is required: one cost per first-stage variable")
    c = np.atleast_1d(parse_fixed("c", given["c"]))
    if c.ndim != 1 or len(c) == 0:
        raise InputError(f"c: expected shape (n,) with n ≥ 1, got {c.shape}")
    n = len(c)
    m = _row_count(given, matrices=("A",), bounds=("b_lower", "b_upper"))
    return Program(
        cost=c,
        hessian=_fixed_matrix("Q", given["Q"], (n, n)),
        matrix=_fixed_matrix("A", given["A"], (m, n)),
        row_lower=parse_vector("b_lower", given["b_lower"], m, default=-np.inf),
        row_upper=parse_vector("b_upper", given["b_upper"], m, default=np.inf),
        lower=parse_vector("x_lower", given["x_lower"], n, default=0.0),
        upper=parse_vector("x_upper", given["x_upper"], n, default=np.inf),
        constant=float(parse_vector("constant", given["constant"], 1, default=0.0)[0]),
        integer=as_flags("integer", given["integer"], n, "; only first-stage variables can be integer"),
    )


def parse_second_stage(
    given: dict[str, Any], n_first: int, probabilities: ArrayLike | None
) -> tuple[SecondStage, Scenarios]:
    """Return the second stage that follows `n_first` first-stage variables, and the distribution of its ξ."""
    m = _row_count(given, matrices=("W", "T"), bounds=("h_lower", "h_upper"))
    n = _recourse_variable_count(given)
    shapes: dict[str, Shape] = {
        "d": (n,),
        "D": (n, n),
        "W": (m, n),
        "T": (m, n_first),
        "h_lower": (m,),
        "h_upper": (m,),
        "y_lower": (n,),
        "y_upper": (n,),
    }
    arguments = {}
    for name, shape in shapes.items():
        value = SECOND_STAGE_DEFAULTS.get(name) if given[name] is None else given[name]
        arguments[name] = parse_random(name, value, shape)
    terms, scenarios = combine_arguments(arguments, probabilities, LOWER_BOUND_OF)
    builder = SecondStageBuilder(n_first, n, m)
    for name, (entries, weights, coordinates) in terms.items():
        builder.add_flat(name, entries, weights, coordinates)
    return builder.build(scenarios.width), scenarios


def _fixed_matrix(name: str, value: Any, shape: tuple[int, int]) -> Sparse:
    """Return a first-stage matrix in CSC format."""
    argument = parse_random(name, value, shape)
    if argument.has_scenario_axis or argument.random_entries:
        raise InputError(f"{name}: expected shape {shape}; first-stage data cannot be random")
    rows, columns = np.divmod(argument.entries, shape[1])
    return sparse.csc_array((argument.values[:, 0], (rows, columns)), shape=shape)


def _recourse_variable_count(given: dict[str, Any]) -> int:
    """Return the length of y, from the first argument that shows it."""
    for name in ("W", "D", "d"):
        shape = shape_of(name, given[name])
        if shape and shape[-1]:
            return shape[-1]
    raise InputError("the second stage has no variables: give W with shape (m, n), or d with shape (n,)")


def _row_count(given: dict[str, Any], matrices: tuple[str, ...], bounds: tuple[str, str]) -> int:
    """Return the number of constraints of a stage whose matrices and row bounds have these names."""
    given_matrices = [name for name in matrices if given[name] is not None]
    given_bounds = [name for name in bounds if given[name] is not None]
    if not given_matrices:
        if any(np.size(given[name]) for name in given_bounds):
            raise InputError(f"{given_bounds[0]} was given without {matrices[0]}")
        return 0
    name = given_matrices[0]
    shape = shape_of(name, given[name])
    if len(shape) < 2:
        raise InputError(f"{name}: expected a matrix with shape (rows, variables), got {shape}")
    if shape[-2] and not given_bounds:
        raise InputError(f"{name} was given without {bounds[0]} or {bounds[1]}")
    return shape[-2]
