"""Checks that a random Parameter has what it declares, such as a sign or symmetry, in every scenario.

CVXPY relies on those declarations when it compiles the model. Throughout, `loading` is the matrix that turns
(ξ, 1) into the Parameter's entries, row by row.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.modelling.cvxpy.attributes import structural_zeros
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.problems.uncertainty.random_data import infima
from scenarist.problems.uncertainty.scenarios import Scenarios

SYMMETRY_TOLERANCE = 1e-9  # relative to 1 + the magnitude of an entry


class _Requirement(NamedTuple):
    """The condition rows @ (ξ, 1) ≥ 0, which has a row for each entry of a Parameter."""

    rows: Sparse
    violation: str  # what a message says of an entry that does not meet it
    is_sign: bool = False


def place_of(parameter: cp.Parameter) -> str:
    """Return how a message refers to the scenarios that were given for a Parameter."""
    return f"scenarios[{parameter.name()}]"


def check_attributes(
    parameter: cp.Parameter, loading: Sparse, scenarios: Scenarios, needs_sign: Callable[[cp.Parameter], bool]
) -> None:
    """Raise an InputError if some scenario contradicts the Parameter's sign, symmetry or sparsity.

    A sign that a continuous distribution can violate only gives a warning, unless needs_sign(parameter) says
    that the model's convexity rests on it.
    """
    requirements = _requirements(parameter, loading)
    if not requirements:
        return
    tolerances: Floats | float = 0.0
    if _is_symmetric(parameter):
        tolerances = SYMMETRY_TOLERANCE * (1 + np.abs(loading[:, :-1] @ np.abs(scenarios.mean())))
    place = place_of(parameter)
    for rows, violation, is_sign in requirements:
        least, finite_factors_only = infima(rows, scenarios)
        violated = np.flatnonzero(least < -tolerances)
        if len(violated) == 0:
            continue
        entry = _entry_name(parameter, violated[0])
        if finite_factors_only[violated[0]] or not is_sign or needs_sign(parameter):
            raise InputError(f"{place}: in some scenario {entry} {violation}, as the Parameter declares")
        warn(
            f"{place}: under its distribution {entry} {violation} in all outcomes. Convexity does not rely "
            "on that sign, but if a constraint does, the problem is infeasible; truncate the distribution to "
            "rule that out"
        )


def _is_symmetric(parameter: cp.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _requirements(parameter: cp.Parameter, loading: Sparse) -> list[_Requirement]:
    """Return the linear conditions that a Parameter's attributes imply."""
    requirements = []
    if parameter.is_nonneg():
        requirements.append(_Requirement(loading, "is not nonneg", is_sign=True))
    if parameter.is_nonpos():
        requirements.append(_Requirement(-loading, "is not nonpos", is_sign=True))
    if _is_symmetric(parameter):
        mirrored = np.arange(parameter.size).reshape(parameter.shape).swapaxes(-1, -2).ravel()
        requirements.append(_Requirement(loading - loading[mirrored], "is not symmetric"))
    zeros = structural_zeros(parameter)
    if zeros.any():
        outside = sparse.diags_array(zeros.astype(np.float64)) @ loading
        requirements.append(_Requirement(outside, "is not zero outside its pattern"))
        requirements.append(_Requirement(-outside, "is not zero outside its pattern"))
    return requirements


def _entry_name(parameter: cp.Parameter, entry: int) -> str:
    """Return the name of an entry that is counted row by row, such as M[0, 1]."""
    name: str = parameter.name()
    if not parameter.shape:
        return name
    return f"{name}[{', '.join(map(str, np.unravel_index(entry, parameter.shape)))}]"


def check_binary(parameter: cp.Parameter, loading: Sparse, scenarios: Scenarios) -> None:
    """Raise an InputError unless a Parameter that is used in cp.logic is always 0 or 1.

    Each of its entries is either a constant or a coordinate of ξ.
    """
    is_binary: list[bool] = []  # for each coordinate
    for factor in scenarios.factors:
        if isinstance(factor, FiniteFactor):
            is_binary += [bool(np.isin(outcomes, (0, 1)).all()) for outcomes in factor.outcomes]
        else:
            is_binary += [False] * factor.width
    constants = loading[:, [-1]].toarray()
    _, coordinates = loading[:, :-1].nonzero()
    if not (np.isin(constants, (0, 1)).all() and all(is_binary[j] for j in coordinates)):
        raise InputError(f"{place_of(parameter)}: is used in cp.logic, so it must always be 0 or 1")
