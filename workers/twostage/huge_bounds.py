"""Hides huge bounds from the second-stage engines, since such bounds mostly stand in for infinity.

Along a direction of zero cost an engine would run out to such a bound, where rounding swamps the solution.
Solutions are still checked against the true bounds, so a scenario that needs one goes to a general solver.
"""

from dataclasses import replace

import numpy as np

from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core.tolerances import HUGE_BOUND
from scenarist.workers.solvers.continuous import huge_bounds_to_infinity
from scenarist.workers.twostage.batch import Batch

_SIGNS = {"h_lower": -1.0, "h_upper": 1.0, "y_lower": -1.0, "y_upper": 1.0}  # of each bound when infinite


def stage_without_huge_bounds(stage: SecondStage) -> SecondStage:
    """Return the stage with its fixed huge bounds made infinite, or the same object if it has none.

    Random bounds, and those of rows, reach an engine in a batch; see `batch_without_huge_bounds`.
    """
    base = stage.base.copy()
    for field, sign in _SIGNS.items():
        span = stage.spans[field]
        base[span] = huge_bounds_to_infinity(base[span], sign)
    base[stage.positions] = stage.base[stage.positions]
    return stage if np.array_equal(base, stage.base) else replace(stage, base=base)


def batch_without_huge_bounds(stage: SecondStage, batch: Batch, has_fixed_huge_bounds: bool) -> Batch:
    """Return a batch with the huge bounds of its rows, and its variables' random ones, made infinite."""
    spans = stage.random_spans
    random_bounds = batch.values[spans["h_lower"].start : spans["y_upper"].stop]
    largest = max(random_bounds.max(initial=0), -random_bounds.min(initial=0))
    if not has_fixed_huge_bounds and largest <= HUGE_BOUND:
        return batch
    values = batch.values.copy()
    for field in ("y_lower", "y_upper"):
        values[spans[field]] = huge_bounds_to_infinity(values[spans[field]], _SIGNS[field])
    return Batch(
        batch.x,
        values,
        row_lower=huge_bounds_to_infinity(batch.row_lower, -1),
        row_upper=huge_bounds_to_infinity(batch.row_upper, 1),
    )
