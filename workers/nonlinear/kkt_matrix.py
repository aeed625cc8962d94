"""Assembles the blocks' KKT matrices, in the notation of `standard_form`.

    [ H + Σ  J' ]
    [ J      0  ]

H is the Hessian of the Lagrangian, J the Jacobian of c, and Σ the diagonal with z/d on each bound's variable.
A matrix is a row of values, in the order of `StandardForm.kkt`.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.linalg.products import scatter
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.messages import NO_BARRIER, BarrierParameters

# With no barrier, these proximal terms keep the step near the iterate where the active set is degenerate.
PROXIMAL_PRIMAL, PROXIMAL_DUAL = 1e-10, 1e-12


def assemble(
    blocks: Blocks,
    parameters: BarrierParameters,
    primal_shift: Floats | float,
    dual_shift: float,
    schur: Floats | None,
) -> Floats:
    """Return the matrices, with `primal_shift` added to H's diagonal and `dual_shift` taken from the zeros'.

    A first stage adds its scenarios' Schur complement to H.
    """
    form = blocks.form
    model = form.model
    point = blocks.iterate.point
    count = len(point.v)
    linearisation = blocks.linearisation(parameters)

    diagonal = np.zeros((count, form.size))
    scatter(diagonal, form.bound_variables, blocks.iterate.z / point.d)
    diagonal[:, : form.n] += primal_shift
    diagonal[:, : form.linked] = 0.0
    diagonal[:, form.n :] = -dual_shift

    objective_weight = 0.0 if parameters.restoration_penalty else form.scales.objective
    row_weights = linearisation.y[:, : model.m] * form.scales.rows
    (hessian,) = form.evaluator.second_derivatives(
        point.v[:, : model.n], blocks.xi, objective_weight, row_weights
    )
    if not np.isfinite(hessian).all():  # at a cusp; the line search and the shifts must do without
        hessian = np.nan_to_num(hessian, posinf=0.0, neginf=0.0)

    if parameters.relaxation:
        pair_weights = linearisation.y[:, model.m :]
    else:
        pair_weights = np.full((count, 1), parameters.penalty if objective_weight else 0.0)
    coupling = np.zeros((count, 0)) if schur is None else schur[form.coupling][None]

    parts = [diagonal, hessian, pair_weights * form.pair_hessian, coupling, linearisation.jacobian]
    return eliminate_fixed_variables(blocks, np.hstack(parts))


def eliminate_fixed_variables(blocks: Blocks, matrix: Floats) -> Floats:
    """Make the row and column of each fixed variable those of the identity, in place. Return the matrix."""
    form = blocks.form
    fixed = blocks.fixed_variables()
    if fixed is not None:
        fixed_lines = np.hstack([fixed, np.zeros((len(fixed), form.m), bool)])
        matrix[fixed_lines.take(form.kkt.rows, 1) | fixed_lines.take(form.kkt.columns, 1)] = 0.0
        matrix[:, : form.n] += fixed
    return matrix


def factorise_on_active_set(
    blocks: Blocks, active: Flags, primal_shift: Floats | float, margin: float, schur: Floats | None
) -> Flags | None:
    """Factorise the matrices with no barrier and these bounds active, and do not correct their inertia.

    Each diagonal entry of H is raised by `margin` times the 1-norm of its row. Return which variables this
    fixes, or None if there are none.
    """
    form = blocks.form
    iterate = blocks.iterate
    blocks.iterate = iterate._replace(z=np.zeros(iterate.z.shape), active=active)
    matrix = assemble(blocks, NO_BARRIER, primal_shift, PROXIMAL_DUAL, schur)
    fixed = blocks.fixed_variables()
    blocks.iterate = iterate

    entries = form.hessian_entries
    margins = np.zeros((len(matrix), form.size))
    for indices in (form.kkt.rows, form.kkt.columns):
        scatter(margins, indices[entries], margin * np.abs(matrix[:, entries]))
    matrix[:, : form.size] += margins
    blocks.direct_solver.load(matrix)
    blocks.direct_solver.factorise()
    return fixed


def expected_schur_complement(blocks: Blocks) -> Floats:
    """Return the weighted sum of the blocks' Schur complements, from their last factorisation."""
    return np.tensordot(blocks.weights, blocks.direct_solver.ldl.schur, 1)
