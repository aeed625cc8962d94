"""Random two-stage QPs with a planted optimum, in the manner of Chen and Womersley (2000).

A solution and its multipliers are drawn first; h and c are then set so that they satisfy the KKT conditions.
Both Hessians are positive definite, so the optimum is unique.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.problem import TwoStageQP

POSITIVE_RANGE = (0.5, 2)  # of the slacks and multipliers that are not zero
MATRIX_NOISE = 0.3  # the standard deviation of an entry of T or W about its mean over the scenarios
SIGN_TOLERANCE = 1e-11  # by which a variable or its multiplier may be negative in principal pivoting
BLOCK_PIVOTING_STEPS = 10  # after these, principal pivoting exchanges one variable at a time


@dataclass(frozen=True)
class Planted:
    """A problem, with its optimal value and its optimal solution."""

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
    """Return a random problem with the constraints Ax ≥ b, Tx + Wy ≥ h and x, y ≥ 0, and its optimum.

    scenarios: the number of scenarios, which are equally likely.
    first, second: the numbers of rows and of variables in each stage.
    condition: the condition numbers of Q and D.
    active: the share of constraints that hold with equality at the optimum.
    degenerate: the share of those whose multiplier is zero.
    varying: which of "d", "D", "W" and "T" differ between scenarios, as h always does.
    density: the share of nonzeros in W, T and, roughly, D.
    """
    valid_shares = 0 <= active <= 1 and 0 <= degenerate <= 1 and 0 < density <= 1
    if scenarios < 1 or min(condition) < 1 or not valid_shares:
        raise InputError(
            "planted_qp: expected scenarios and condition of at least 1, and shares between 0 and 1"
        )
    unknown = set(varying) - {"d", "D", "W", "T"}
    if unknown:
        raise InputError(f"varying: expected some of d, D, W and T, got {sorted(unknown)}")
    rng = np.random.default_rng(seed)
    m1, n1 = first
    m2, n2 = second
    copies = {field: scenarios if field in varying else 1 for field in ("d", "D", "W", "T")}

    # The second stage. Given the row multipliers z, the optimal y minimises the Lagrangian over y ≥ 0.
    T = _constraint_matrices(rng, copies["T"], (m2, n1), density)
    W = _constraint_matrices(rng, copies["W"], (m2, n2), density)
    # Each row of W is made to sum to at least one. Raising every y then raises it, so any x is feasible.
    W[:, np.arange(m2), np.arange(m2) % n2] += np.maximum(1 - W.sum(axis=2), 0)
    D = _hessians(rng, copies["D"], n2, condition[1], block_size=max(min(2, n2), round(density * n2)))
    d = rng.normal(-1, 1, n2) + rng.normal(size=(copies["d"], n2))
    h_slacks, z = _slacks_and_multipliers(rng, (scenarios, m2), active, degenerate)
    y = _nonnegative_minimisers(D, d - _transposed_products(W, z))

    # The first stage. The cost c makes the gradient of the Lagrangian vanish at x.
    Q = _hessians(rng, 1, n1, condition[0], block_size=n1)[0]
    A = rng.normal(size=(m1, n1))
    x, bound_multipliers = _slacks_and_multipliers(rng, (n1,), active, degenerate)
    b_slacks, row_multipliers = _slacks_and_multipliers(rng, (m1,), active, degenerate)
    b = A @ x - b_slacks
    h = T @ x + _products(W, y) - h_slacks
    c = A.T @ row_multipliers + bound_multipliers - Q @ x + _transposed_products(T, z).mean(axis=0)

    recourse_cost = (y * (d + 0.5 * _products(D, y))).sum(axis=1).mean()
    objective = float(x @ (c + 0.5 * Q @ x) + recourse_cost)
    arguments = _as_arguments({"d": d, "D": D, "W": W, "T": T}, varying, use_sparse=density < 1)
    return Planted(TwoStageQP(c=c, Q=Q, A=A, b_lower=b, h_lower=h, **arguments), objective, x, y)


def _as_arguments(stacks: dict[str, Floats], varying: Collection[str], use_sparse: bool) -> dict[str, Any]:
    """Return the fields as `TwoStageQP` takes them, with a scenario axis on the `varying` ones only."""
    arguments = {}
    for field, stack in stacks.items():
        if field in varying:
            arguments[field] = stack
        elif use_sparse and stack[0].ndim == 2:
            arguments[field] = sparse.csc_array(stack[0])
        else:
            arguments[field] = stack[0]
    return arguments


def _products(matrices: Floats, vectors: Floats) -> Floats:
    """Return Mₖvₖ for each scenario k. A single matrix serves all the scenarios."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def _transposed_products(matrices: Floats, vectors: Floats) -> Floats:
    """Return Mₖ'vₖ for each scenario k. A single matrix serves all the scenarios."""
    return np.asarray(np.einsum("...ij,...i->...j", matrices, vectors))


