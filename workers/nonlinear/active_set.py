"""Newton's method with no barrier, on a guess of the sides that are active, which it corrects as it goes."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.linalg.products import marked
from scenarist.workers.nonlinear.blocks import Blocks, Iterate, largest
from scenarist.workers.nonlinear.newton import solution_for
from scenarist.workers.nonlinear.replies import Maximum, Terms
from scenarist.workers.nonlinear.starts import on_sides, place

NO_BARRIER = Terms(0.0)
WRONG_SIGN, MAX_RELEASES, CLEARLY = 1e-9, 3, 0.9


class Review(NamedTuple):
    objective: float
    link: Floats
    released: int
    max_error: Maximum


def nearer_members(blocks: Blocks) -> Flags:
    """One side of each pair."""
    form, d = blocks.form, blocks.form.distances(blocks.iterate.point.v)
    first = d.take(form.a, 1) <= d.take(form.b, 1)
    return _marked(blocks, np.hstack([first, ~first]))


def _marked(blocks: Blocks, members: Flags) -> Flags:
    return marked(len(blocks.form.side_of), blocks.form.members, members)


def note_approach(blocks: Blocks) -> None:
    """After a Newton step with no barrier."""
    blocks.approach = blocks.direction.d


def guess(blocks: Blocks, forget: bool) -> None:
    """After `note_approach`. That step takes an active side's distance to zero and leaves an inactive one's
    as it is, whatever their units (El-Bakry, Tapia and Zhang, 1994)."""
    assert blocks.approach is not None
    form, (point, y, _, live, held) = blocks.form, blocks.iterate
    blocks.releases = np.zeros(held.shape, np.int8)
    near = (blocks.approach < -point.d / 2) & form.original
    a, b, d = near.take(form.a, 1), near.take(form.b, 1), point.d * live
    first = np.where(a != b, a, d.take(form.a, 1) <= d.take(form.b, 1))
    settled = np.tile(held.take(form.a, 1) | held.take(form.b, 1), 2)
    needed = held | _marked(blocks, np.hstack([first, ~first]) & ~settled)
    taken = marked(form.n, form.side_of, needed)
    if form.linked:  # a pair at zero on both sides pins x, so that takes clear evidence
        unclear = (blocks.approach > -CLEARLY * point.d).take(form.members, 1)
        near &= ~_marked(blocks, unclear | np.roll(unclear, len(form.a), 1))
    y = y * (not forget)
    y[:, form.model.m :] = 0.0
    _move(blocks, point.v.copy(), y, needed | (near & ~taken.take(form.side_of, 1)))


def _move(blocks: Blocks, v: Floats, y: Floats, held: Flags) -> None:
    none = np.zeros(held.shape)
    v[:, blocks.form.n - blocks.form.relaxation_slacks :] = 0.0
    blocks.iterate = Iterate(blocks.point_at(on_sides(blocks, v, held), none), y, none, none, held)


def review(blocks: Blocks, below: Review | None = None) -> Review:
    """Releases sides whose multipliers have the wrong sign, each only so often. Every pair keeps one."""
    form, held, linear = blocks.form, blocks.iterate.held, blocks.linear(NO_BARRIER)
    force = linear.force.copy()
    if below:
        force[:, : len(below.link)] += below.link
    multipliers = force.take(form.side_of, 1) * form.sign
    wrong = held & (blocks.releases < MAX_RELEASES) & (multipliers < -WRONG_SIGN)
    if wrong.any():
        wrong &= ~_marked(blocks, ~held.take(form.partners, 1))
        yields = multipliers.take(form.a, 1) > multipliers.take(form.b, 1)
        both = wrong.take(form.a, 1) & wrong.take(form.b, 1)
        wrong &= ~_marked(blocks, np.hstack([both & yields, both & ~yields]))
        blocks.releases += wrong
        blocks.iterate = blocks.iterate._replace(held=held & ~wrong)
    error = float(np.maximum(largest(blocks.free_part(force)[:, form.linked :]), largest(linear.c)))
    link = np.zeros(len(below.link)) if below else blocks.weights.dot(force[:, : form.linked])
    return Review(blocks.total(blocks.iterate.point.f), link, int(wrong.sum()), error)


def take_full_step(blocks: Blocks, link: Floats | None = None) -> int:
    """Sides that the step crosses are held from now on. Returns how many."""
    form, (point, y, _, _, held) = blocks.form, blocks.iterate
    step = solution_for(blocks, link)
    v = point.v + step[:, : form.n]
    crossed = (form.distances(v) < 0) & form.original & ~held
    if form.linked:
        # Holding both sides of a pair would pin x, and most crossings are only in passing.
        left = _marked(blocks, (crossed & (blocks.releases == 0)).take(form.partners, 1)) & held
        left &= ~_marked(blocks, ~(held | crossed).take(form.partners, 1))
        blocks.releases += left
        held = held & ~left
    _move(blocks, v, y + step[:, form.n :], held | crossed)
    return int(crossed.sum())


def enter_branch(blocks: Blocks, mu: float, held: Flags | None = None) -> None:
    """An interior point of the program in which one side of each pair is fixed; by default the nearer one."""
    (point, y, *_), form = blocks.iterate, blocks.form
    place(blocks, Terms(mu), point.v[:, : form.model.n], nearer_members(blocks) if held is None else held, mu)
    y = np.where(np.arange(form.m) < form.model.m, y, 0.0)
    blocks.iterate = blocks.iterate._replace(y=y)
    force = blocks.linear(Terms(mu)).force.take(form.side_of, 1) * form.sign
    d, live = blocks.iterate.point.d, blocks.iterate.live
    blocks.iterate = blocks.iterate._replace(z=np.fmax(np.fmin(force, 100 * mu / d), mu / d) * live)
