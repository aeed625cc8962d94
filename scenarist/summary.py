"""The facts that `scenarist inspect` reports."""

import math
from collections import Counter
from typing import Any

import numpy as np

from scenarist.display import printable
from scenarist.problems.twostage.model import FIELDS
from scenarist.problems.twostage.problem import TwoStageQP


def summarise(problem: TwoStageQP) -> dict[str, Any]:
    model = problem._model
    first, second, factors = model.first, model.second, model.scenarios.factors
    laws = Counter(factor.name for factor in factors)
    typical = second.data(second.realise(model.scenarios.mean()[:, None])[:, 0])
    numbers = np.abs(
        np.concatenate([first.cost, first.matrix.data, first.row_lower, first.row_upper, typical])
    )
    numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
    return {
        "name": problem._names.problem,
        "sense": "maximize" if problem.maximize else "minimize",
        "first_stage": {
            "rows": first.m,
            "variables": first.n,
            "integer": int(first.integer.sum()),
            "nonzeros": int(first.matrix.nnz),
            "quadratic": first.quadratic,
        },
        "second_stage": {
            "rows": second.m,
            "variables": second.n,
            "nonzeros": len(second.patterns["T"].rows) + len(second.patterns["W"].rows),
            "quadratic": second.quadratic,
        },
        "random": {field: len(second.random_entries(field)) for field in FIELDS if second.is_random(field)},
        "factors": dict(laws),
        "scenarios": problem.scenario_count,
        "magnitudes": [float(numbers.min()), float(numbers.max())] if len(numbers) else None,
    }


def summary_text(facts: dict[str, Any]) -> str:
    def stage(sizes: dict[str, Any]) -> str:
        integer = f" ({sizes['integer']} integer)" if sizes.get("integer") else ""
        cost = "quadratic" if sizes["quadratic"] else "linear"
        shape = f"{sizes['rows']} rows, {sizes['variables']} variables{integer}"
        return f"{shape}, {sizes['nonzeros']} nonzeros, {cost} cost"

    count = facts["scenarios"]
    lines = {
        "problem": f"{printable(facts['name'])} ({facts['sense']})",
        "first stage": stage(facts["first_stage"]),
        "second stage": stage(facts["second_stage"]),
        "random": ", ".join(f"{entries} in {field}" for field, entries in facts["random"].items())
        or "nothing",
        "factors": ", ".join(f"{number} {law}" for law, number in facts["factors"].items()) or "none",
        "scenarios": "infinitely many" if count is None else _count_text(count),
        "magnitudes": "{:.3g} to {:.3g}".format(*facts["magnitudes"]) if facts["magnitudes"] else "none",
    }
    return "\n".join(f"{name:14}{value}" for name, value in lines.items())


def _count_text(count: int) -> str:
    power = math.floor(math.log10(count))
    return str(count) if power < 12 else f"{count / 10**power:.1f}e{power}"
