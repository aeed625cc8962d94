"""What is said about a result, whether in a terminal, a notebook or a page."""

import math
from collections.abc import Sequence

from scenarist.master.bilevel.result import BilevelResult
from scenarist.master.games.result import GameResult
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.reports.messages import printable

SECOND_ORDER = {
    True: "necessary conditions hold",
    False: "fails: there is negative curvature",
    None: "not shown",
}
SHOWN_OPTIMA = 5
CLAIMS = {
    "global": "is proven optimal",
    "second_order": "meets the conditions of a local optimum",
    "stationary": "is locally stationary",
    "equilibrium": "is an equilibrium",
    "statistical": "was chosen on a sample",
    "feasible": "is feasible, but not shown to be optimal",
    "none": "is not shown to be feasible",
}
OPENINGS = {
    "solved": "The problem is solved",
    "time_limit": "The run reached its time limit",
    "iteration_limit": "The run reached its iteration limit",
    "interrupted": "The run was interrupted",
    "stalled": "The run stalled",
}


def outcome_sentence(result: Result) -> str:
    if result.status == "unbounded":
        return "The problem is unbounded: its objective improves without limit."
    if result.status == "infeasible":
        local = isinstance(result, NonlinearResult | BilevelResult)
        return "No feasible decision was found." if local else "The problem is infeasible."
    if result.objective is None:
        found = "an equilibrium was found" if result.certificate == "equilibrium" else "no solution was found"
    elif result.interval:
        held, (low, high) = (
            "its true value" if result.residual is not None else "the optimum",
            result.interval,
        )
        found = (
            f"the decision's expected objective is about {result.objective:,.7g}, and {held} lies between "
            f"{low:,.7g} and {high:,.7g} with {_percent(result.options.confidence)} confidence"
        )
    else:
        name = "potential" if isinstance(result, GameResult) else "objective"
        found = f"the decision has {name} {result.objective:,.7g} and {CLAIMS[result.certificate]}"
    sample = f" on a sample of {result.scenarios:,} scenarios" * bool(result.sampling and not result.interval)
    return f"{OPENINGS[result.status]}{sample}: {found}."


def named_values(result: Result) -> dict[str, dict[str, float]]:
    """The decision, and the followers' response if there is one."""
    if result.x is None:
        return {}
    values = {"decision": dict(zip(result.x_names, result.x.tolist(), strict=True))}
    if isinstance(result, BilevelResult | LeadersResult) and result.y is not None:
        values["response"] = dict(zip(result.y_names, result.y.tolist(), strict=True))
    return values


def cell(value: str | float | None) -> str:
    """Of a result's table."""
    if value is None:
        return "?"
    return printable(value) if isinstance(value, str) else f"{round(value, 9) + 0.0:.6g}"


def result_facts(result: Result) -> dict[str, str]:
    facts = {"status": f"{result.status}. {result.message}", "certificate": result.certificate}
    if result.objective is not None:
        facts["objective"] = f"{result.objective:.10g}" + " (estimated)" * bool(result.interval)
    if result.residual is not None:
        facts["residual"] = f"{result.residual:.1e}"
        if result.interval:
            level = _percent(result.options.confidence)
            facts["interval"] = f"{_range(result.interval)} holds this decision's objective, at {level}"
    elif result.interval:
        facts["interval"] = (
            f"{_range(result.interval)} holds the optimum, at {_percent(result.options.confidence)}"
        )
        facts["loss"] = f"this decision misses the optimum by at most {result.optimality_gap:.4g}"
    elif result.status not in ("infeasible", "unbounded"):
        facts |= {"lower bound": f"{result.lower_bound:.10g}", "upper bound": f"{result.upper_bound:.10g}"}
    if isinstance(result, NonlinearResult):
        facts |= _local_facts(result)
    if isinstance(result, BilevelResult):
        facts |= _follower_facts(result)
    if math.isfinite(result.gap):
        facts["gap"] = f"{result.gap:.1e}"
    facts["method"] = result.method + f", {_scenarios(result.scenarios, result.sampling)}" * bool(
        result.scenarios
    )
    facts["effort"] = f"{_counted(result.iterations, 'iteration')}, {result.seconds:.2f} s"
    if isinstance(result, GameResult):
        facts = {name.replace("objective", "potential"): value for name, value in facts.items()}
        for i, player in enumerate(result.players):
            if player.cost is not None:
                figure = (
                    f"cost {player.cost:.10g}"
                    if player.cost == player.objective
                    else f"profit {-player.cost:.10g}"
                )
                facts[f"player {i}"] = (
                    figure if player.gain is None else f"{figure}; deviating gains {player.gain:.2g}"
                )
    return facts


def _local_facts(result: NonlinearResult) -> dict[str, str]:
    facts = {"violation": f"{result.violation:.1e}", "stationarity": result.stationarity}
    facts["second order"] = SECOND_ORDER[result.second_order]
    if (result.options.starts or 1) > 1 and result.local_optima:
        facts["local optima"] = _optima(result.local_optima)
    return facts


def _follower_facts(result: BilevelResult) -> dict[str, str]:
    if result.follower_objective is None:
        return {}
    facts = {"follower": f"{result.follower_objective:.10g}; deviating gains {result.follower_gap:.2g}"}
    if optima := [(own.objective, own.starts) for own in result.local_solutions if own.starts]:
        facts["local optima"] = _optima(optima)
    if math.isfinite(result.gap):
        facts["bounds"] = _range((result.lower_bound, result.upper_bound))
    return facts


def _optima(found: Sequence[tuple[float, int]]) -> str:
    shown = [f"{value:.8g} ({times}×)" for value, times in found[:SHOWN_OPTIMA]]
    return ", ".join(shown) + ", …" * (len(found) > SHOWN_OPTIMA)


def evaluation_facts(found: Evaluation) -> dict[str, str]:
    facts = {"over": _scenarios(found.scenarios, found.sampling)}
    figures = {"mean": (found.mean, found.interval), "CVaR": (found.cvar, found.cvar_interval)}
    figures |= {"objective": (found.objective, None), "VSS": (found.vss, found.vss_interval)}
    for name, (value, interval) in (figures | {"EVPI": (found.evpi, found.evpi_interval)}).items():
        if value is not None:
            facts[name] = f"{value:.10g}"
            if interval and found.sampling and math.isfinite(value):
                facts[name] += f", in {_range(interval)} at {_percent(found.confidence)}"
    facts["quantiles"] = ", ".join(
        f"{_percent(level)}: {value:.7g}" for level, value in found.quantiles.items()
    )
    facts["infeasible"] = _percent(found.infeasible_share)
    return facts | ({"note": found.message} if found.message else {})


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _scenarios(number: int, sampling: str | None) -> str:
    return _counted(number, "scenario") + (f" by {sampling} sampling" if sampling else "")


def _range(interval: tuple[float, float]) -> str:
    return "[{:.10g}, {:.10g}]".format(*interval)


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
