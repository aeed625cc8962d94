"""Random monotone stochastic LCPs with a planted solution."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.problem import StochasticLCP


@dataclass(frozen=True)
class PlantedLcp:
    arguments: dict[str, Any]
    f: Floats
    z: Floats  # scenarios × variables

    @property
    def problem(self) -> StochasticLCP:
        return StochasticLCP(**self.arguments)


def planted_lcp(
    scenarios: int,
    n: int = 8,
    first: int = 4,
    *,
    rank: int | None = None,
    first_rank: int | None = None,
    skew: float = 1.0,
    degenerate: float = 0.0,
    free: int = 0,
    bounded: bool = False,
    varying: Collection[str] = (),
    seed: int = 0,
) -> PlantedLcp:
    """W = N', so the whole problem is monotone. The solution is unique unless a rank is lowered.

    rank, first_rank: of the symmetric parts of M and B; by default both are positive definite.
    skew: the size of their antisymmetric parts.
    degenerate: the share of pairs in which both z and w are zero.
    free: how many z are free. bounded: whether f has bounds, some of which hold it.
    varying: which of "M" and "N" differ between scenarios, as q always does.
    """
    rng = np.random.default_rng(seed)

    def monotone(copies: int, size: int, rank: int | None) -> Floats:
        root = rng.normal(size=(copies, size, size if rank is None else rank))
        turn = rng.normal(size=(copies, size, size)) * skew / np.sqrt(2 * max(size, 1))
        symmetric = root @ root.transpose(0, 2, 1) / max(size, 1) + 0.2 * np.eye(size) * (rank is None)
        return np.asarray(symmetric + turn - turn.transpose(0, 2, 1))

    M, B = monotone(scenarios if "M" in varying else 1, n, rank), monotone(1, first, first_rank)[0]
    N = (
        rng.normal(size=(n, first)) + 0.3 * rng.normal(size=(scenarios if "N" in varying else 1, n, first))
    ) / n**0.5
    basic, strict = rng.random((scenarios, n)) < 0.5, rng.random((scenarios, n)) >= degenerate
    z, w = (rng.uniform(0.2, 2, (scenarios, n)) * side * strict for side in (basic, ~basic))
    z[:, :free], w[:, :free] = rng.normal(size=(scenarios, free)), 0
    f, probabilities = rng.normal(size=first), rng.dirichlet(np.full(scenarios, 3.0))
    sides = rng.integers(-1, 2, first) * bounded  # −1 or 1 where f is at its lower or upper bound
    room = np.where(rng.random((2, first)) < 0.5 * bounded, 1.0, np.inf)
    load = probabilities @ np.einsum("...ij,...i->...j", N, z)
    arguments: dict[str, Any] = {
        "M": M if "M" in varying else M[0],
        "N": N if "N" in varying else N[0],
        "W": N.transpose(0, 2, 1) if "N" in varying else N[0].T,
        "q": w - np.einsum("...ij,...j->...i", M, z) - N @ f,
        "B": B,
        "b": B @ f - load + sides * rng.uniform(0.2, 2, first),
        "free": np.arange(n) < free,
        "f_lower": np.where(sides < 0, f, f - room[0]),
        "f_upper": np.where(sides > 0, f, f + room[1]),
        "probabilities": probabilities,
    }
    return PlantedLcp(arguments, f, z)
