"""The deterministic equivalent of a one-scenario model, written in CVXPY alone.

Models with thousands of tiny scenarios are vectorised by hand, as their users would do.
"""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

from benchmarks.models import Model


def deterministic_equivalent(name: str, model: Model) -> cp.Problem:
    """Return the problem in the first stage and every scenario's recourse. Scenarios are equally likely."""
    tables = list(model.scenarios.values())
    return _BY_HAND.get(name, _by_substitution)(model, tables, len(tables[0]))


def _cvar_portfolio(model: Model, tables: list[np.ndarray], count: int) -> cp.Problem:
    weight, threshold = model.first_stage
    (returns,) = tables
    tail = cp.sum(cp.pos(-returns @ weight - threshold)) / (0.05 * count)
    return cp.Problem(cp.Minimize(threshold + tail), model.problem.constraints)


def _svm(model: Model, tables: list[np.ndarray], count: int) -> cp.Problem:
    w, b = model.first_stage
    signed_rows, labels = tables
    hinge = cp.sum(cp.pos(1 - signed_rows @ w - labels * b)) / count
    return cp.Problem(cp.Minimize(hinge + 1e-3 * cp.sum_squares(w)))


def _huber_regression(model: Model, tables: list[np.ndarray], count: int) -> cp.Problem:
    w, b = model.first_stage
    rows, prices = tables
    loss = cp.sum(cp.huber(rows @ w + b - prices, 3e4)) / count
    return cp.Problem(cp.Minimize(loss + 100 * cp.norm1(w)))


def _appointments(model: Model, tables: list[np.ndarray], count: int) -> cp.Problem:
    (slot,) = model.first_stage
    (durations,) = tables
    wait = cp.Variable((count, slot.size + 1), nonneg=True)
    idle = cp.Variable((count, slot.size), nonneg=True)
    cost = 0.5 * cp.sum(wait[:, :-1]) + 3 * cp.sum(idle) + 6 * cp.sum(wait[:, -1])
    queue = wait[:, 1:] - idle == wait[:, :-1] + durations - np.ones((count, 1)) @ slot[None, :]
    return cp.Problem(cp.Minimize(cost / count), [model.problem.constraints[0], wait[:, 0] == 0, queue])


_BY_HAND = {
    "cvar_portfolio": _cvar_portfolio,
    "svm": _svm,
    "huber_regression": _huber_regression,
    "appointments": _appointments,
}


def _by_substitution(model: Model, tables: list[np.ndarray], count: int) -> cp.Problem:
    """Copy the second stage for each scenario, with new variables and with numbers for its parameters."""
    problem = model.problem
    first_ids = {variable.id for variable in model.first_stage}

    def is_first_stage(item: cp.Expression | cp.Constraint) -> bool:
        return not item.parameters() and all(variable.id in first_ids for variable in item.variables())

    objective = problem.objective.args[0]
    terms = objective.args if isinstance(objective, AddExpression) else [objective]
    constraints = [constraint for constraint in problem.constraints if is_first_stage(constraint)]
    recourse_terms = []
    for k in range(count):
        copies = {parameter.id: cp.Constant(table[k]) for parameter, table in model.scenarios.items()}
        for variable in problem.variables():
            if variable.id not in first_ids:
                copies[variable.id] = cp.Variable(variable.shape, nonneg=variable.attributes["nonneg"])
        for constraint in problem.constraints:
            if not is_first_stage(constraint):
                constraints.append(type(constraint)(*(_replaced(side, copies) for side in constraint.args)))
        recourse_terms += [_replaced(term, copies) for term in terms if not is_first_stage(term)]
    total = sum(term for term in terms if is_first_stage(term)) + AddExpression(recourse_terms) / count
    return cp.Problem(type(problem.objective)(total), constraints)


def _replaced(expression: cp.Expression, copies: dict[int, cp.Expression]) -> cp.Expression:
    """Return the expression with its variables and parameters replaced by their copies, which go by id."""
    if isinstance(expression, cp.Variable | cp.Parameter):
        return copies.get(expression.id, expression)
    if not expression.args:
        return expression
    return expression.copy([_replaced(argument, copies) for argument in expression.args])