def _slacks_and_multipliers(
    rng: np.random.Generator, shape: tuple[int, ...], active: float, degenerate: float
) -> tuple[Floats, Floats]:
    """Return complementary slacks and multipliers, with the shares that `planted_qp` describes."""
    is_active = rng.random(shape) < active
    is_strongly_active = is_active & (rng.random(shape) >= degenerate)
    slacks = np.where(is_active, 0.0, rng.uniform(*POSITIVE_RANGE, shape))
    multipliers = np.where(is_strongly_active, rng.uniform(*POSITIVE_RANGE, shape), 0.0)
    return slacks, multipliers


def _constraint_matrices(
    rng: np.random.Generator, count: int, shape: tuple[int, int], density: float
) -> Floats:
    """Return `count` perturbations of one random matrix. They share a sparsity pattern with no empty row."""
    m, n = shape
    pattern = rng.random(shape) < density
    pattern[np.arange(m), np.arange(m) % n] = True
    mean = rng.normal(size=shape)
    return np.asarray(pattern * (mean + MATRIX_NOISE * rng.normal(size=(count, m, n))))


def _hessians(rng: np.random.Generator, count: int, n: int, condition: float, block_size: int) -> Floats:
    """Return `count` block-diagonal matrices whose eigenvalues run from condition^−½ to condition^½."""
    eigenvalues = rng.permutation(np.geomspace(condition**-0.5, condition**0.5, n))
    hessians = np.zeros((count, n, n))
    for start in range(0, n, block_size):
        block = slice(start, min(start + block_size, n))
        size = block.stop - start
        rotations = np.linalg.qr(rng.normal(size=(count, size, size)))[0]
        hessians[:, block, block] = (rotations * eigenvalues[block]) @ rotations.transpose(0, 2, 1)
    return np.asarray(0.5 * (hessians + hessians.transpose(0, 2, 1)))


def _nonnegative_minimisers(D: Floats, costs: Floats) -> Floats:
    """Return the minimiser of ½y'Dy + cost'y over y ≥ 0 for each row of `costs`, by principal pivoting.

    At first all the variables with a wrong sign are exchanged together. Later only the first of them is,
    which is sure to terminate (Murty, 1974).
    """
    count, n = costs.shape
    D = np.broadcast_to(D, (count, n, n))
    y = np.zeros((count, n))
    is_basic = costs < 0
    unsolved = np.arange(count)
    step = 0
    while len(unsolved):
        basic = is_basic[unsolved]
        hessians = D[unsolved]
        systems = np.where(basic[:, :, None] & basic[:, None, :], hessians, np.eye(n))
        y[unsolved] = np.linalg.solve(systems, (-costs[unsolved] * basic)[:, :, None])[:, :, 0]
        gradients = np.einsum("kij,kj->ki", hessians, y[unsolved]) + costs[unsolved]
        wrong_sign = np.where(basic, y[unsolved], gradients) < -SIGN_TOLERANCE
        if step < BLOCK_PIVOTING_STEPS:
            is_basic[unsolved] ^= wrong_sign
        else:
            is_basic[unsolved] ^= wrong_sign & (wrong_sign.cumsum(axis=1) == 1)
        unsolved = unsolved[wrong_sign.any(axis=1)]
        step += 1
    return np.maximum(y, 0)
