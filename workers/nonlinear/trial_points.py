"""The trial points of a line search, in the notation of `standard_form`.

Each block takes the step length α, or its own longest step if that is shorter. So one scenario near a bound
does not hold the others back. It then *catches up* by Newton steps of its own, with the first stage fixed.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.nonlinear.blocks import PREVIOUS, Blocks
from scenarist.workers.nonlinear.iterate import Iterate, Point
from scenarist.workers.nonlinear.messages import BarrierParameters, MeritTerms, SearchPath

MULTIPLIER_SPREAD = 1e10  # κ_Σ: z stays within this factor of μ/d
HARMLESS_VIOLATION = 10  # times μ; up to this, a block that has caught up may be less feasible than before


def try_steps(
    blocks: Blocks, parameters: BarrierParameters, alphas: list[float], path: SearchPath
) -> list[MeritTerms]:
    """Return the merit terms at each step length, and keep the trial points for `accept_step`.

    Blocks whose step is cut short catch up first. Otherwise the search would judge a point that is never
    kept.
    """
    blocks.trials = {}
    merit_terms = []
    for alpha in alphas:
        trial = iterate_at(blocks, parameters, trial_point(blocks, alpha, path), alpha, path)
        cut_short = _cut_short(blocks, alpha, path)
        if blocks.catch_up and len(cut_short):
            caught_up = blocks.catch_up(blocks.part(cut_short, trial), parameters)
            trial = trial.replaced([(cut_short, caught_up)])
        blocks.trials[alpha] = trial

        c = blocks.constraints(trial.point, parameters)
        terms = merit_terms_at(blocks, parameters, trial, c, path)
        if len(cut_short) and _is_less_feasible(blocks, parameters, c, cut_short):
            terms = terms._replace(violation=np.inf)
        merit_terms.append(terms)
    return merit_terms


def trial_point(blocks: Blocks, alpha: float, path: SearchPath) -> Point:
    """Return the primal point at step length α. The linked variables always take the whole of α."""
    linked = blocks.form.linked
    lengths = _step_lengths(blocks, alpha, path)
    if path is SearchPath.CURVE:
        directions_and_powers = [(blocks.direction, 2), (blocks.curvature_direction, 1)]
    else:
        directions_and_powers = [(blocks.direction, 1)]
    v, d = blocks.iterate.point.v, blocks.iterate.point.d
    for direction, power in directions_and_powers:
        moved = v + lengths**power * direction.v
        if linked:
            moved[:, :linked] = v[:, :linked] + alpha**power * direction.v[:, :linked]
        v = moved
        d = d + lengths**power * direction.d
    return blocks.point_at(v, blocks.iterate.has_barrier, d)


def iterate_at(
    blocks: Blocks, parameters: BarrierParameters, point: Point, alpha: float, path: SearchPath
) -> Iterate:
    """Return the trial point of step length α together with its multipliers."""
    _, y, z, has_barrier, active = blocks.iterate
    direction = blocks.direction
    lengths = _step_lengths(blocks, alpha, path)

    z_lengths = lengths if path is SearchPath.PRIMAL_DUAL else direction.longest_dual[:, None]
    z = z + z_lengths * direction.z
    central_z = parameters.mu * has_barrier / point.d
    z = np.minimum(np.maximum(z, central_z / MULTIPLIER_SPREAD), central_z * MULTIPLIER_SPREAD)
    if not parameters.restoration_penalty:
        y_lengths = lengths**2 if path is SearchPath.CURVE else lengths
        y = y + y_lengths * direction.y
    return Iterate(point, y, z, has_barrier, active)


def merit_terms_at(
    blocks: Blocks, parameters: BarrierParameters, trial: Iterate, c: Floats, path: SearchPath
) -> MeritTerms:
    """Return the merit terms at a trial iterate with constraints c. Their y is the present iterate's."""
    total = blocks.total
    d = trial.point.d
    has_barrier = blocks.iterate.has_barrier
    pair_penalty = parameters.penalty * total(blocks.pair_products(d)) if parameters.penalty else 0.0
    product_sum = log_product_sum = 0.0
    if path is SearchPath.PRIMAL_DUAL:
        product_sum = total(d * trial.z)
        log_product_sum = total(np.log(d * trial.z + (1 - has_barrier)))
    return MeritTerms(
        cost=total(trial.point.f) + pair_penalty,
        barrier=total(blocks.form.barrier_damping * has_barrier * d - np.log(d)),
        violation=total(np.abs(c)),
        squared_violation=total(c * c),
        y_dot_c=total(blocks.iterate.y * c),
        dy_dot_c=total(blocks.direction.y * c),
        product_sum=product_sum,
        log_product_sum=log_product_sum,
    )


def _step_lengths(blocks: Blocks, alpha: float, path: SearchPath) -> Floats:
    """Return each block's step length, as a column."""
    direction = blocks.curvature_direction if path is SearchPath.CURVE else blocks.direction
    return np.minimum(alpha, direction.longest)[:, None]


def _cut_short(blocks: Blocks, alpha: float, path: SearchPath) -> Ints:
    """Return the blocks whose bounds keep them from taking the step length α along a line."""
    if path is SearchPath.CURVE:
        return np.empty(0, np.int64)
    return np.flatnonzero(blocks.direction.longest < alpha)


def _is_less_feasible(blocks: Blocks, parameters: BarrierParameters, c: Floats, which: Ints) -> bool:
    """Return whether c violates one of these blocks more than the iterate does.

    Then the trial first-stage decision may leave that scenario no feasible recourse.
    """
    before = np.abs(blocks.linearisation(parameters).c[which]).max(axis=1, initial=0)
    after = np.abs(c[which]).max(axis=1, initial=0)
    return bool((after > np.maximum(before, HARMLESS_VIOLATION * parameters.mu)).any())


def accept_step(blocks: Blocks, alpha: float) -> None:
    """Move to the trial point of step length α, which must be among those last tried."""
    blocks.saved[PREVIOUS] = blocks.iterate
    blocks.iterate = blocks.trials[alpha]
    blocks.trials = {}


def halve_last_step(blocks: Blocks) -> None:
    """Move halfway back to the previous iterate."""
    now = blocks.iterate
    before = blocks.saved[PREVIOUS]
    v = (now.point.v + before.point.v) / 2
    d = (now.point.d + before.point.d) / 2
    point = blocks.point_at(v, now.has_barrier, d)
    blocks.iterate = now._replace(point=point, y=(now.y + before.y) / 2, z=(now.z + before.z) / 2)
