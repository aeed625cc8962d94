"""The second stage far along a direction, which decides whether a problem is unbounded."""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import recession_bounds
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder

_BOUNDS = ("h_lower", "h_upper", "y_lower", "y_upper")


def recession_stage(stage: SecondStage) -> SecondStage:
    """min d'v subject to Dv = 0, with every finite bound at zero. Its value at r is lim Q(x + tr) / t."""
    curved = np.unique(stage.patterns["D"].rows)
    builder = SecondStageBuilder(stage.n_first, stage.n, stage.m + len(curved))
    for field in ("d", "T", "W", "D", *_BOUNDS):
        rows, columns, _ = stage.patterns[field]
        target, rows = ("W", stage.m + np.searchsorted(curved, rows)) if field == "D" else (field, rows)
        fixed, random = stage.base[stage.spans[field]].copy(), stage.random_entries(field)
        fixed[random] = 0
        builder.add(target, rows, columns, recession_bounds(fixed) if field in _BOUNDS else fixed)
        builder.add(
            target,
            rows[random],
            columns[random],
            1.0,
            stage.random_spans[field].start + np.arange(len(random)),
        )
    return builder.build(len(stage.positions))


def recession_scenarios(stage: SecondStage, values: Floats) -> Floats:
    """The ξ of `recession_stage` for scenarios that `stage.realise` gave."""
    xi = values.copy()
    for field in _BOUNDS:
        xi[stage.random_spans[field]] = recession_bounds(xi[stage.random_spans[field]])
    return xi
