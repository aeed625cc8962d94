"""Fits the typical size of each of a model's variables to its bounds, its start and its derivatives.

Each variable and each function gets an unknown unit. `UnitFit` chooses those in which the model's numbers are
nearest to one.
"""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.units import UnitFit, power_of_two
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.nonlinear.evaluator import Evaluator

FAR_FROM_ONE = 2.0**10  # a variable that is so many times larger or smaller than one is badly scaled
MAX_EXPONENT = 200  # of a unit, as a power of two

# How much each kind of number counts in the fit.
JACOBIAN_WEIGHT = 1.0
DERIVATIVE_WEIGHT = 0.3  # the objective's gradient, and Hessians
VALUE_WEIGHT = 0.3  # the start, and the distances of the rows from their bounds there
BOUND_WEIGHT = 0.03  # little, as a bound is often far from the solution

MAX_NONLINEAR_ROWS = 16  # whose Hessians are used, each at the cost of one evaluation
NONLINEARITY_PROBE = 0.7  # the move, relative to 1 + |x|, under which a nonlinear row's gradient changes
MOVE_OFF_BOUND = 1e-3  # relative to the variable
MAX_RELATIVE_CHANGE = 1e-5  # under that move, of a number that is used
HUGE_BOUND = 1e15  # bounds of this size stand for none


class _ClippedStart(NamedTuple):
    """A start, moved within the bounds."""

    x: Floats
    inward: Floats  # 1 on a lower bound, −1 on an upper bound, and otherwise 0

    @classmethod
    def of(cls, model: NonlinearModel, start: Floats) -> "_ClippedStart":
        lower, upper = model.lower[: model.n], model.upper[: model.n]
        x = np.clip(start, lower, upper)
        return cls(x, (x == lower).astype(float) - (x == upper).astype(float))


def fitted_units(evaluator: Evaluator, start: Floats, xi: Floats) -> Floats:
    """Return the typical size of each variable, as a power of two.

    `evaluator` is in the user's units, and `xi` holds a few scenarios.
    """
    model = evaluator.model
    variables = np.arange(model.n)
    functions = model.n + np.arange(1 + model.m)
    fit = UnitFit(len(variables) + len(functions))
    _add_model(fit, evaluator, _ClippedStart.of(model, start), xi, variables, functions)
    return _leading_units(fit, model.n)


def fitted_stage_units(first: Evaluator, second: Evaluator, xi: Floats) -> Floats:
    """Return the typical sizes of the first-stage and then the second-stage variables, as powers of two."""
    linked = second.model.linked
    variable_count = first.model.n + second.model.n - linked
    first_variables = np.arange(first.model.n)
    second_variables = np.append(np.arange(linked), np.arange(first.model.n, variable_count))
    first_functions = variable_count + np.arange(1 + first.model.m)
    second_functions = variable_count + len(first_functions) + np.arange(1 + second.model.m)

    first_start = _ClippedStart.of(first.model, first.model.start)
    second_start = _ClippedStart.of(second.model, second.model.start)
    second_start.x[:linked] = first_start.x[:linked]
    second_start.inward[:linked] = first_start.inward[:linked]

    fit = UnitFit(variable_count + len(first_functions) + len(second_functions))
    _add_model(fit, first, first_start, NO_XI, first_variables, first_functions)
    _add_model(fit, second, second_start, xi, second_variables, second_functions)
    return _leading_units(fit, variable_count)


def working_units(typical: Floats, other: bool = False, model: NonlinearModel | None = None) -> Floats:
    """Return the units in which to solve: the user's, or the `typical` sizes if one of them is far from one.

    `other` reverses that choice. Modellers choose better units than a fit does, when they choose at all, and
    two moderate bounds on one of the model's variables show that they did.
    """
    badly_scaled = (typical > FAR_FROM_ONE) | (typical < 1 / FAR_FROM_ONE)
    if model is not None:
        lower, upper = model.lower[: model.n], model.upper[: model.n]
        badly_scaled &= (lower < -FAR_FROM_ONE) | (upper > FAR_FROM_ONE) | (upper < lower + 1 / FAR_FROM_ONE)
    use_fitted = bool(badly_scaled.any())
    if other:
        use_fitted = not use_fitted
    return typical if use_fitted else np.ones(len(typical))


def _leading_units(fit: UnitFit, count: int) -> Floats:
    return power_of_two(np.exp2(fit.logarithms()[:count].clip(-MAX_EXPONENT, MAX_EXPONENT)))


@np.errstate(all="ignore")
def _add_model(
    fit: UnitFit, evaluator: Evaluator, start: _ClippedStart, xi: Floats, variables: Ints, functions: Ints
) -> None:
    """Add a model's numbers to the fit.

    `variables` and `functions` are the indices of their units in the fit. The first function is the
    objective.
    """
    model = evaluator.model
    n = model.n
    x = start.x
    movable = model.lower[:n] < model.upper[:n]
    jacobian, hessian = model.derivatives.jacobian, model.derivatives.hessian

    # A bound often guards a pole, as x ≥ 1e-6 does for log x. Derivatives there say nothing of the solution,
    # so each scenario is also evaluated a little way off the bounds.
    points = np.repeat([x, x + MOVE_OFF_BOUND * start.inward * np.abs(x)], len(xi), axis=0)
    data = np.tile(xi, (2, 1))

    def stable_sizes(values: Floats) -> Floats:
        """Return the mean sizes over the scenarios, with zero for those that differ at the two points."""
        on_bound, off_bound = np.abs(values).reshape(2, len(xi), -1).mean(axis=1)
        return np.where(np.abs(off_bound - on_bound) <= MAX_RELATIVE_CHANGE * on_bound, on_bound, 0.0)

    gradients, jacobians = evaluator.first_derivatives(points, data)
    fit.add(stable_sizes(gradients) * movable, DERIVATIVE_WEIGHT, variables, over=functions[0])
    entries = stable_sizes(jacobians) * movable[jacobian.columns]
    fit.add(entries, JACOBIAN_WEIGHT, variables[jacobian.columns], over=functions[1 + jacobian.rows])

    _, jacobians_elsewhere = evaluator.first_derivatives(
        (x + NONLINEARITY_PROBE * (1 + np.abs(x)))[None], xi[:1]
    )
    nonlinear_rows = np.unique(jacobian.rows[jacobians_elsewhere[0] != jacobians[0]])[:MAX_NONLINEAR_ROWS]
    row_variables, column_variables = variables[hessian.rows], variables[hessian.columns]
    for function in [0, *(1 + nonlinear_rows)]:
        weights = np.zeros(1 + model.m)
        weights[function] = 1.0
        (hessians,) = evaluator.second_derivatives(points, data, weights[0], weights[1:])
        entries = stable_sizes(hessians) * (movable[hessian.rows] & movable[hessian.columns])
        fit.add(entries, DERIVATIVE_WEIGHT, row_variables, column_variables, over=functions[function])

    _, rows = evaluator.values(points, data)
    for given in (model.lower, model.upper):
        bounds = np.where(np.abs(given) < HUGE_BOUND, given, np.inf)
        fit.add(stable_sizes(rows - bounds[n:]), VALUE_WEIGHT, over=functions[1:])
        fit.add(bounds[:n], BOUND_WEIGHT, over=variables)
    fit.add(np.where(start.inward == 0, x, 0.0), VALUE_WEIGHT, over=variables)
