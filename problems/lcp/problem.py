"""The stochastic linear complementarity problem as users see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import as_flags, refuse_where, uncrossed
from scenarist.problems.core.errors import InputError
from scenarist.problems.lcp.model import LcpModel, lcp_builder
from scenarist.problems.uncertainty.arguments import names_of, parse, parse_fixed, parse_vector, shape_of
from scenarist.problems.uncertainty.random_data import combine


class StochasticLCP:
    """0 ≤ z ⊥ Mz + Nf + q ≥ 0 in each scenario, and Bf − E[Wz] − b ⊥ f in [f_lower, f_upper].

    `free` marks, by flags or indices, the z that have no sign and whose rows are equations. f is free unless
    bounds are given, and then its row is an equation too. Absent data are zero. Each of M, N, q and W may be
    random, in any of the forms that `TwoStageQP` takes.
    """

    def __init__(
        self,
        M: Any = None,
        N: Any = None,
        q: Any = None,
        W: Any = None,
        B: Any = None,
        b: Any = None,
        free: Any = None,
        f_lower: Any = None,
        f_upper: Any = None,
        probabilities: Any = None,
        *,
        f_names: Sequence[str] | None = None,
        z_names: Sequence[str] | None = None,
    ) -> None:
        n, first = _sizes(M, N, W, B, b)
        given = {"M": (M, (n, n)), "N": (N, (n, first)), "W": (W, (first, n)), "q": (q, (n,))}
        arguments = {
            name: parse(name, value if all(shape) else None, shape) for name, (value, shape) in given.items()
        }
        terms, scenarios = combine(arguments, probabilities, {})
        builder = lcp_builder(n, first)
        for name, (entries, weights, coordinates) in terms.items():
            builder.add_flat(name, entries, weights, coordinates)
        builder.add("b", np.arange(first), 0, parse_vector("b", b, first, 0.0))
        matrix = np.zeros((first, first)) if B is None else np.atleast_2d(parse_fixed("B", B))
        if matrix.shape != (first, first):
            raise InputError(f"B: expected shape {(first, first)}, got {matrix.shape}")
        lower, upper = (
            parse_vector("f_lower", f_lower, first, -np.inf),
            parse_vector("f_upper", f_upper, first, np.inf),
        )
        lower = uncrossed(lower, upper)
        refuse_where("f_lower", lower > upper, "is above f_upper")
        self.numerical_model = LcpModel(
            builder.data(scenarios.width), as_flags("free", free, n), matrix, lower, upper, scenarios
        )
        self.x_names, self.z_names = names_of("f", f_names, first), names_of("z", z_names, n)

    @property
    def scenario_count(self) -> int | None:
        """None when a law has infinitely many outcomes."""
        return self.numerical_model.scenarios.count

    def __repr__(self) -> str:
        sizes = f"{len(self.x_names)} first-stage variables, then {len(self.z_names)}"
        return f"<{type(self).__name__}: {sizes}, {self.scenario_count or '∞'} scenarios>"


def _sizes(M: Any, N: Any, W: Any, B: Any, b: Any) -> tuple[int, int]:
    """Of z and of f."""
    shape = shape_of("M", M)
    if len(shape) < 2 or shape[-1] == 0:
        raise InputError(f"M: expected shape (n, n) or (scenarios, n, n) with n ≥ 1, got {shape}")
    for name, value, axis in (("N", N, -1), ("W", W, -2), ("B", B, -1), ("b", b, -1)):
        if value is not None:
            own = shape_of(name, value)
            if name in "NW" and len(own) < 2:
                raise InputError(f"{name}: expected a matrix, got shape {own}")
            return shape[-1], own[axis] if own else 1
    return shape[-1], 0
