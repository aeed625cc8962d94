"""Newton's method with no barrier, on a guess of the active bounds that it corrects as it goes.

These are the blocks' operations in the crossover from an interior point. The notation is that of
`standard_form`. At least one member of each complementarity pair is always active.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.core.replies import Maximum
from scenarist.workers.linalg.products import scatter_any
from scenarist.workers.nonlinear.blocks import Blocks, max_norm
from scenarist.workers.nonlinear.initial_point import put_on_bounds, set_interior_point
from scenarist.workers.nonlinear.iterate import Iterate
from scenarist.workers.nonlinear.messages import NO_BARRIER, BarrierParameters
from scenarist.workers.nonlinear.newton import back_substitute

SIGN_TOLERANCE = 1e-9  # an active bound is released if its multiplier is below minus this
MAX_RELEASES = 3  # of each bound, so that the active set cannot cycle
ACTIVE_SHARE = 0.5  # a bound is guessed to be active if the affine step removes this share of its distance
CLEARLY_ACTIVE_SHARE = 0.9  # likewise for both members of a scenario's pair
MAX_BRANCH_MULTIPLIER = 100  # times μ/d, for the first z on a branch


class ActiveSetResiduals(NamedTuple):
    """How nearly an iterate solves the problem in which the active bounds are equations."""

    objective: float
    linked_gradient: Floats  # the gradient of the Lagrangian in the first-stage variables
    released: int  # bounds that have just left the active set
    max_residual: Maximum  # primal or dual


def keep_affine_step(blocks: Blocks) -> None:
    """Keep the present search direction, which must be a Newton step with μ near zero, for guessing from."""
    blocks.affine_step = blocks.direction.d


def guess_active_set(blocks: Blocks, clear_multipliers: bool) -> None:
    """Drop the barrier, and move onto the bounds that the affine step predicts to be active.

    That step takes an active bound's distance to zero and leaves an inactive one's as it is, whatever their
    units (El-Bakry, Tapia and Zhang, 1994).
    """
    affine_step = blocks.affine_step
    assert affine_step is not None
    form = blocks.form
    point, y, _, has_barrier, active = blocks.iterate
    blocks.release_counts = np.zeros(active.shape, np.int8)
    predicted = (affine_step < -ACTIVE_SHARE * point.d) & form.is_model_bound

    # Each pair needs an active member: the one that is predicted, or if that is both or neither the nearer.
    predicted_a, predicted_b = form.by_member(predicted)
    d_a, d_b = form.by_member(point.d * has_barrier)
    choose_a = np.where(predicted_a != predicted_b, predicted_a, d_a <= d_b)
    active_a, active_b = form.by_member(active)
    undecided = ~(active_a | active_b)
    required = active | _bounds_of(blocks, np.hstack([choose_a & undecided, ~choose_a & undecided]))

    if form.linked:  # a biactive pair constrains the first stage, so that takes clear evidence
        unclear_a, unclear_b = form.by_member(affine_step > -CLEARLY_ACTIVE_SHARE * point.d)
        predicted &= ~_bounds_of(blocks, np.tile(unclear_a | unclear_b, 2))
    variable_is_fixed = scatter_any(form.n, form.bound_variables, required).take(form.bound_variables, 1)

    y = y * 0.0 if clear_multipliers else y.copy()
    y[:, form.model.m :] = 0.0  # those of the relaxation
    _set_iterate(blocks, point.v.copy(), y, required | (predicted & ~variable_is_fixed))


def release_and_measure(
    blocks: Blocks, from_scenarios: ActiveSetResiduals | None = None
) -> ActiveSetResiduals:
    """Release the active bounds whose multipliers are negative, and return the residuals without them."""
    form = blocks.form
    linearisation = blocks.linearisation(NO_BARRIER)
    gradient = linearisation.lagrangian_gradient.copy()
    if from_scenarios is None:
        linked_gradient = blocks.weights.dot(gradient[:, : form.linked])
    else:
        linked_gradient = np.zeros(len(from_scenarios.linked_gradient))
        gradient[:, : len(linked_gradient)] += from_scenarios.linked_gradient
    released = _release(blocks, multipliers=gradient.take(form.bound_variables, 1) * form.bound_signs)
    max_dual = max_norm(blocks.free_part(gradient)[:, form.linked :])
    return ActiveSetResiduals(
        objective=blocks.total(blocks.iterate.point.f),
        linked_gradient=linked_gradient,
        released=released,
        max_residual=float(np.maximum(max_dual, max_norm(linearisation.c))),
    )


def _release(blocks: Blocks, multipliers: Floats) -> int:
    """Release the bounds with negative multipliers, but keep one member of each pair. Return how many."""
    assert blocks.release_counts is not None
    form = blocks.form
    active = blocks.iterate.active
    release = active & (blocks.release_counts < MAX_RELEASES) & (multipliers < -SIGN_TOLERANCE)
    if not release.any():
        return 0
    release &= ~_bounds_of(blocks, ~active.take(form.partners, 1))
    # If both members would go, the one with the larger multiplier stays.
    release_a, release_b = form.by_member(release)
    both = release_a & release_b
    multiplier_a, multiplier_b = form.by_member(multipliers)
    keep_a = multiplier_a > multiplier_b
    release &= ~_bounds_of(blocks, np.hstack([both & keep_a, both & ~keep_a]))
    blocks.release_counts += release
    blocks.iterate = blocks.iterate._replace(active=active & ~release)
    return int(release.sum())


def take_full_step(blocks: Blocks, linked_step: Floats | None = None) -> int:
    """Take the step of the condensed systems, make the bounds that it crosses active, and return how many."""
    assert blocks.release_counts is not None
    form = blocks.form
    iterate = blocks.iterate
    active = iterate.active
    step = back_substitute(blocks, linked_step)
    v = iterate.point.v + step[:, : form.n]
    crossed = (form.distances(v) < 0) & form.is_model_bound & ~active
    if form.linked:
        # A biactive pair would constrain the first stage, and most crossings are only in passing. So a member
        # that has never been released takes the place of its partner, unless another pair needs that.
        replaces_partner = crossed & (blocks.release_counts == 0)
        release = _bounds_of(blocks, replaces_partner.take(form.partners, 1)) & active
        release &= ~_bounds_of(blocks, ~(active | crossed).take(form.partners, 1))
        blocks.release_counts += release
        active = active & ~release
    _set_iterate(blocks, v, iterate.y + step[:, form.n :], active | crossed)
    return int(crossed.sum())


def enter_branch(blocks: Blocks, mu: float, active: Flags | None = None) -> None:
    """Move to an interior point of a branch: the nonlinear program with one member of each pair active.

    By default that member is the nearer one.
    """
    form = blocks.form
    parameters = BarrierParameters(mu)
    before = blocks.iterate
    if active is None:
        d_a, d_b = form.by_member(form.distances(before.point.v))
        a_is_nearer = d_a <= d_b
        active = _bounds_of(blocks, np.hstack([a_is_nearer, ~a_is_nearer]))
    set_interior_point(blocks, parameters, before.point.v[:, : form.model.n], active, bound_push=mu)

    y = before.y.copy()
    y[:, form.model.m :] = 0.0  # those of the relaxation
    blocks.iterate = blocks.iterate._replace(y=y)
    gradient = blocks.linearisation(parameters).lagrangian_gradient
    estimates = gradient.take(form.bound_variables, 1) * form.bound_signs
    d = blocks.iterate.point.d
    z = np.fmax(np.fmin(estimates, MAX_BRANCH_MULTIPLIER * mu / d), mu / d)
    blocks.iterate = blocks.iterate._replace(z=z * blocks.iterate.has_barrier)


def _bounds_of(blocks: Blocks, members: Flags) -> Flags:
    """Return flags on the bounds, from flags on the pairs' first members and then on their second."""
    return scatter_any(len(blocks.form.bound_variables), blocks.form.members, members)


def _set_iterate(blocks: Blocks, v: Floats, y: Floats, active: Flags) -> None:
    """Set an iterate with no barrier, after moving v onto the active bounds in place."""
    zeros = np.zeros(active.shape)
    v[:, blocks.form.n - blocks.form.relaxation_slacks :] = 0.0
    point = blocks.point_at(put_on_bounds(blocks, v, active), zeros)
    blocks.iterate = Iterate(point, y, z=zeros, has_barrier=zeros, active=active)
