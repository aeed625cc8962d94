"""Newton steps that a worker takes on some of its blocks alone, with the first stage at rest.

Each block has its own step length, by backtracking on its ℓ1 merit function.
"""

import os
import time

import numpy as np

from scenarist.problems.arrays import Floats, Ints
from scenarist.workers.nonlinear import newton, trials
from scenarist.workers.nonlinear.blocks import Blocks, Iterate, Point, measure
from scenarist.workers.nonlinear.replies import TYPICAL_MULTIPLIER, Errors, Path, Terms

P = lambda k, d: float(os.environ.get(k, d))

CENTRED = 5.0  # times μ
BEHIND = P("BEHIND", 3.0)  # a block whose error is this many times the mean holds the others up
STEPS_BETWEEN, STEPS_AT_START, HALVINGS = int(P("STEPS", 8)), 40, 6


def block_errors(blocks: Blocks, terms: Terms) -> Floats:
    """Of each block's own barrier problem."""
    (point, y, z, live, _), form = blocks.iterate, blocks.form
    multipliers = (np.abs(y).sum(axis=1) + z.sum(axis=1)) / max(form.m + len(form.sign), 1)
    dual = np.hstack([blocks.dual_residual(terms, None)[:, form.linked :], point.d * z - terms.mu * live])
    dual /= np.maximum(multipliers / TYPICAL_MULTIPLIER, 1)[:, None]
    errors = np.abs(np.hstack([blocks.linear(terms).c, dual])).max(axis=1)
    return np.where(np.isnan(errors), np.inf, errors)


def recentre_and_measure(blocks: Blocks, terms: Terms, seconds: float, below: None = None) -> Errors:
    errors = block_errors(blocks, terms)
    mean = float(np.average(np.minimum(errors, 1e100), weights=blocks.weights))
    goal = max(CENTRED * terms.mu, min(mean, float(np.median(errors)) * BEHIND))
    behind = np.flatnonzero(errors > max(CENTRED * terms.mu, BEHIND * goal))
    recentre(blocks, terms, behind, errors, goal, STEPS_BETWEEN, seconds)
    return measure(blocks, terms)


def equilibrate(blocks: Blocks, terms: Terms, seconds: float) -> None:
    """Solves each block's own barrier problem."""
    errors, goal = block_errors(blocks, terms), CENTRED * terms.mu
    recentre(blocks, terms, np.flatnonzero(errors > goal), errors, goal, STEPS_AT_START, seconds)


def recentre(
    blocks: Blocks, terms: Terms, which: Ints, errors: Floats, goal: float, steps: int, seconds: float
) -> None:
    """A block that does not come nearer, perhaps because no y suits this x, stays as it was."""
    part, results, deadline = blocks.part(which), list[tuple[Ints, Iterate]](), time.monotonic() + seconds
    for left in reversed(range(steps if len(which) else 0)):
        _step(part, terms)
        now = block_errors(part, terms)
        ended = (now <= goal) | (now == np.inf) | (not left or time.monotonic() > deadline)
        if len(better := np.flatnonzero(ended & (now < errors[which]))):
            results.append((which[better], part.iterate.part(better)))
        if ended.all():
            break
        if ended.any():
            part, which = part.part(np.flatnonzero(~ended)), which[~ended]
    if results:
        blocks.iterate = blocks.iterate.replaced(results)


def _step(blocks: Blocks, terms: Terms) -> None:
    newton.condense(blocks, terms)
    newton.set_direction(blocks, terms, blocks.solution, Path.LINE)
    weight = 1.1 * np.abs(blocks.iterate.y + blocks.direction.y).max(axis=1, initial=0)
    here = _merit(blocks, terms, blocks.iterate.point, weight)
    for _ in range(HALVINGS):
        falls = _merit(
            blocks, terms, trials.trial_point(blocks, 1.0, Path.LINE), weight
        ) <= here + 1e-13 * np.abs(here)
        if falls.all():
            break
        limit = blocks.direction.limit * np.where(falls, 1, 0.5)
        blocks.direction, blocks.last_trial = blocks.direction._replace(limit=limit), None
    trials.advance(blocks, terms, 1.0, Path.LINE)


def _merit(blocks: Blocks, terms: Terms, point: Point, weight: Floats) -> Floats:
    barrier = (blocks.form.damping * blocks.iterate.live * point.d - np.log(point.d)).sum(axis=1)
    cost = point.f + terms.penalty * blocks.pair_products(point.d).sum(axis=1)
    return cost + terms.mu * barrier + weight * np.abs(blocks.constraints(point, terms)).sum(axis=1)
