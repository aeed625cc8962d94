"""The Newton decrement: how far the objective could still fall, by its quadratic model on the active set.

A test of each variable's derivative misses a flat valley between steep walls. The decrement does not, and it
is the same in any units of the variables (Boyd and Vandenberghe, 2004, section 9.5).
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.products import scatter
from scenarist.workers.nonlinear.blocks import Blocks, largest
from scenarist.workers.nonlinear.newton import PROXIMAL_DUAL, assemble
from scenarist.workers.nonlinear.replies import Maximum, Terms
from scenarist.workers.nonlinear.stationarity import REACH, ROUNDING


class Decrement(NamedTuple):
    fall: float  # in the user's units
    schur: Floats  # what is left of the blocks' Newton systems in the first-stage variables
    rhs: Floats


class Probe(NamedTuple):
    fall: float  # of the Lagrangian, in the user's units
    max_move: Maximum  # relative to the variable's size


def newton_decrement(blocks: Blocks, below: Decrement | None = None) -> Decrement:
    """After a check. A proximal term keeps each variable's step within about REACH times its size."""
    form, checked, iterate = blocks.form, blocks.conditions, blocks.iterate
    n, scale = form.model.n, form.scales.objective
    reach = REACH * checked.lengths
    diagonal, rhs = np.zeros((len(reach), form.n)), np.zeros((len(reach), form.size))
    diagonal[:, :n] = scale * np.maximum(np.abs(checked.residual), checked.allowed / reach) / reach
    rhs[:, form.linked : n] = scale * checked.residual[:, form.linked :]
    if below:
        rhs[:, : len(below.rhs)] += below.rhs

    blocks.iterate = iterate._replace(z=np.zeros(iterate.z.shape), held=checked.binding(weakly=False))
    matrix = assemble(blocks, Terms(0.0), diagonal, PROXIMAL_DUAL, below and below.schur)
    rhs[:, : form.n] = blocks.free_part(rhs[:, : form.n])
    blocks.iterate = iterate
    span, margin = form.own_hessian, np.zeros((len(matrix), form.size))
    for ends in form.kkt:
        scatter(margin, ends[span], ROUNDING * np.abs(matrix[:, span]))
    matrix[:, : form.size] += margin

    blocks.direct.load(matrix)
    blocks.direct.factorise()
    step, left = blocks.direct.solve(rhs)
    blocks.rhs, blocks.solution = rhs, step
    fall = blocks.total(np.abs((step * rhs).sum(axis=1))) / (2 * scale)
    if below:
        return Decrement(fall, np.zeros(below.schur.shape), np.zeros(below.rhs.shape))
    return Decrement(fall, np.tensordot(blocks.weights, blocks.direct.ldl.schur, 1), blocks.weights.dot(left))


def probe(blocks: Blocks, length: float, link: Floats | None = None) -> Probe:
    """After the decrement. Evaluate the Lagrangian at this multiple of its step."""
    form, checked = blocks.form, blocks.conditions
    step = blocks.solution if link is None else blocks.direct.solve(blocks.rhs, link)[0]
    move = -length * step[:, : form.model.n]
    f, g = form.evaluator.values(checked.x, blocks.xi)
    moved_f, moved_g = form.evaluator.values(checked.x + move, blocks.xi)
    rise = (moved_f - f)[:, 0] + (checked.y * (moved_g - g)).sum(axis=1)
    return Probe(-blocks.total(rise), largest(move / checked.lengths))
