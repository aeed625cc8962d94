"""Trial points along a step, and moving to one.

A block never steps beyond its own limit, so that one near a bound does not hold the others back.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.nonlinear.blocks import PREVIOUS, Blocks, Iterate, Point
from scenarist.workers.nonlinear.replies import Path, Terms, Trial

MULTIPLIER_SPREAD = 1e10  # z stays within this factor of μ/d


def longest_step(values: Floats, changes: Floats, reach: float) -> Floats:
    """For each block, the longest step up to one that uses at most the share `reach` of any value."""
    return reach / -(changes / values).min(axis=1, initial=-reach)


def sums_at(blocks: Blocks, terms: Terms, point: Point, c: Floats, z: Floats | None) -> Trial:
    total, live = blocks.total, blocks.iterate.live
    cost = total(point.f) + (terms.penalty * total(blocks.pair_products(point.d)) if terms.penalty else 0.0)
    return Trial(
        cost,
        total(blocks.form.damping * live * point.d - np.log(point.d)),
        total(np.abs(c)),
        total(c * c),
        total(blocks.iterate.y * c),
        total(blocks.direction.y * c),
        0.0 if z is None else total(point.d * z),
        0.0 if z is None else total(np.log(point.d * z + (1 - live))),
    )


def _lengths(blocks: Blocks, alpha: float, path: Path) -> Floats:
    return np.minimum(alpha, (blocks.bend if path is Path.CURVE else blocks.direction).limit)[:, None]


def trial_point(blocks: Blocks, alpha: float, path: Path) -> Point:
    start, lengths, linked = blocks.iterate.point, _lengths(blocks, alpha, path), blocks.form.linked
    parts = [(blocks.direction, 2), (blocks.bend, 1)] if path is Path.CURVE else [(blocks.direction, 1)]
    v, d = start.v, start.d
    for direction, power in parts:
        moved = v + lengths**power * direction.v
        if linked:
            moved[:, :linked] = v[:, :linked] + alpha**power * direction.v[:, :linked]
        v, d = moved, d + lengths**power * direction.d
    return blocks.point_at(v, blocks.iterate.live, d)


def iterate_at(blocks: Blocks, terms: Terms, point: Point, alpha: float, path: Path) -> Iterate:
    """The multipliers that go with a trial point."""
    direction, (_, y, z, live, held) = blocks.direction, blocks.iterate
    lengths, centre = _lengths(blocks, alpha, path), terms.mu * live / point.d
    z = z + (lengths if path is Path.COMMON else direction.dual_limit[:, None]) * direction.z
    z = np.minimum(np.maximum(z, centre / MULTIPLIER_SPREAD), centre * MULTIPLIER_SPREAD)
    if not terms.softness:
        y = y + (lengths**2 if path is Path.CURVE else lengths) * direction.y
    return Iterate(point, y, z, live, held)


def try_steps(blocks: Blocks, terms: Terms, alphas: list[float], path: Path) -> list[Trial]:
    """Blocks that fall short catch up first. Otherwise the search would judge a point that is never kept."""
    blocks.trials, sums = {}, []
    for alpha in alphas:
        found = iterate_at(blocks, terms, trial_point(blocks, alpha, path), alpha, path)
        short = np.flatnonzero(blocks.direction.limit < alpha * (path is not Path.CURVE))
        if blocks.catch_up and len(short):
            found = found.replaced([(short, blocks.catch_up(blocks.part(short, found), terms))])
        blocks.trials[alpha], c = found, blocks.constraints(found.point, terms)
        sums.append(sums_at(blocks, terms, found.point, c, found.z if path is Path.COMMON else None))
        if len(short) and _stranded(blocks, terms, c, short):
            sums[-1] = sums[-1]._replace(violation=np.inf)
    return sums


def _stranded(blocks: Blocks, terms: Terms, c: Floats, short: Ints) -> bool:
    """Whether one of these blocks is left less feasible than it was. It may be that no y suits this x."""
    before, now = (np.abs(own[short]).max(axis=1, initial=0) for own in (blocks.linear(terms).c, c))
    return bool((now > np.maximum(before, 10 * terms.mu)).any())


def advance(blocks: Blocks, alpha: float) -> None:
    """To one of the points last tried."""
    blocks.saved[PREVIOUS], blocks.iterate, blocks.trials = blocks.iterate, blocks.trials[alpha], {}


def retreat(blocks: Blocks) -> None:
    """Halfway back to the previous iterate."""
    now, before = blocks.iterate, blocks.saved[PREVIOUS]
    point = blocks.point_at((now.point.v + before.point.v) / 2, now.live, (now.point.d + before.point.d) / 2)
    blocks.iterate = now._replace(point=point, y=(now.y + before.y) / 2, z=(now.z + before.z) / 2)
