"""The second-stage problem whose optimal value is the recession function of the recourse cost.

The recession function, lim Q(x + tr) / t as t → ∞, is the rate at which the cost grows far along a direction
r. It decides whether a two-stage problem is unbounded.
"""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import recession_bounds
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder

_BOUNDS = ("h_lower", "h_upper", "y_lower", "y_upper")


def recession_stage(stage: SecondStage) -> SecondStage:
    """Return the stage whose optimal value at x = r is the recession function at r.

    It is the LP min d'y subject to Dy = 0 and the given constraints, with every finite bound moved to zero.
    Its ξ has one coordinate for each random entry of the given stage; see `recession_scenarios`.
    """
    hessian_rows = np.unique(stage.patterns["D"].rows)
    builder = SecondStageBuilder(stage.n_first, stage.n, stage.m + len(hessian_rows))
    for field in ("d", "T", "W", "D", *_BOUNDS):
        rows, columns, _ = stage.patterns[field]
        target = field
        if field == "D":  # Dy = 0 becomes further rows of W
            target = "W"
            rows = stage.m + np.searchsorted(hessian_rows, rows)
        random = stage.random_entries(field)
        fixed = stage.base[stage.spans[field]].copy()
        fixed[random] = 0
        if field in _BOUNDS:
            fixed = recession_bounds(fixed)
        builder.add(target, rows, columns, fixed)
        coordinates = stage.random_spans[field].start + np.arange(len(random))
        builder.add(target, rows[random], columns[random], 1.0, coordinates)
    return builder.build(len(stage.positions))


def recession_scenarios(stage: SecondStage, values: Floats) -> Floats:
    """Return the ξ of `recession_stage` for scenarios whose random entries in `stage` are `values`."""
    xi = values.copy()
    for field in _BOUNDS:
        span = stage.random_spans[field]
        xi[span] = recession_bounds(xi[span])
    return xi
