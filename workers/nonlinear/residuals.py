"""The KKT residuals of a barrier problem, in the notation of `standard_form`."""

import numpy as np

from scenarist.problems.core.arrays import MIN_DIVISOR
from scenarist.workers.nonlinear.blocks import Blocks, max_norm
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals


def residuals_of(
    blocks: Blocks, parameters: BarrierParameters, from_scenarios: Residuals | None = None
) -> Residuals:
    """Return the residuals at the iterate. A first stage is also given those of its scenarios."""
    form = blocks.form
    iterate = blocks.iterate
    point = iterate.point
    total = blocks.total
    linearisation = blocks.linearisation(parameters)

    if from_scenarios is None:
        dual = blocks.dual_residual(parameters)
        linked_gradient = blocks.weights.dot(dual[:, : form.linked])
    else:
        dual = blocks.dual_residual(parameters, from_scenarios.linked_gradient)
        linked_gradient = np.zeros(len(from_scenarios.linked_gradient))

    pair_products = max_pair_residual = 0.0
    if parameters.penalty or parameters.relaxation:
        d_a, d_b = form.by_member(point.d)
        pair_products = total(d_a * d_b)
        max_pair_residual = max_norm(np.minimum(d_a, d_b))

    products = point.d * iterate.z
    bound_count = total(iterate.has_barrier)
    return Residuals(
        objective=total(point.f),
        pair_products=pair_products,
        squared_violation=total(linearisation.c**2),
        product_sum=total(products),
        reciprocal_sum=total(iterate.has_barrier / (products + MIN_DIVISOR)),
        bound_count=bound_count,
        multiplier_norm=total(np.abs(linearisation.y)) + total(iterate.z),
        multiplier_count=bound_count + form.m * float(blocks.weights.sum()),
        linked_gradient=linked_gradient,
        max_primal=0.0 if parameters.restoration_penalty else max_norm(linearisation.c),
        max_dual=max_norm(dual[:, form.linked :]),
        min_product=float(products.min(initial=np.inf, where=iterate.has_barrier > 0)),
        max_product=max_norm(products),
        max_pair_residual=max_pair_residual,
        max_variable=max_norm(point.v),
        max_bound=form.largest_bound,
    )
