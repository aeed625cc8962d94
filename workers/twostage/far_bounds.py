"""Hides huge bounds from the engines, as they mostly stand in for infinity.

Along a flat direction an engine would run out to such a bound, where rounding swamps the answer. Answers
are still checked against the true bounds, so a scenario that needs one goes to the general solver.
"""

from dataclasses import replace

import numpy as np

from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core.tolerances import HUGE_BOUND
from scenarist.workers.solvers.continuous import opened
from scenarist.workers.twostage.batch import Batch

_SIGNS = {"h_lower": -1.0, "h_upper": 1.0, "y_lower": -1.0, "y_upper": 1.0}


def stage_without(stage: SecondStage) -> SecondStage:
    """Opens the fixed bounds. Those of rows, and random ones, reach an engine through `batch_without`."""
    base = stage.base.copy()
    for field, sign in _SIGNS.items():
        base[stage.spans[field]] = opened(base[stage.spans[field]], sign)
    base[stage.positions] = stage.base[stage.positions]
    return stage if np.array_equal(base, stage.base) else replace(stage, base=base)


def batch_without(stage: SecondStage, batch: Batch, any_fixed: bool) -> Batch:
    random = batch.values[stage.random_spans["h_lower"].start : stage.random_spans["y_upper"].stop]
    if not any_fixed and max(random.max(initial=0), -random.min(initial=0)) <= HUGE_BOUND:
        return batch
    values = batch.values.copy()
    for field in ("y_lower", "y_upper"):
        values[stage.random_spans[field]] = opened(values[stage.random_spans[field]], _SIGNS[field])
    return Batch(values, opened(batch.row_lower, -1), opened(batch.row_upper, 1))
