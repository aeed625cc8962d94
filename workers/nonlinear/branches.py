"""Looks through the branches of the biactive pairs for a descent direction, with an LP and then a MILP.

Multipliers need not be unique, so a point can be strongly stationary though those at hand do not show it. And
a point with no descent on any branch (B-stationary) is M-stationary at least (Flegel and Kanzow, 2005).
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from scenarist.problems.core.arrays import Flags, Floats, Sparse
from scenarist.workers.nonlinear.blocks import Blocks

MAX_NODES = 2000
Rows = tuple[Sparse, float, float]


class Branches(NamedTuple):
    strong: bool  # there is no descent even if biactive pairs may open on both sides
    held: Flags | None  # the sides of a branch that descends
    decided: bool = True


class Doubts(NamedTuple):
    """Counts of blocks."""

    not_strong: int
    may_descend: int


class Cone(NamedTuple):
    """One block's steps, in its variables and then its rows, are relative to their sizes and at most one."""

    jacobian: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    zero: Flags  # which members of each pair are


def search_branches(root: Blocks, tol: float) -> Branches:
    """After a check."""
    return _search(root, _cone(root, 0, root.conditions.pinned(), tol), tol)


def search_blocks(blocks: Blocks, tol: float, seconds: float) -> Doubts:
    """After a check. Each block pays for a step in x at the price that the multipliers give. The prices add
    up to zero, so if no block gains, neither does the whole."""
    pinned, seen, deadline = blocks.conditions.pinned(), dict[bytes, Branches](), time.monotonic() + seconds
    for k in np.flatnonzero(blocks.conditions.doubtful).tolist():
        cone = _cone(blocks, k, pinned, tol)
        if (key := b"".join(np.round(own * 1.0, 10).tobytes() for own in cone)) not in seen:
            seen[key] = _search(blocks, cone, tol)
        if seen[key].held is not None or not seen[key].decided or time.monotonic() > deadline:
            return Doubts(1, 1)
    return Doubts(sum(not own.strong for own in seen.values()), 0)


def _cone(blocks: Blocks, k: int, pinned: Flags, tol: float) -> Cone:
    found = blocks.conditions
    model, lengths, near = blocks.form.model, found.lengths[k], 100 * found.near[k]
    cost, own = np.nan_to_num(found.gradient[k]), slice(model.linked, None)
    cost[: found.prices.shape[1]] += found.prices[k]
    scale = found.stationarity.objective_scale[k, own]
    cost[own] -= np.clip(found.residual[k, own], -tol * scale, tol * scale)  # this much has passed as zero
    members, signs = model.pairs.quantities.T.ravel(), model.pairs.signs.T.ravel()
    on_lower, on_upper = pinned[k] | (found.above[k] <= near), pinned[k] | (found.below[k] <= near)
    on_lower[members[found.zero[k] & (signs > 0)]] = True
    on_upper[members[found.zero[k] & (signs < 0)]] = True
    return Cone(
        np.nan_to_num(found.jacobian[k]) * lengths[model.derivatives.jacobian.columns],
        np.pad(cost * lengths / (scale * lengths[own]).max(), (0, model.m)),
        np.where(on_lower, 0.0, -1.0),
        np.where(on_upper, 0.0, 1.0),
        found.zero[k].reshape(2, -1).T,
    )


def _search(blocks: Blocks, cone: Cone, tol: float) -> Branches:
    form, model, (members, signs) = blocks.form, blocks.form.model, blocks.form.model.pairs
    J = sparse.csr_array((cone.jacobian, model.derivatives.jacobian), (model.m, model.n))
    J = sparse.diags_array(1 / np.maximum(abs(J).sum(axis=1), 1e-300)) @ J
    rows, least = sparse.hstack([J, -sparse.eye_array(model.m)]), -10 * tol * max(np.abs(cone.cost).sum(), 1)
    if _solve(cone, [(rows, 0.0, 0.0)], 0)[1] >= least:
        return Branches(True, None)
    # With a binary b for each biactive pair, its first member opens by at most b and its second by 1 − b.
    size, biactive = len(cone.cost), np.flatnonzero(cone.zero.all(axis=1))
    count, choices = len(biactive), sparse.eye_array(len(biactive))
    first, second = (
        sparse.csr_array((signs[biactive, i], (np.arange(count), members[biactive, i])), (count, size))
        for i in range(2)
    )
    constraints = [
        (sparse.hstack([rows, sparse.csr_array((model.m, count))]), 0.0, 0.0),
        (sparse.hstack([first, -choices]), -np.inf, 0.0),
        (sparse.hstack([second, choices]), -np.inf, 1.0),
    ]
    step, bound = _solve(cone, constraints, count)
    if step is None or step[:size] @ cone.cost >= least:
        return Branches(False, None, bound >= least)
    first_held, held = cone.zero[:, 0].copy(), np.zeros((1, len(form.sign)), bool)
    first_held[biactive] = step[size:] < 0.5
    held[0, np.where(first_held, form.a, form.b)] = True
    return Branches(False, held)


def _solve(cone: Cone, constraints: list[Rows], binaries: int) -> tuple[Floats | None, float]:
    """The best step found, and a bound on the least slope."""
    more = (0, binaries)
    result = optimize.milp(
        np.pad(cone.cost, more),
        constraints=[optimize.LinearConstraint(*own) for own in constraints],
        integrality=np.pad(np.zeros(len(cone.cost)), more, constant_values=1),
        bounds=optimize.Bounds(np.pad(cone.lower, more), np.pad(cone.upper, more, constant_values=1)),
        options={"node_limit": MAX_NODES, "mip_rel_gap": 0.5},
    )
    bound = result.get("mip_dual_bound") if binaries else result.fun
    return result.x, -np.inf if bound is None else float(bound)
