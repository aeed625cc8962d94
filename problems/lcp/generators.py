"""Random monotone stochastic LCPs with a planted solution."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.problem import StochasticLCP

DEFINITE_SHIFT = 0.2  # on the diagonal of a matrix that is to be positive definite
N_DEVIATION = 0.3  # of a scenario's N from the common one, relative to the entries of that
MIN_POSITIVE, MAX_POSITIVE = 0.2, 2  # the range of the positive member of a complementary pair


@dataclass(frozen=True)
class PlantedLcp:
    """The arguments of a `StochasticLCP`, with a solution that is known by construction."""

    arguments: dict[str, Any]
    f: Floats
    z: Floats  # scenarios × variables

    @property
    def problem(self) -> StochasticLCP:
        """A new problem with these arguments."""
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
    """Return a random problem whose q and b are chosen to make a random f and z its solution.

    W = N', so the whole problem is monotone. The solution is unique unless a rank is lowered.

    n, first: the number of entries of z, and of f.
    rank, first_rank: of the symmetric parts of M and B; by default both are positive definite.
    skew: the size of their antisymmetric parts.
    degenerate: the share of pairs in which both z and w are zero.
    free: how many z are free.
    bounded: whether f has bounds, some of which are active.
    varying: which of "M" and "N" differ between scenarios, as q always does.
    """
    rng = np.random.default_rng(seed)
    M = _monotone_matrices(rng, scenarios if "M" in varying else 1, n, rank, skew)
    B = _monotone_matrices(rng, 1, first, first_rank, skew)[0]
    common_N = rng.normal(size=(n, first))
    deviations = rng.normal(size=(scenarios if "N" in varying else 1, n, first))
    N = (common_N + N_DEVIATION * deviations) / n**0.5

    z, w = _complementary_pairs(rng, (scenarios, n), degenerate, free)
    f = rng.normal(size=first)
    probabilities = rng.dirichlet(np.full(scenarios, 3.0))
    active_side, f_lower, f_upper = _bounds_around(rng, f, bounded)
    expected_wz = probabilities @ np.einsum("...ij,...i->...j", N, z)
    arguments: dict[str, Any] = {
        "M": M if "M" in varying else M[0],
        "N": N if "N" in varying else N[0],
        "W": N.transpose(0, 2, 1) if "N" in varying else N[0].T,
        "q": w - np.einsum("...ij,...j->...i", M, z) - N @ f,
        "B": B,
        "b": B @ f - expected_wz + active_side * rng.uniform(MIN_POSITIVE, MAX_POSITIVE, first),
        "free": np.arange(n) < free,
        "f_lower": f_lower,
        "f_upper": f_upper,
        "probabilities": probabilities,
    }
    return PlantedLcp(arguments, f, z)


def _monotone_matrices(
    rng: np.random.Generator, count: int, size: int, rank: int | None, skew: float
) -> Floats:
    """Return matrices whose symmetric parts are semidefinite of a given rank, or definite if that is None."""
    root = rng.normal(size=(count, size, size if rank is None else rank))
    asymmetric = rng.normal(size=(count, size, size)) * skew / np.sqrt(2 * max(size, 1))
    shift = DEFINITE_SHIFT if rank is None else 0.0
    symmetric = root @ root.transpose(0, 2, 1) / max(size, 1) + shift * np.eye(size)
    return np.asarray(symmetric + asymmetric - asymmetric.transpose(0, 2, 1))


def _complementary_pairs(
    rng: np.random.Generator, shape: tuple[int, int], degenerate: float, free: int
) -> tuple[Floats, Floats]:
    """Return z and w with 0 ≤ z ⊥ w ≥ 0, except that the first `free` columns have any z, and w = 0."""
    z_is_basic = rng.random(shape) < 0.5
    is_strict = rng.random(shape) >= degenerate
    z = np.where(z_is_basic & is_strict, rng.uniform(MIN_POSITIVE, MAX_POSITIVE, shape), 0.0)
    w = np.where(~z_is_basic & is_strict, rng.uniform(MIN_POSITIVE, MAX_POSITIVE, shape), 0.0)
    z[:, :free] = rng.normal(size=(shape[0], free))
    w[:, :free] = 0
    return z, w


def _bounds_around(rng: np.random.Generator, f: Floats, bounded: bool) -> tuple[Floats, Floats, Floats]:
    """Return which bound of each entry of f is active (−1 the lower, 1 the upper, 0 neither), and the bounds.

    Half of the inactive bounds are one away, and the others infinite.
    """
    # These are drawn in any case, so that `bounded` does not change the rest of the problem.
    active_side = rng.integers(-1, 2, len(f)).astype(float)
    distances = np.where(rng.random((2, len(f))) < 0.5, 1.0, np.inf)
    if not bounded:
        active_side[:] = 0
        distances[:] = np.inf
    lower = np.where(active_side < 0, f, f - distances[0])
    upper = np.where(active_side > 0, f, f + distances[1])
    return active_side, lower, upper
