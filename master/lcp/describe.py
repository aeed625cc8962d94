"""The facts that `scenarist inspect` shows of a complementarity problem."""

from typing import Any

import numpy as np

from scenarist.master.run.describe import random_data_facts
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.markets.market import Market


def describe(problem: StochasticLCP | Market) -> dict[str, Any]:
    """Return the problem's name and sense, the sizes of its stages, and what is random in it."""
    model, data = problem.numerical_model, problem.numerical_model.data
    numbers = np.abs(np.append(data.typical(model.scenarios), model.B))

    def stage(size: int, nonzeros: int) -> dict[str, int]:
        return {"rows": size, "variables": size, "nonzeros": nonzeros}

    return {
        "name": "problem",
        "sense": "equilibrium",
        "first_stage": stage(len(model.B), int(np.count_nonzero(model.B))),
        "second_stage": stage(len(model.free), sum(len(data.patterns[field].rows) for field in "MNW")),
    } | random_data_facts(data, model.scenarios, numbers)
