"""The stochastic linear complementarity problem as users see it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from scenarist.problems.core.arrays import Floats, as_flags, refuse_where, uncrossed
from scenarist.problems.core.errors import InputError
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.uncertainty.arguments import (
    checked_names,
    parse_fixed,
    parse_random,
    parse_vector,
    shape_of,
)
from scenarist.problems.uncertainty.input_types import FixedData, FlagsOrIndices, RandomData
from scenarist.problems.uncertainty.random_data import combine_arguments


class StochasticLCP:
    """A two-stage stochastic linear complementarity problem: find f, and a z for each scenario, such that

        0 ≤ z ⊥ Mz + Nf + q ≥ 0                       in each scenario
        Bf − E[Wz] − b ⊥ f in [f_lower, f_upper]

    M, N, q, W: may be random, in any of the forms that `TwoStageQP` takes.
    B, b: are fixed. Any data but M may be left out, and are then zero.
    free: marks, by flags or indices, the z that have no sign and whose rows are equations.
    f_lower, f_upper: by default f is free, and its rows are equations too.
    probabilities: of the scenarios, if some data have a scenario axis. By default they are equal.
    f_names, z_names: label the variables in results and messages.
    """

    def __init__(
        self,
        M: RandomData | None = None,
        N: RandomData | None = None,
        q: RandomData | None = None,
        W: RandomData | None = None,
        B: FixedData | None = None,
        b: FixedData | None = None,
        free: FlagsOrIndices | None = None,
        f_lower: FixedData | None = None,
        f_upper: FixedData | None = None,
        probabilities: ArrayLike | None = None,
        *,
        f_names: Sequence[str] | None = None,
        z_names: Sequence[str] | None = None,
    ) -> None:
        n = _z_size(M)
        f_size = _f_size(N, W, B, b)
        given = {"M": (M, (n, n)), "N": (N, (n, f_size)), "W": (W, (f_size, n)), "q": (q, (n,))}
        arguments = {}
        for name, (value, shape) in given.items():
            is_empty = 0 in shape
            arguments[name] = parse_random(name, None if is_empty else value, shape)
        terms, scenarios = combine_arguments(arguments, probabilities, {})

        builder = lcp_builder(n, f_size)
        for name, (entries, weights, coordinates) in terms.items():
            builder.add_flat(name, entries, weights, coordinates)
        builder.add("b", np.arange(f_size), 0, parse_vector("b", b, f_size, 0.0))
        first_stage_matrix = _parse_first_stage_matrix(B, f_size)
        lower, upper = _parse_bounds(f_lower, f_upper, f_size)
        self.numerical_model = LcpModel(
            data=builder.data(scenarios.width),
            free=as_flags("free", free, n),
            B=first_stage_matrix,
            lower=lower,
            upper=upper,
            scenarios=scenarios,
        )
        self.x_names = checked_names("f", f_names, f_size)
        self.z_names = checked_names("z", z_names, n)

    @property
    def scenario_count(self) -> int | None:
        """The number of scenarios, or None if a distribution has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} first-stage variables, then {len(self.z_names)}"
        return f"<{type(self).__name__}: {sizes}, {self.scenario_count or '∞'} scenarios>"


def _z_size(M: RandomData | None) -> int:
    shape = shape_of("M", M)
    if len(shape) < 2 or shape[-1] == 0:
        raise InputError(f"M: expected shape (n, n) or (scenarios, n, n) with n ≥ 1, got {shape}")
    return shape[-1]


def _f_size(N: RandomData | None, W: RandomData | None, B: FixedData | None, b: FixedData | None) -> int:
    """Return the number of entries of f, from the first of these arguments that is given, or else zero."""
    if N is not None:
        return _matrix_shape("N", N)[-1]
    if W is not None:
        return _matrix_shape("W", W)[-2]
    if B is None and b is None:
        return 0
    shape = shape_of("b", b) if B is None else shape_of("B", B)
    return shape[-1] if shape else 1


def _matrix_shape(name: str, value: RandomData) -> tuple[int, ...]:
    shape = shape_of(name, value)
    if len(shape) < 2:
        raise InputError(f"{name}: expected a matrix, got shape {shape}")
    return shape


def _parse_first_stage_matrix(B: FixedData | None, f_size: int) -> Floats:
    shape = (f_size, f_size)
    matrix = np.zeros(shape) if B is None else np.atleast_2d(parse_fixed("B", B))
    if matrix.shape != shape:
        raise InputError(f"B: expected shape {shape}, got {matrix.shape}")
    return matrix


def _parse_bounds(f_lower: FixedData | None, f_upper: FixedData | None, f_size: int) -> tuple[Floats, Floats]:
    lower = parse_vector("f_lower", f_lower, f_size, -np.inf)
    upper = parse_vector("f_upper", f_upper, f_size, np.inf)
    lower = uncrossed(lower, upper)
    refuse_where("f_lower", lower > upper, "is above f_upper")
    return lower, upper
