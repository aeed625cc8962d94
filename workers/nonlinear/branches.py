"""Searches the branches of the biactive pairs for a descent direction, with an LP and then a MILP.

A complementarity pair is biactive if both its members are on their bounds. A branch keeps one of them there.

Multipliers need not be unique, so a point can be strongly stationary though those at hand do not show it. And
a point with no descent on any branch (B-stationary) is M-stationary at least (Flegel and Kanzow, 2005).
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from scenarist.problems.core.arrays import MIN_DIVISOR, Flags, Floats, Ints, Sparse
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.conditions import last_check
from scenarist.workers.nonlinear.standard_form import StandardForm

MAX_NODES = 2000  # of the MILP's branch and bound
MIP_GAP = 0.5  # relative; any clear descent will do
ACTIVE_MARGIN = 100  # times the check's tolerance on active bounds: those this near restrict the direction
DESCENT_MARGIN = 10  # times the tolerance: the least relative slope that counts as descent
SAME_PROBLEM_DECIMALS = 10  # scenarios whose linearised problems agree to so many are searched once


class BranchSearch(NamedTuple):
    """What a search of one block's branches found."""

    strongly_stationary: bool  # there is no descent even if both members of biactive pairs may leave
    descending_branch: Flags | None  # the bounds that are active on a branch with a descent direction
    decided: bool = True  # False if the search was given up


class BranchCounts(NamedTuple):
    """Counts that are positive if some block is not strongly stationary, or may have a descent direction."""

    not_strong: int
    may_descend: int


class _LinearisedProblem(NamedTuple):
    """One block's problem in its steps, of the variables and then of the rows.

    Those are relative to their sizes, and at most one.
    """

    jacobian: Floats  # the nonzeros
    cost: Floats
    lower: Floats
    upper: Floats
    member_active: Flags  # with a row per pair, and a column per member


def search_branches(block: Blocks, tol: float) -> BranchSearch:
    """Search the branches of a deterministic problem, at the point of its last check."""
    forced = last_check(block).forced_by_pairs()
    return _search(block.form, _linearised_problem(block, 0, forced, tol), tol)


def search_each_block(blocks: Blocks, tol: float, seconds: float) -> BranchCounts:
    """Search each block's branches separately, at the point of the last check, until one may descend.

    Each block pays for a step in the first-stage variables at its linking multipliers. Those add up to zero,
    so if no block gains, neither does the whole.
    """
    conditions = last_check(blocks)
    forced = conditions.forced_by_pairs()
    deadline = time.monotonic() + seconds
    searches: dict[bytes, BranchSearch] = {}
    for k in np.flatnonzero(conditions.not_strongly_stationary()).tolist():
        problem = _linearised_problem(blocks, k, forced, tol)
        key = b"".join(np.round(np.asarray(part, float), SAME_PROBLEM_DECIMALS).tobytes() for part in problem)
        if key not in searches:
            searches[key] = _search(blocks.form, problem, tol)
        search = searches[key]
        if search.descending_branch is not None or not search.decided or time.monotonic() > deadline:
            return BranchCounts(not_strong=1, may_descend=1)
    not_strong = sum(not search.strongly_stationary for search in searches.values())
    return BranchCounts(not_strong, may_descend=0)


def _linearised_problem(blocks: Blocks, k: int, forced: Flags, tol: float) -> _LinearisedProblem:
    """Return the problem of block k. The quantities that are `forced` onto their bounds cannot move."""
    conditions = last_check(blocks)
    feasibility = conditions.feasibility
    model = blocks.form.model
    sizes = conditions.variable_sizes[k]
    unlinked = slice(model.linked, None)

    cost = np.nan_to_num(conditions.gradient[k])
    cost[: conditions.linking_multipliers.shape[1]] += conditions.linking_multipliers[k]
    scale = conditions.scales.objective_scale[k, unlinked]
    # This much of the residual has passed as zero.
    cost[unlinked] -= np.clip(conditions.residual[k, unlinked], -tol * scale, tol * scale)

    near = ACTIVE_MARGIN * feasibility.active_tolerance[k]
    on_lower = forced[k] | (feasibility.above_lower[k] <= near)
    on_upper = forced[k] | (feasibility.below_upper[k] <= near)
    member_active = conditions.member_active[k]
    on_lower[feasibility.members[member_active & (feasibility.member_signs > 0)]] = True
    on_upper[feasibility.members[member_active & (feasibility.member_signs < 0)]] = True
    return _LinearisedProblem(
        jacobian=np.nan_to_num(conditions.jacobian[k]) * sizes[model.derivatives.jacobian.columns],
        cost=np.pad(cost * sizes / (scale * sizes[unlinked]).max(), (0, model.m)),
        lower=np.where(on_lower, 0.0, -1.0),
        upper=np.where(on_upper, 0.0, 1.0),
        member_active=member_active.reshape(2, -1).T,
    )


