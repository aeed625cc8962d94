"""Fits the typical size of each of a model's variables to its bounds, its start and its derivatives."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats, Ints
from scenarist.problems.core.units import UnitFit, power_of_two
from scenarist.problems.nonlinear.model import NO_XI, NonlinearModel
from scenarist.workers.nonlinear.evaluator import Evaluator

FAR_FROM_ONE = 2.0**10
# How much each kind of number counts. A bound counts little, as it is often far from the solution.
JACOBIAN_WEIGHT, DERIVATIVE_WEIGHT, LEVEL_WEIGHT, BOUND_WEIGHT = 1.0, 0.3, 0.3, 0.03
MAX_CURVED_ROWS = 16  # whose Hessians are looked at, each at the cost of one evaluation
NUDGE, STEADY = 1e-3, 1e-5  # a relative move off a bound, and the change in a number that it may cause
HUGE_BOUND = 1e15  # bounds of this size stand for none
MAX_ORDERS = 200  # binary ones, between a unit and one


class _Start(NamedTuple):
    x: Floats  # within the bounds
    inward: Floats  # ±1 for the variables that are on a bound, and otherwise 0

    @classmethod
    def of(cls, model: NonlinearModel, start: Floats) -> "_Start":
        lower, upper = model.lower[: model.n], model.upper[: model.n]
        x = np.clip(start, lower, upper)
        return cls(x, 1.0 * (x == lower) - 1.0 * (x == upper))


def fitted_units(evaluator: Evaluator, start: Floats, xi: Floats) -> Floats:
    """Return a power of two for each variable. `evaluator` is in the user's units, and `xi` holds a few
    scenarios."""
    model, n = evaluator.model, evaluator.model.n
    fit = UnitFit(n + 1 + model.m)
    _add_model(fit, evaluator, _Start.of(model, start), xi, np.arange(n), n + np.arange(1 + model.m))
    return _units(fit, n)


def fitted_stage_units(first: Evaluator, second: Evaluator, xi: Floats) -> Floats:
    """Return a power of two for each variable of the first stage, and then for the second stage's own."""
    n, linked = first.model.n, second.model.linked
    count, first_functions = n + second.model.n - linked, 1 + first.model.m
    functions = count + np.arange(first_functions + 1 + second.model.m)
    fit = UnitFit(count + len(functions))
    early, late = _Start.of(first.model, first.model.start), _Start.of(second.model, second.model.start)
    late.x[:linked], late.inward[:linked] = early.x[:linked], early.inward[:linked]
    _add_model(fit, first, early, NO_XI, np.arange(n), functions[:first_functions])
    columns = np.append(np.arange(linked), np.arange(n, count))
    _add_model(fit, second, late, xi, columns, functions[first_functions:])
    return _units(fit, count)


def working_units(typical: Floats, other: bool = False, model: NonlinearModel | None = None) -> Floats:
    """Return the user's units, unless some variable's typical size is far from one; or the `other` choice.

    Modellers choose better units than a fit does, when they choose at all. Two moderate bounds on one of the
    model's variables show that they did.
    """
    far = (typical > FAR_FROM_ONE) | (typical < 1 / FAR_FROM_ONE)
    if model is not None:
        lower, upper = model.lower[: model.n], model.upper[: model.n]
        far &= (lower < -FAR_FROM_ONE) | (upper > FAR_FROM_ONE) | (upper < lower + 1 / FAR_FROM_ONE)
    return typical if far.any() != other else np.ones(len(typical))


def _units(fit: UnitFit, count: int) -> Floats:
    return power_of_two(np.exp2(fit.logarithms()[:count].clip(-MAX_ORDERS, MAX_ORDERS)))


@np.errstate(all="ignore")
def _add_model(
    fit: UnitFit, evaluator: Evaluator, start: _Start, xi: Floats, variables: Ints, functions: Ints
) -> None:
    """Add a model's numbers. `variables` and `functions` number their units; the objective's comes first."""
    model, n, x = evaluator.model, evaluator.model.n, start.x
    movable: Flags = model.lower[:n] < model.upper[:n]
    # A bound often guards a pole, as x ≥ 1e-6 does for log x. Derivatives there say nothing of the solution,
    # so only numbers that stay the same a little way off the bound are used.
    points = np.repeat([x, x + NUDGE * start.inward * np.abs(x)], len(xi), axis=0), np.tile(xi, (2, 1))

    def steady(values: Floats) -> Floats:
        here, there = np.abs(values).reshape(2, len(xi), -1).mean(axis=1)
        return np.where(np.abs(there - here) <= STEADY * here, here, 0.0)

    jacobian, hessian = model.derivatives.jacobian, model.derivatives.hessian
    gradients, jacobians = evaluator.first(*points)
    fit.add(steady(gradients) * movable, DERIVATIVE_WEIGHT, variables, over=functions[0])
    entries = steady(jacobians) * movable[jacobian.columns]
    fit.add(entries, JACOBIAN_WEIGHT, variables[jacobian.columns], over=functions[1 + jacobian.rows])

    elsewhere = evaluator.first((x + 0.7 * (1 + np.abs(x)))[None], xi[:1])[1]
    curved_rows = np.unique(jacobian.rows[elsewhere[0] != jacobians[0]])[:MAX_CURVED_ROWS]
    ends = variables[hessian.rows], variables[hessian.columns]
    for function in [0, *(1 + curved_rows)]:
        weights = np.eye(1, 1 + model.m, function)[0]
        entries = steady(evaluator.second(*points, weights[0], weights[1:])[0])
        entries *= movable[hessian.rows] & movable[hessian.columns]
        fit.add(entries, DERIVATIVE_WEIGHT, *ends, over=functions[function])

    rows = evaluator.values(*points)[1]
    for given in (model.lower, model.upper):
        bounds = np.where(np.abs(given) < HUGE_BOUND, given, np.inf)
        fit.add(steady(rows - bounds[n:]), LEVEL_WEIGHT, over=functions[1:])
        fit.add(bounds[:n], BOUND_WEIGHT, over=variables)
    fit.add(np.where(start.inward == 0, x, 0.0), LEVEL_WEIGHT, over=variables)
