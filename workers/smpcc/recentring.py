"""Newton steps that a worker takes on some of its scenarios alone, with the first stage fixed.

They bring a scenario that lags back to the central path. Each scenario is a block with its own step length,
which must lower its barrier function or its violation. The notation is that of
`workers/nonlinear/standard_form.py`.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.nonlinear import newton, trial_points
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.iterate import Iterate, Point
from scenarist.workers.nonlinear.messages import TYPICAL_MULTIPLIER, BarrierParameters, Residuals, SearchPath
from scenarist.workers.nonlinear.residuals import residuals_of

CENTRING_TOLERANCE = 5.0  # κ_ε: a barrier problem is solved once its error is within this multiple of μ
LAG_FACTOR = 3.0  # the target error is this times the median; a block lags at this times the target
MAX_MULTIPLIER_GROWTH = 30.0  # multipliers diverge if the first-stage decision leaves no feasible recourse
MAX_STEPS = 8  # within an iteration of the whole problem
MAX_STEPS_AT_START = 20
MAX_TRIALS = 6  # in one line search
BACKTRACKING_FACTOR = 0.5  # by which a rejected step length is multiplied
ROUNDING = 1e-13  # the relative increase in the barrier function that counts as none
MAX_VIOLATION_GROWTH = 10  # in a step that lowers the barrier function
NEGLIGIBLE_VIOLATION = 1e-3  # times μ; lowering a smaller violation does not justify a step


def optimality_errors(blocks: Blocks, parameters: BarrierParameters) -> Floats:
    """Return the scaled KKT residual of each block's own barrier problem, or infinity where it is NaN."""
    iterate = blocks.iterate
    stationarity = blocks.dual_residual(parameters)[:, blocks.form.linked :]
    centring = iterate.point.d * iterate.z - parameters.mu * iterate.has_barrier
    dual = np.hstack([stationarity, centring])
    dual /= np.maximum(_mean_multipliers(blocks) / TYPICAL_MULTIPLIER, 1)[:, None]
    errors = np.abs(np.hstack([blocks.linearisation(parameters).c, dual])).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def _mean_multipliers(blocks: Blocks) -> Floats:
    """Return the mean size of each block's multipliers, or one if that is more."""
    y, z = blocks.iterate.y, blocks.iterate.z
    return np.maximum((np.abs(y).sum(axis=1) + z.sum(axis=1)) / max(y.shape[1] + z.shape[1], 1), 1)


def catch_up(blocks: Blocks, parameters: BarrierParameters) -> Iterate:
    """Return the recentred iterate of blocks whose bounds cut their step short."""
    return _recentred(blocks, parameters, CENTRING_TOLERANCE * parameters.mu, MAX_STEPS)


def recentre_and_measure(blocks: Blocks, parameters: BarrierParameters) -> Residuals:
    """Recentre the blocks whose errors are far above the median, and return the residuals of all."""
    errors = optimality_errors(blocks, parameters)
    target = max(CENTRING_TOLERANCE * parameters.mu, float(np.median(errors)) * LAG_FACTOR)
    _recentre_some(blocks, parameters, np.flatnonzero(errors > target * LAG_FACTOR), target, MAX_STEPS)
    return residuals_of(blocks, parameters)


def solve_barrier_problems(blocks: Blocks, parameters: BarrierParameters) -> None:
    """Solve each block's own barrier problem, as far as a few steps can."""
    target = CENTRING_TOLERANCE * parameters.mu
    unsolved = np.flatnonzero(optimality_errors(blocks, parameters) > target)
    _recentre_some(blocks, parameters, unsolved, target, MAX_STEPS_AT_START)


def _recentre_some(
    blocks: Blocks, parameters: BarrierParameters, which: Ints, target: float, max_steps: int
) -> None:
    if len(which):
        recentred = _recentred(blocks.part(which), parameters, target, max_steps)
        blocks.iterate = blocks.iterate.replaced([(which, recentred)])


def _recentred(blocks: Blocks, parameters: BarrierParameters, target: float, max_steps: int) -> Iterate:
    """Return the iterate after each block has taken Newton steps until its error is within the target.

    A block that does not improve, perhaps because it has no feasible recourse, stays as it was.
    """
    start = blocks.iterate
    start_errors = optimality_errors(blocks, parameters)
    start_multipliers = _mean_multipliers(blocks)
    running = np.arange(len(start_errors))  # the places in `start` of the blocks that still take steps
    results: list[tuple[Ints, Iterate]] = []
    for step in range(1, max_steps + 1):
        _newton_step(blocks, parameters)
        errors = optimality_errors(blocks, parameters)
        converged = errors <= target
        ended = converged | (errors == np.inf) | (step == max_steps)
        bounded = _mean_multipliers(blocks) <= MAX_MULTIPLIER_GROWTH * start_multipliers[running]
        improved = converged | ((errors < start_errors[running]) & bounded)
        kept = np.flatnonzero(ended & improved)
        if len(kept):
            results.append((running[kept], blocks.iterate.part(kept)))
        if ended.all():
            break
        if ended.any():
            blocks = blocks.part(np.flatnonzero(~ended))
            running = running[~ended]
    return start.replaced(results)


def _newton_step(blocks: Blocks, parameters: BarrierParameters) -> None:
    """Take one Newton step, in which each block backtracks until its own step length is acceptable."""
    newton.condense(blocks, parameters)
    newton.set_direction(blocks, parameters, blocks.newton.solution, SearchPath.LINE)
    value, violation = _value_and_violation(blocks, parameters, blocks.iterate.point)
    for trial in range(1, MAX_TRIALS + 1):
        point = trial_points.trial_point(blocks, 1.0, SearchPath.LINE)
        new_value, new_violation = _value_and_violation(blocks, parameters, point)
        lowers_value = new_value <= value + ROUNDING * np.abs(value)
        lowers_value &= new_violation <= MAX_VIOLATION_GROWTH * np.maximum(violation, 1)
        lowers_violation = (new_violation < violation) & (violation > parameters.mu * NEGLIGIBLE_VIOLATION)
        acceptable = lowers_value | (lowers_violation & np.isfinite(new_value))
        if acceptable.all() or trial == MAX_TRIALS:
            break
        lengths = blocks.direction.longest * np.where(acceptable, 1, BACKTRACKING_FACTOR)
        blocks.direction = blocks.direction._replace(longest=lengths)
    blocks.iterate = trial_points.iterate_at(blocks, parameters, point, 1.0, SearchPath.LINE)


def _value_and_violation(
    blocks: Blocks, parameters: BarrierParameters, point: Point
) -> tuple[Floats, Floats]:
    """Return each block's barrier function and ‖c‖₁ at a point."""
    damping_terms = blocks.form.barrier_damping * blocks.iterate.has_barrier * point.d
    barrier = (damping_terms - np.log(point.d)).sum(axis=1)
    cost = point.f + parameters.penalty * blocks.pair_products(point.d).sum(axis=1)
    value = cost + parameters.mu * barrier
    violation = np.abs(blocks.constraints(point, parameters)).sum(axis=1)
    return value, violation
