"""The data of a batch of scenarios, with the checks that cannot be made before they are drawn."""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.convexity import check_scenario_hessians
from scenarist.problems.twostage.model import SecondStage
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios


def checked_values(stage: SecondStage, scenarios: Scenarios, xi: Floats, start: int) -> Floats:
    """Return the random entries of the data for these ξ, of which the first is scenario `start`.

    Raise an error if a scenario holds NaN or is not convex.
    """
    values = np.ascontiguousarray(stage.realise(xi))
    with_nan = np.flatnonzero(np.isnan(values).any(axis=0))
    if len(with_nan):
        raise InputError(f"{scenarios.label(start + int(with_nan[0]))} holds NaN")
    if stage.is_random("D") and not isinstance(scenarios, ListedScenarios):  # a table is checked beforehand
        check_scenario_hessians("D", stage, values, lambda s: scenarios.label(start + s))
    return values
