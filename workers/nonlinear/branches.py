"""Looks through the branches of the biactive pairs for a descent direction (Nurkanović and Leyffer, 2025).

Multipliers need not be unique, so a point can be strongly stationary though those at hand do not show it. And
a point with no descent on any branch (B-stationary) is M-stationary at least (Flegel and Kanzow, 2005).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from scenarist.problems.arrays import Flags, Floats
from scenarist.workers.nonlinear.blocks import Blocks

MOST_NODES = 2000


class Branches(NamedTuple):
    strong: bool  # there is no descent even if biactive pairs may open on both sides
    held: Flags | None  # the sides of a branch that descends
    decided: bool = True


def search_branches(root: Blocks, tol: float) -> Branches:
    """After a check. The unknowns are the steps of all quantities, each at most one in size."""
    form, model, found = root.form, root.form.model, root.conditions
    pattern, members, signs = model.derivatives.jacobian, model.pairs.quantities, model.pairs.signs
    J = sparse.csr_array((np.nan_to_num(found.jacobian[0]), pattern), (model.m, model.n))
    J = sparse.diags_array(1 / np.maximum(abs(J).sum(axis=1), 1e-300)) @ J
    pinned, zero = found.pinned()[0], found.zero[0].reshape(2, -1).T
    near = found.near[0] * 100
    lower = np.where(pinned | (found.above[0] <= near), 0.0, -1.0)
    upper = np.where(pinned | (found.below[0] <= near), 0.0, 1.0)
    size, biactive = len(lower), np.flatnonzero(zero.all(axis=1))
    cost = np.append(np.nan_to_num(found.gradient[0]), np.zeros(model.m))
    cost /= found.scale[0].max()
    rows = sparse.hstack([J, -sparse.eye_array(model.m)])
    least = -10 * tol * max(np.abs(cost).sum(), 1)
    if _solve(cost, [(rows, 0.0, 0.0)], lower, upper, 0)[1] >= least:
        return Branches(True, None)
    # With a binary b for each biactive pair, its first member opens by at most b and its second by 1 − b.
    count = len(biactive)
    opening = [
        sparse.csr_array((signs[biactive, i], (np.arange(count), members[biactive, i])), (count, size))
        for i in range(2)
    ]
    choices = sparse.eye_array(count)
    constraints = [
        (sparse.hstack([rows, sparse.csr_array((model.m, count))]), 0.0, 0.0),
        (sparse.hstack([opening[0], -choices]), -np.inf, 0.0),
        (sparse.hstack([opening[1], choices]), -np.inf, 1.0),
    ]
    lower, upper = np.pad(lower, (0, count)), np.pad(upper, (0, count), constant_values=1)
    step, bound = _solve(np.pad(cost, (0, count)), constraints, lower, upper, count)
    if step is None or step[:size] @ cost >= least:
        return Branches(False, None, bound >= least)
    first_held = zero[:, 0].copy()
    first_held[biactive] = step[size:] < 0.5
    held = np.zeros(root.iterate.held.shape, bool)
    held[0, np.where(first_held, form.a, form.b)] = True
    return Branches(False, held)


def _solve(
    cost: Floats, constraints: list[tuple[object, float, float]], lower: Floats, upper: Floats, binaries: int
) -> tuple[Floats | None, float]:
    """The best step found, and a bound on the least slope."""
    result = optimize.milp(
        cost,
        constraints=[optimize.LinearConstraint(*own) for own in constraints],
        integrality=np.arange(len(cost)) >= len(cost) - binaries,
        bounds=optimize.Bounds(lower, upper),
        options={"node_limit": MOST_NODES, "mip_rel_gap": 0.5},
    )
    bound = result.get("mip_dual_bound") if binaries else result.fun
    return result.x, -np.inf if bound is None else float(bound)
