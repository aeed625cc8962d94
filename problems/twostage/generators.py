"""Random two-stage QPs with a planted optimum, in the manner of Chen and Womersley (2000).

A solution and its multipliers are drawn first; h and c are then set so that they satisfy the optimality
conditions. Both Hessians are positive definite, so the optimum is unique.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.problem import TwoStageQP


@dataclass(frozen=True)
class Planted:
    problem: TwoStageQP
    objective: float
    x: Floats
    y: Floats  # scenarios × variables


def planted_qp(
    scenarios: int,
    first: tuple[int, int] = (4, 5),
    second: tuple[int, int] = (4, 5),
    *,
    condition: tuple[float, float] = (10.0, 10.0),
    active: float = 0.5,
    degenerate: float = 0.0,
    varying: Collection[str] = (),
    density: float = 1.0,
    seed: int = 0,
) -> Planted:
    """Each stage has the given (rows, variables); rows read Ax ≥ b and Tx + Wy ≥ h, with x, y ≥ 0.

    condition: the condition numbers of Q and D.
    active: the share of constraints that hold with equality at the optimum.
    degenerate: the share of those whose multiplier is zero.
    varying: which of "d", "D", "W" and "T" differ between scenarios, as h always does.
    density: the share of nonzeros in W, T and, roughly, D.
    """
    if (
        scenarios < 1
        or min(condition) < 1
        or not (0 <= active <= 1 and 0 <= degenerate <= 1 and 0 < density <= 1)
    ):
        raise InputError(
            "planted_qp: expected scenarios and condition of at least 1, and shares between 0 and 1"
        )
    if unknown := set(varying) - set("dDWT"):
        raise InputError(f"varying: expected some of d, D, W and T, got {sorted(unknown)}")
    rng, (m1, n1), (m2, n2) = np.random.default_rng(seed), first, second

    def copies(field: str) -> int:
        return scenarios if field in varying else 1

    def complementary(*shape: int) -> tuple[Floats, Floats]:
        """Slacks and multipliers."""
        tight = rng.random(shape) < active
        priced = tight & (rng.random(shape) >= degenerate)
        return rng.uniform(0.5, 2, shape) * ~tight, rng.uniform(0.5, 2, shape) * priced

    def matrix(field: str, columns: int) -> Floats:
        mask = rng.random((m2, columns)) < density
        mask[np.arange(m2), np.arange(m2) % columns] = True
        shared = rng.normal(size=(m2, columns))
        return np.asarray(mask * (shared + 0.3 * rng.normal(size=(copies(field), m2, columns))))

    T, W = matrix("T", n1), matrix("W", n2)
    # Raising every y raises every row, so any x is feasible.
    W[:, np.arange(m2), np.arange(m2) % n2] += np.maximum(1 - W.sum(axis=2), 0)
    D = _hessians(rng, copies("D"), n2, condition[1], block=max(min(2, n2), round(density * n2)))
    d = rng.normal(-1, 1, n2) + rng.normal(size=(copies("d"), n2))
    slack, z = complementary(scenarios, m2)
    y = _nonnegative_minimisers(D, d - np.einsum("...ij,...i->...j", W, z))

    Q, A = _hessians(rng, 1, n1, condition[0], block=n1)[0], rng.normal(size=(m1, n1))
    (x, bound_prices), (row_slack, row_prices) = complementary(n1), complementary(m1)
    h = T @ x + np.einsum("...ij,...j->...i", W, y) - slack
    c = A.T @ row_prices + bound_prices - Q @ x + np.einsum("...ij,...i->...j", T, z).mean(axis=0)
    recourse = (y * (d + 0.5 * np.einsum("...ij,...j->...i", D, y))).sum(axis=1).mean()

    given = {"d": d, "D": D, "W": W, "T": T}
    data: dict[str, Any] = {field: value if field in varying else value[0] for field, value in given.items()}
    if density < 1:
        data |= {field: sparse.csc_array(data[field]) for field in "DWT" if field not in varying}
    problem = TwoStageQP(c, Q, A, A @ x - row_slack, h_lower=h, **data)
    return Planted(problem, float(x @ (c + 0.5 * Q @ x) + recourse), x, y)


def _hessians(rng: np.random.Generator, count: int, n: int, condition: float, block: int) -> Floats:
    """Block-diagonal matrices whose eigenvalues run from condition^−½ to condition^½."""
    eigenvalues = rng.permutation(np.geomspace(condition**-0.5, condition**0.5, n))
    hessians = np.zeros((count, n, n))
    for start in range(0, n, block):
        span = slice(start, min(start + block, n))
        size = span.stop - start
        rotation = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
        hessians[:, span, span] = (rotation * eigenvalues[span]) @ rotation.transpose(0, 2, 1)
    return np.asarray(0.5 * (hessians + hessians.transpose(0, 2, 1)))


def _nonnegative_minimisers(D: Floats, costs: Floats) -> Floats:
    """argmin ½y'Dy + cost'y over y ≥ 0 for each row of `costs`, by principal pivoting.

    Wrong signs are flipped all together at first, and then one at a time, which must end (Murty, 1974).
    """
    count, n = costs.shape
    D, y, free = np.broadcast_to(D, (count, n, n)), np.zeros((count, n)), costs < 0
    todo, step = np.arange(count), 0
    while len(todo):
        mask, hessians = free[todo], D[todo]
        system = np.where(mask[:, :, None] & mask[:, None, :], hessians, np.eye(n))
        y[todo] = np.linalg.solve(system, (-costs[todo] * mask)[:, :, None])[:, :, 0]
        gradient = np.einsum("kij,kj->ki", hessians, y[todo]) + costs[todo]
        wrong = np.where(mask, y[todo], gradient) < -1e-11
        free[todo] ^= wrong if step < 10 else wrong & (wrong.cumsum(axis=1) == 1)
        todo, step = todo[wrong.any(axis=1)], step + 1
    return np.maximum(y, 0)
