"""The facts that `scenarist inspect` shows of a bidding problem."""

from typing import Any

from scenarist.master.run.describe import scenario_facts
from scenarist.problems.bidding.problem import Bidding


def describe(problem: Bidding) -> dict[str, Any]:
    """The bids are the first stage, and the dispatch is the second."""
    model, units = problem.numerical_model, len(problem.x_names)
    offers = units + model.loadings["rival_bids"].shape[0]
    return {
        "name": repr(problem).strip("<>"),
        "sense": "maximize",
        "first_stage": {"rows": 0, "variables": units, "nonzeros": 0},
        "second_stage": {"rows": 1, "variables": offers, "nonzeros": offers},
        "random": {name: count for name, own in model.loadings.items() if (count := own[:, :-1].nnz)},
    } | scenario_facts(model.scenarios)
