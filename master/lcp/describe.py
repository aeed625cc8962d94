"""The facts that `scenarist inspect` shows of a complementarity problem."""

from typing import Any

import numpy as np

from scenarist.master.run.describe import random_data_facts
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.markets.market import Market


def describe(problem: StochasticLCP | Market) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    model = problem.numerical_model
    data = model.data
    magnitudes = np.abs(np.append(data.typical_magnitudes(model.scenarios), model.B))
    scenario_nonzeros = sum(len(data.patterns[field].rows) for field in "MNW")
    facts = {
        "name": "problem",
        "sense": "equilibrium",
        "first_stage": _stage_facts(len(model.B), int(np.count_nonzero(model.B))),
        "second_stage": _stage_facts(len(model.free), scenario_nonzeros),
    }
    return facts | random_data_facts(data, model.scenarios, magnitudes)


def _stage_facts(size: int, nonzeros: int) -> dict[str, int]:
    return {"rows": size, "variables": size, "nonzeros": nonzeros}
