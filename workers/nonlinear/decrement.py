"""The Newton decrement: how far the objective could still decrease, by its quadratic model on the active set.

A test of each variable's derivative overlooks a flat valley between steep walls. The decrement does not, and
it is the same in any units of the variables (Boyd and Vandenberghe, 2004, section 9.5).
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.replies import Maximum
from scenarist.workers.nonlinear.blocks import Blocks, max_norm
from scenarist.workers.nonlinear.conditions import last_check
from scenarist.workers.nonlinear.kkt_matrix import expected_schur_complement, factorise_on_active_set
from scenarist.workers.nonlinear.newton import back_substitute
from scenarist.workers.nonlinear.stationarity import MAX_JOINT_MOVE, ROUNDING


class Decrement(NamedTuple):
    """The blocks' share of the predicted decrease, and their Schur complement for the first stage."""

    decrease: float  # in the user's units
    schur: Floats
    rhs: Floats


class ActualDecrease(NamedTuple):
    """What the functions do along the decrement's step."""

    decrease: float  # of the Lagrangian, in the user's units
    max_move: Maximum  # relative to the variable's size


def newton_decrement(blocks: Blocks, from_scenarios: Decrement | None = None) -> Decrement:
    """Return the decrement at the point of the last check. Its system becomes the blocks' Newton system.

    A proximal term keeps each variable's step within about MAX_JOINT_MOVE times its size.
    """
    form = blocks.form
    conditions = last_check(blocks)
    count, n = conditions.x.shape
    scale = form.scales.objective

    max_moves = MAX_JOINT_MOVE * conditions.variable_sizes
    slopes = np.maximum(np.abs(conditions.residual), conditions.allowed_error / max_moves)
    proximal = np.zeros((count, form.n))
    proximal[:, :n] = scale * slopes / max_moves
    fixed = factorise_on_active_set(
        blocks,
        conditions.binding_bounds(include_weak=False),
        primal_shift=proximal,
        margin=ROUNDING,
        schur=None if from_scenarios is None else from_scenarios.schur,
    )

    rhs = np.zeros((count, form.size))
    rhs[:, form.linked : n] = scale * conditions.residual[:, form.linked :]
    if from_scenarios is not None:
        rhs[:, : len(from_scenarios.rhs)] += from_scenarios.rhs
    if fixed is not None:
        rhs[:, : form.n][fixed] = 0.0
    solution, linked_residual = blocks.direct_solver.solve(rhs)
    blocks.newton = blocks.newton._replace(rhs=rhs, solution=solution, solver=blocks.direct_solver)

    decrease = blocks.total(np.abs((solution * rhs).sum(axis=1))) / (2 * scale)
    if from_scenarios is None:
        return Decrement(decrease, expected_schur_complement(blocks), blocks.weights.dot(linked_residual))
    return Decrement(decrease, np.zeros(from_scenarios.schur.shape), np.zeros(from_scenarios.rhs.shape))


def actual_decrease(blocks: Blocks, length: float, linked_step: Floats | None = None) -> ActualDecrease:
    """Return the decrease of the Lagrangian at this multiple of the step that `newton_decrement` found."""
    evaluator = blocks.form.evaluator
    conditions = last_check(blocks)
    move = -length * back_substitute(blocks, linked_step)[:, : blocks.form.model.n]
    f, g = evaluator.values(conditions.x, blocks.xi)
    moved_f, moved_g = evaluator.values(conditions.x + move, blocks.xi)
    increase = (moved_f - f)[:, 0] + (conditions.y * (moved_g - g)).sum(axis=1)
    return ActualDecrease(-blocks.total(increase), max_norm(move / conditions.variable_sizes))
