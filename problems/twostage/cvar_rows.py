"""Writes a mean-CVaR objective as a plain expectation, with one more variable and row in each scenario."""

from dataclasses import replace

import numpy as np

from scenarist.problems.twostage.model import FIELDS, OBJECTIVE_FIELDS, SecondStageBuilder, TwoStageModel


def with_cvar_as_rows(model: TwoStageModel) -> TwoStageModel:
    """Return a risk-neutral model with the same first-stage variables and optimum. Its recourse is linear.

    The excess of the cost over the threshold η is a variable u ≥ 0, with the row  η − d'y + u ≥ constant.
    The objective is then (1 − weight) × the cost, plus weight × (η + u / (1 − level)).
    """
    risk, stage = model.risk, model.second
    if risk is None:
        return model
    assert not stage.quadratic
    excess, tail_row, threshold = stage.n, stage.m, model.first.n - 1
    builder = SecondStageBuilder(stage.n_first, stage.n + 1, stage.m + 1)
    for field in FIELDS:
        rows, columns, weights, coordinates = stage.terms(field)
        if field in OBJECTIVE_FIELDS:
            weights = (1 - risk.weight) * weights
        builder.add(field, rows, columns, weights, coordinates)

    variables, _, costs, cost_coordinates = stage.terms("d")
    _, _, constants, constant_coordinates = stage.terms("constant")
    # The row and u are in the threshold's unit, which is about the size of the costs.
    unit = model.threshold_unit
    builder.add("T", tail_row, threshold, 1.0)
    builder.add("W", tail_row, variables, -costs / unit, cost_coordinates)
    builder.add("W", tail_row, excess, 1.0)
    builder.add("h_lower", tail_row, 0, constants / unit, constant_coordinates)
    builder.add("h_upper", tail_row, 0, np.inf)
    builder.add("y_upper", excess, 0, np.inf)
    builder.add("d", excess, 0, risk.tail_weight * unit)

    first_cost = model.first.cost.copy()
    first_cost[threshold] = risk.weight * unit
    second = builder.build(stage.loading.shape[1])
    return replace(model, first=replace(model.first, cost=first_cost), second=second, risk=None)
