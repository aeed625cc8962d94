"""The facts that `scenarist inspect` shows of a bidding problem."""

from typing import Any

from scenarist.master.run.describe import scenario_facts
from scenarist.problems.bidding.problem import Bidding


def describe(problem: Bidding) -> dict[str, Any]:
    """Return the problem's sizes and what is random. The two stages are the bids and the dispatch."""
    model = problem.numerical_model
    units = len(problem.x_names)
    offers = units + model.rival_count
    # A loading's last column holds the fixed values.
    random_terms = {name: loading[:, :-1].nnz for name, loading in model.loadings.items()}
    facts = {
        "name": repr(problem).strip("<>"),
        "sense": "maximize",
        "first_stage": {"rows": 0, "variables": units, "nonzeros": 0},
        "second_stage": {"rows": 1, "variables": offers, "nonzeros": offers},
        "random": {name: count for name, count in random_terms.items() if count},
    }
    return facts | scenario_facts(model.scenarios)
