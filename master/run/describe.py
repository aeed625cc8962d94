"""The facts about a problem that several families' descriptions share."""

from collections import Counter
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.affine import AffineData
from scenarist.problems.uncertainty.scenarios import Scenarios


def sense_of(maximize: bool) -> str:
    """Return the word for the sense of an objective."""
    return "maximize" if maximize else "minimize"


def scenario_facts(scenarios: Scenarios) -> dict[str, Any]:
    """Return how many random factors there are of each kind, and how many scenarios they make."""
    return {
        "factors": dict(Counter(factor.name for factor in scenarios.factors)),
        "scenarios": scenarios.count,
    }


def random_data_facts(data: AffineData, scenarios: Scenarios, magnitudes: Floats) -> dict[str, Any]:
    """Return how many entries of each field are random, the scenarios, and the range of the magnitudes."""
    random = {field: len(data.random_entries(field)) for field in data.patterns if data.is_random(field)}
    magnitudes = magnitudes[np.isfinite(magnitudes) & (magnitudes > 0)]
    extremes = [float(magnitudes.min()), float(magnitudes.max())] if len(magnitudes) else None
    return {"random": random} | scenario_facts(scenarios) | {"magnitudes": extremes}