def _search(form: StandardForm, problem: _LinearisedProblem, tol: float) -> BranchSearch:
    model = form.model
    J = sparse.csr_array((problem.jacobian, model.derivatives.jacobian), (model.m, model.n))
    J = sparse.diags_array(1 / np.maximum(abs(J).sum(axis=1), MIN_DIVISOR)) @ J
    equations = sparse.hstack([J, -sparse.eye_array(model.m)])  # these define the steps of the rows
    descent = -DESCENT_MARGIN * tol * max(np.abs(problem.cost).sum(), 1)

    _, least_slope = _solve(problem, [optimize.LinearConstraint(equations, 0.0, 0.0)], binaries=0)
    if least_slope >= descent:
        return BranchSearch(strongly_stationary=True, descending_branch=None)

    size = len(problem.cost)
    biactive = np.flatnonzero(problem.member_active.all(axis=1))
    constraints = _branching_constraints(form, equations, biactive)
    solution, least_slope = _solve(problem, constraints, binaries=len(biactive))
    if solution is None or solution[:size] @ problem.cost >= descent:
        return BranchSearch(strongly_stationary=False, descending_branch=None, decided=least_slope >= descent)

    first_is_active = problem.member_active[:, 0].copy()
    first_is_active[biactive] = solution[size:] < 0.5
    active = np.zeros((1, len(form.bound_signs)), bool)
    active[0, np.where(first_is_active, form.first_members, form.second_members)] = True
    return BranchSearch(strongly_stationary=False, descending_branch=active)


def _branching_constraints(
    form: StandardForm, equations: Sparse, biactive: Ints
) -> list[optimize.LinearConstraint]:
    """Return the MILP's constraints on the steps, and on a binary b for each biactive pair.

    The pair's first member leaves its bound by at most b, and its second by at most 1 − b.
    """
    quantities, signs = form.model.pairs
    rows, size = equations.shape
    count = len(biactive)
    first, second = (
        sparse.csr_array((signs[biactive, i], (np.arange(count), quantities[biactive, i])), (count, size))
        for i in range(2)
    )
    identity = sparse.eye_array(count)
    return [
        optimize.LinearConstraint(sparse.hstack([equations, sparse.csr_array((rows, count))]), 0.0, 0.0),
        optimize.LinearConstraint(sparse.hstack([first, -identity]), -np.inf, 0.0),
        optimize.LinearConstraint(sparse.hstack([second, identity]), -np.inf, 1.0),
    ]


def _solve(
    problem: _LinearisedProblem, constraints: list[optimize.LinearConstraint], binaries: int
) -> tuple[Floats | None, float]:
    """Return the best step found, followed by its binaries, and a lower bound on the slope of any step."""
    padding = (0, binaries)
    result = optimize.milp(
        np.pad(problem.cost, padding),
        constraints=constraints,
        integrality=np.pad(np.zeros(len(problem.cost)), padding, constant_values=1),
        bounds=optimize.Bounds(
            np.pad(problem.lower, padding), np.pad(problem.upper, padding, constant_values=1)
        ),
        options={"node_limit": MAX_NODES, "mip_rel_gap": MIP_GAP},
    )
    bound = result.get("mip_dual_bound") if binaries else result.fun
    return result.x, (-np.inf if bound is None else float(bound))
