"""Putting a batch at an interior point."""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.linalg.products import scatter
from scenarist.workers.nonlinear.blocks import Blocks, Iterate
from scenarist.workers.nonlinear.replies import Terms
from scenarist.workers.nonlinear.scaling import inside

RETRIES = 40


def start_at(blocks: Blocks, terms: Terms, x: Floats, push: float) -> Ints:
    """Blocks that cannot be evaluated at `x` look around it. Returns those that find nothing."""
    form, count = blocks.form, len(blocks.weights)
    n, rng = form.model.n, None
    x = given = inside(np.broadcast_to(x, (count, n)), form.lower[:n], form.upper[:n], push)
    for retry in range(RETRIES):
        place(blocks, terms, x, np.zeros((count, len(form.sign)), bool), push)
        if not (undefined := undefined_blocks(blocks, terms)).any():
            break
        rng = rng or np.random.default_rng(0)
        noise = rng.normal(size=n) * 1e-2 * 1.3**retry
        noise = (noise, np.abs(noise), -np.abs(noise))[(retry + 1) % 3] * (np.arange(n) >= form.linked)
        x = np.where(undefined[:, None], given + noise * (1 + np.abs(given)), x)
    return np.flatnonzero(undefined)


def undefined_blocks(blocks: Blocks, terms: Terms) -> Flags:
    linear = blocks.linear(terms)
    total = blocks.iterate.point.f + linear.c.sum(axis=1) + blocks.free_part(linear.force).sum(axis=1)
    return ~np.isfinite(total)


def place(blocks: Blocks, terms: Terms, x: Floats, held: Flags, push: float) -> None:
    """Inside the bounds by `push`, but on the sides `held`. Slacks follow their rows."""
    form, n = blocks.form, blocks.form.model.n
    v = on_sides(
        blocks,
        np.hstack([inside(x, form.lower[:n], form.upper[:n], push), np.zeros((len(x), form.n - n))]),
        held,
    )
    y, none = np.zeros((len(x), form.m)), np.zeros(held.shape)
    blocks.iterate = Iterate(blocks.point_at(v, none), y, none, none, held)
    fixed = blocks.fixed()
    live = none + (form.original | bool(terms.relaxation))
    if fixed is not None:
        live[fixed.take(form.side_of, 1)] = 0.0
    v[:, n:] = 0.0
    rows = blocks.constraints(blocks.iterate.point, terms).take(form.slack_rows, 1)
    v[:, n:] = inside(rows, form.lower[n:], form.upper[n:], push)
    if terms.relaxation:  # its rows depend on the other slacks
        products = blocks.pair_products(form.distances(v))
        v[:, form.n - form.relaxation_slacks :] = np.minimum(products - terms.relaxation, -push)
    blocks.iterate = Iterate(blocks.point_at(on_sides(blocks, v, held), live), y, live, live, held)


def move_link(blocks: Blocks, terms: Terms, x: Floats, which: Ints) -> None:
    """Starts these blocks afresh, from their own variables as they are and the first stage at x."""
    part = blocks.part(which)
    start = part.iterate.point.v[:, : blocks.form.model.n].copy()
    start[:, : len(x)] = x
    start_at(part, terms, start, np.sqrt(terms.mu))
    blocks.iterate = blocks.iterate.replaced([(which, part.iterate)])


def copy_link(blocks: Blocks, x: Floats) -> None:
    """Set the blocks' copies of the first-stage variables to x, and leave all else as it is."""
    point, live = blocks.iterate.point, blocks.iterate.live
    if (point.v[:, : len(x)] != x).any():
        v = point.v.copy()
        v[:, : len(x)] = x
        blocks.iterate = blocks.iterate._replace(point=blocks.point_at(v, live, point.d))


def on_sides(blocks: Blocks, v: Floats, held: Flags) -> Floats:
    """Changes `v`."""
    block, side = np.nonzero(held)
    v[block, blocks.form.side_of[side]] = blocks.form.bound[side]
    return v


def recentre(blocks: Blocks, mu: float, forget: bool) -> None:
    """Bound multipliers on the central path of `mu`, and if `forget`, none for the rows."""
    iterate = blocks.iterate
    blocks.iterate = iterate._replace(y=iterate.y * (not forget), z=mu * iterate.live / iterate.point.d)


def raise_penalty(blocks: Blocks, increase: float) -> None:
    """The members' multipliers take up the added force, so the dual residual stays as it was."""
    form, z = blocks.form, blocks.iterate.z.copy()
    scatter(z, form.members, increase * blocks.iterate.point.d.take(form.partners, 1))
    blocks.iterate = blocks.iterate._replace(z=z)
