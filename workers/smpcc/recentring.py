"""Newton steps that a worker takes on some of its blocks alone, with the first stage at rest.

Each block has its own step length, which must lower its barrier function or its violation.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.nonlinear import newton, trials
from scenarist.workers.nonlinear.blocks import Blocks, Iterate, Point, measure
from scenarist.workers.nonlinear.replies import TYPICAL_MULTIPLIER, Errors, Path, Terms

MAX_GROWTH = 30.0  # of the multipliers, which run away if no y suits x
CENTRED = 5.0  # times μ
BEHIND = 3.0  # a block whose error is this many times the median holds the others up
STEPS_BETWEEN, STEPS_AT_START, HALVINGS = 8, 20, 6


def _multipliers(blocks: Blocks) -> Floats:
    """Their mean size in each block, or one."""
    _, y, z, _, _ = blocks.iterate
    return np.maximum((np.abs(y).sum(axis=1) + z.sum(axis=1)) / max(y.shape[1] + z.shape[1], 1), 1)


def block_errors(blocks: Blocks, terms: Terms) -> Floats:
    """Of each block's own barrier problem."""
    (point, _, z, live, _), form = blocks.iterate, blocks.form
    dual = np.hstack([blocks.dual_residual(terms, None)[:, form.linked :], point.d * z - terms.mu * live])
    dual /= np.maximum(_multipliers(blocks) / TYPICAL_MULTIPLIER, 1)[:, None]
    errors = np.abs(np.hstack([blocks.linear(terms).c, dual])).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def catch_up(blocks: Blocks, terms: Terms) -> Iterate:
    """For blocks whose step was cut short."""
    return recentred(blocks, terms, CENTRED * terms.mu, STEPS_BETWEEN)


def recentre_and_measure(blocks: Blocks, terms: Terms) -> Errors:
    errors = block_errors(blocks, terms)
    goal = max(CENTRED * terms.mu, float(np.median(errors)) * BEHIND)
    _recentre(blocks, terms, np.flatnonzero(errors > goal * BEHIND), goal, STEPS_BETWEEN)
    return measure(blocks, terms)


def equilibrate(blocks: Blocks, terms: Terms) -> None:
    """Solves each block's own barrier problem."""
    goal = CENTRED * terms.mu
    _recentre(blocks, terms, np.flatnonzero(block_errors(blocks, terms) > goal), goal, STEPS_AT_START)


def _recentre(blocks: Blocks, terms: Terms, which: Ints, goal: float, steps: int) -> None:
    if len(which):
        blocks.iterate = blocks.iterate.replaced([(which, recentred(blocks.part(which), terms, goal, steps))])


def recentred(blocks: Blocks, terms: Terms, goal: float, steps: int) -> Iterate:
    """A block that does not come nearer, perhaps because no y suits this x, stays as it was."""
    first, before, multipliers = blocks.iterate, block_errors(blocks, terms), _multipliers(blocks)
    which, results = np.arange(len(before)), list[tuple[Ints, Iterate]]()
    for left in reversed(range(steps)):
        _step(blocks, terms)
        now = block_errors(blocks, terms)
        ended = (now <= goal) | (now == np.inf) | (not left)
        nearer = (now < before[which]) & (_multipliers(blocks) <= MAX_GROWTH * multipliers[which])
        if len(better := np.flatnonzero(ended & (nearer | (now <= goal)))):
            results.append((which[better], blocks.iterate.part(better)))
        if ended.all():
            break
        if ended.any():
            blocks, which = blocks.part(np.flatnonzero(~ended)), which[~ended]
    return first.replaced(results)


def _step(blocks: Blocks, terms: Terms) -> None:
    newton.condense(blocks, terms)
    newton.set_direction(blocks, terms, blocks.solution, Path.LINE)
    value, violation = _measures(blocks, terms, blocks.iterate.point)
    for left in reversed(range(HALVINGS)):
        point = trials.trial_point(blocks, 1.0, Path.LINE)
        new_value, new_violation = _measures(blocks, terms, point)
        lower = (new_value <= value + 1e-13 * np.abs(value)) & (
            new_violation <= 10 * np.maximum(violation, 1)
        )
        falls = lower | ((new_violation < violation) & (violation > terms.mu * 1e-3) & np.isfinite(new_value))
        if falls.all() or not left:
            break
        blocks.direction = blocks.direction._replace(limit=blocks.direction.limit * np.where(falls, 1, 0.5))
    blocks.iterate = trials.iterate_at(blocks, terms, point, 1.0, Path.LINE)


def _measures(blocks: Blocks, terms: Terms, point: Point) -> tuple[Floats, Floats]:
    """The barrier function and the violation."""
    barrier = (blocks.form.damping * blocks.iterate.live * point.d - np.log(point.d)).sum(axis=1)
    cost = point.f + terms.penalty * blocks.pair_products(point.d).sum(axis=1)
    return cost + terms.mu * barrier, np.abs(blocks.constraints(point, terms)).sum(axis=1)
