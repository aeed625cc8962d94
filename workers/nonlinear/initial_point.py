"""Puts a batch of blocks at an interior point, and adjusts it when the barrier problem changes.

The notation is that of `standard_form`.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.workers.linalg.products import scatter
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.iterate import Iterate
from scenarist.workers.nonlinear.messages import BarrierParameters
from scenarist.workers.nonlinear.scaling import pushed_inside

MAX_TRIES = 40  # to find a point at which the functions are defined
FIRST_RADIUS, RADIUS_GROWTH = 1e-2, 1.3  # of the random moves in that search, relative to 1 + |x|


def start_at(blocks: Blocks, parameters: BarrierParameters, x: Floats, bound_push: float) -> Ints:
    """Put the blocks at an interior point near x, and return those at which the functions are not finite.

    A block that cannot be evaluated at x first tries random points around it, ever further out.
    """
    form = blocks.form
    count = len(blocks.weights)
    n = form.model.n
    given = pushed_inside(np.broadcast_to(x, (count, n)), form.lower[:n], form.upper[:n], bound_push)
    x = given
    rng = None  # seldom needed, and slow to make
    for tries in range(MAX_TRIES):
        set_interior_point(blocks, parameters, x, np.zeros((count, len(form.bound_signs)), bool), bound_push)
        undefined = _undefined_blocks(blocks, parameters)
        if not undefined.any():
            break
        if rng is None:
            rng = np.random.default_rng(0)
        move = _random_move(rng, n, tries) * (np.arange(n) >= form.linked)
        x = np.where(undefined[:, None], given + move * (1 + np.abs(given)), x)
    return np.flatnonzero(undefined)


def _random_move(rng: np.random.Generator, n: int, tries: int) -> Floats:
    """Return a relative move. Successive ones are all positive, all negative, and of mixed signs."""
    move = rng.normal(size=n) * FIRST_RADIUS * RADIUS_GROWTH**tries
    if tries % 3 == 0:
        return np.abs(move)
    if tries % 3 == 1:
        return -np.abs(move)
    return move


def _undefined_blocks(blocks: Blocks, parameters: BarrierParameters) -> Flags:
    """Return which blocks have a function or a first derivative that is not finite."""
    linearisation = blocks.linearisation(parameters)
    gradient = blocks.free_part(linearisation.lagrangian_gradient)
    return ~np.isfinite(blocks.iterate.point.f + linearisation.c.sum(axis=1) + gradient.sum(axis=1))


def set_interior_point(
    blocks: Blocks, parameters: BarrierParameters, x: Floats, active: Flags, bound_push: float
) -> None:
    """Set the iterate to x, but on the `active` bounds and inside the others, with y = 0 and z = 1.

    Each slack is as near the value of its row as its bounds allow.
    """
    form = blocks.form
    n = form.model.n
    x = pushed_inside(x, form.lower[:n], form.upper[:n], bound_push)
    v = put_on_bounds(blocks, np.hstack([x, np.zeros((len(x), form.n - n))]), active)
    y = np.zeros((len(x), form.m))
    zeros = np.zeros(active.shape)
    # This first iterate only serves to find the fixed variables and the values of the rows.
    blocks.iterate = Iterate(blocks.point_at(v, zeros), y, z=zeros, has_barrier=zeros, active=active)

    has_barrier = np.ones(active.shape)
    if not parameters.relaxation:
        has_barrier[:, ~form.is_model_bound] = 0.0
    fixed = blocks.fixed_variables()
    if fixed is not None:
        has_barrier[fixed.take(form.bound_variables, 1)] = 0.0

    v[:, n:] = 0.0  # in the first iterate too, whose c is then the rows themselves
    rows = blocks.constraints(blocks.iterate.point, parameters).take(form.slack_rows, 1)
    v[:, n:] = pushed_inside(rows, form.lower[n:], form.upper[n:], bound_push)
    if parameters.relaxation:  # its rows depend on the other slacks
        products = blocks.pair_products(form.distances(v))
        v[:, form.n - form.relaxation_slacks :] = np.minimum(products - parameters.relaxation, -bound_push)
    point = blocks.point_at(put_on_bounds(blocks, v, active), has_barrier)
    blocks.iterate = Iterate(point, y, z=has_barrier, has_barrier=has_barrier, active=active)


def put_on_bounds(blocks: Blocks, v: Floats, active: Flags) -> Floats:
    """Set the variable of each active bound to that bound, in place, and return v."""
    block, bound = np.nonzero(active)
    v[block, blocks.form.bound_variables[bound]] = blocks.form.bound_values[bound]
    return v


def restart_scenarios(blocks: Blocks, parameters: BarrierParameters, x: Floats, which: Ints) -> None:
    """Start some scenarios afresh, with their second-stage variables as they are and the first stage at x."""
    part = blocks.part(which)
    start = part.iterate.point.v[:, : blocks.form.model.n].copy()
    start[:, : len(x)] = x
    start_at(part, parameters, start, bound_push=np.sqrt(parameters.mu))
    blocks.iterate = blocks.iterate.replaced([(which, part.iterate)])


def set_linked_variables(blocks: Blocks, x: Floats) -> None:
    """Set the scenarios' copies of the first-stage variables to x, and leave all else as it is."""
    point = blocks.iterate.point
    if (point.v[:, : len(x)] != x).any():
        v = point.v.copy()
        v[:, : len(x)] = x
        blocks.iterate = blocks.iterate._replace(
            point=blocks.point_at(v, blocks.iterate.has_barrier, point.d)
        )


def centre_bound_multipliers(blocks: Blocks, mu: float) -> None:
    """Set z = μ/d, as on the central path."""
    iterate = blocks.iterate
    blocks.iterate = iterate._replace(z=mu * iterate.has_barrier / iterate.point.d)


def clear_constraint_multipliers(blocks: Blocks) -> None:
    """Set y to zero."""
    blocks.iterate = blocks.iterate._replace(y=blocks.iterate.y * 0.0)


def absorb_penalty_increase(blocks: Blocks, increase: float) -> None:
    """Add to the pairs' z what a larger ρ adds to the gradient, so that the dual residual stays."""
    form = blocks.form
    z = blocks.iterate.z.copy()
    scatter(z, form.members, increase * blocks.iterate.point.d.take(form.partners, 1))
    blocks.iterate = blocks.iterate._replace(z=z)
