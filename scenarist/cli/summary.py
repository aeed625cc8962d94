"""The facts that `scenarist inspect` reports."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from scenarist.api import Problem
from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.bilevel.game import NashStackelberg
from scenarist.problems.bilevel.problem import Bilevel
from scenarist.problems.core.arrays import Floats
from scenarist.problems.games.game import NashGame
from scenarist.problems.lcp.problem import StochasticLCP
from scenarist.problems.markets.market import Market
from scenarist.problems.nonlinear.problem import MPCC
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.affine import AffineData
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.reports.messages import printable

if TYPE_CHECKING:
    from scenarist.problems.bilevel.model import BilevelModel, Level
    from scenarist.problems.nonlinear.model import NonlinearModel


def summarise(problem: Problem) -> dict[str, Any]:
    if isinstance(problem, StochasticLCP | Market):
        return _complementarity_facts(problem)
    if isinstance(problem, MPCC):
        return _nonlinear_facts(problem, problem._model)
    if isinstance(problem, StochasticMPCC):
        return _scenario_block_facts(problem)
    if isinstance(problem, Bilevel):
        sense = "maximize" if problem.maximize else "minimize"
        return {"name": problem._name, "sense": sense} | _level_facts(problem._model)
    if isinstance(problem, NashStackelberg):
        return {"name": repr(problem).strip("<>"), "sense": "equilibrium"} | _level_facts(*problem._models)
    if isinstance(problem, Bidding):
        return _bidding_facts(problem)
    if isinstance(problem, NashGame):
        return summarise(problem._potential.problem) | {"sense": "equilibrium"}
    model = problem._model
    first, second = model.first, model.second
    typical = second.data(second.realise(model.scenarios.mean()[:, None])[:, 0])
    numbers = np.abs(
        np.concatenate([first.cost, first.matrix.data, first.row_lower, first.row_upper, typical])
    )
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
    } | _randomness(second, model.scenarios, numbers)


def _complementarity_facts(problem: StochasticLCP | Market) -> dict[str, Any]:
    model, data = problem._model, problem._model.data
    numbers = np.abs(np.append(data.typical(model.scenarios), model.B))

    def stage(size: int, nonzeros: int) -> dict[str, int]:
        return {"rows": size, "variables": size, "nonzeros": nonzeros}

    return {
        "name": repr(problem).strip("<>") if isinstance(problem, Market) else "problem",
        "sense": "equilibrium",
        "first_stage": stage(len(model.B), int(np.count_nonzero(model.B))),
        "second_stage": stage(len(model.free), sum(len(data.patterns[field].rows) for field in "MNW")),
    } | _randomness(data, model.scenarios, numbers)


def _nonlinear_sizes(model: "NonlinearModel", variables: int) -> dict[str, int]:
    sizes = {"rows": model.m, "variables": variables, "nonzeros": model.values.jac_sparsity(1, 0).nnz()}
    return sizes | {"pairs": len(model.pairs.signs)}


def _nonlinear_facts(problem: MPCC | StochasticMPCC, first: "NonlinearModel") -> dict[str, Any]:
    sense = "maximize" if problem.maximize else "minimize"
    return {
        "name": problem._name,
        "sense": sense,
        "first_stage": _nonlinear_sizes(first, len(problem.x_names)),
    }


def _scenario_block_facts(problem: StochasticMPCC) -> dict[str, Any]:
    model = problem._model
    return _nonlinear_facts(problem, model.first) | {
        "second_stage": _nonlinear_sizes(model.second, len(problem.y_names)),
        "random": {"xi": model.scenarios.width} if model.scenarios.width else {},
        "factors": dict(Counter(factor.name for factor in model.scenarios.factors)),
        "scenarios": model.scenarios.count,
    }


def _level_facts(*models: "BilevelModel") -> dict[str, Any]:
    """The leaders are the first stage, and the followers that they share are the second."""

    def sizes(levels: "Sequence[Level]") -> dict[str, int]:
        return {
            "rows": sum(own.function.numel_out(part) for own in levels for part in (1, 2)),
            "variables": sum(len(own.columns) for own in levels),
            "nonzeros": sum(own.function.jac_sparsity(part, 0).nnz() for own in levels for part in (1, 2)),
        }

    scenarios = models[0].scenarios
    return {
        "first_stage": sizes([own.leader for own in models]) | {"variables": models[0].nx},
        "second_stage": sizes(models[0].followers),
        "random": {"xi": scenarios.width} if scenarios.width else {},
        "factors": dict(Counter(factor.name for factor in scenarios.factors if scenarios.width)),
        "scenarios": scenarios.count,
    }


def _bidding_facts(problem: Bidding) -> dict[str, Any]:
    """The bids are the first stage, and the dispatch is the second."""
    model, units = problem._model, len(problem.x_names)
    offers = units + model.loadings["rival_bids"].shape[0]
    return {
        "name": repr(problem).strip("<>"),
        "sense": "maximize",
        "first_stage": {"rows": 0, "variables": units, "nonzeros": 0},
        "second_stage": {"rows": 1, "variables": offers, "nonzeros": offers},
        "random": {name: count for name, own in model.loadings.items() if (count := own[:, :-1].nnz)},
        "factors": dict(Counter(factor.name for factor in model.scenarios.factors)),
        "scenarios": model.scenarios.count,
    }


def _randomness(data: AffineData, scenarios: Scenarios, numbers: Floats) -> dict[str, Any]:
    numbers = numbers[np.isfinite(numbers) & (numbers > 0)]
    return {
        "random": {
            field: len(data.random_entries(field)) for field in data.patterns if data.is_random(field)
        },
        "factors": dict(Counter(factor.name for factor in scenarios.factors)),
        "scenarios": scenarios.count,
        "magnitudes": [float(numbers.min()), float(numbers.max())] if len(numbers) else None,
    }


def summary_text(facts: dict[str, Any]) -> str:
    def stage(sizes: dict[str, Any]) -> str:
        integer = f" ({sizes['integer']} integer)" if sizes.get("integer") else ""
        cost = {True: ", quadratic cost", False: ", linear cost", None: ""}[sizes.get("quadratic")]
        shape = f"{sizes['rows']} rows, {sizes['variables']} variables{integer}"
        pairs = f", {sizes['pairs']} pairs" if sizes.get("pairs") else ""
        return f"{shape}{pairs}, {sizes['nonzeros']} nonzeros{cost}"

    title = f"{printable(facts['name'])} ({facts['sense']})"
    if "second_stage" not in facts:
        return f"{'problem':14}{title}\n{'size':14}{stage(facts['first_stage'])}"
    count = facts["scenarios"]
    lines = {
        "problem": title,
        "first stage": stage(facts["first_stage"]),
        "second stage": stage(facts["second_stage"]),
        "random": ", ".join(f"{entries} in {field}" for field, entries in facts["random"].items())
        or "nothing",
        "factors": ", ".join(f"{number} {law}" for law, number in facts["factors"].items()) or "none",
        "scenarios": "infinitely many" if count is None else _count_text(count),
    }
    if "magnitudes" in facts:
        lines["magnitudes"] = (
            "{:.3g} to {:.3g}".format(*facts["magnitudes"]) if facts["magnitudes"] else "none"
        )
    return "\n".join(f"{name:14}{value}" for name, value in lines.items())


def _count_text(count: int) -> str:
    power = math.floor(math.log10(count))
    return str(count) if power < 12 else f"{count / 10**power:.1f}e{power}"
