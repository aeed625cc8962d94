"""What is said about a result or an evaluation, whether in a terminal, a notebook or a page.

A fact is a short text with a label, such as "gap" and "1.0e-07".
"""

import math

from scenarist.master.run.evaluation import Evaluation
from scenarist.master.run.result import Result
from scenarist.problems.core.arrays import without_negative_zero
from scenarist.reports.messages import quote_if_unprintable

DECIMALS = 9  # numbers in tables and figures are rounded to this many, so that rounding errors show as 0
_STATUS_TEXTS = {
    "solved": "The problem is solved",
    "time_limit": "The run reached its time limit",
    "iteration_limit": "The run reached its iteration limit",
    "interrupted": "The run was interrupted",
    "stalled": "The run stalled",
}
_CERTIFICATE_TEXTS = {
    "global": "is proven optimal",
    "second_order": "meets the conditions of a local optimum",
    "stationary": "is locally stationary",
    "equilibrium": "is an equilibrium",
    "statistical": "was chosen on a sample",
    "feasible": "is feasible, but not shown to be optimal",
    "none": "is not shown to be feasible",
}


def outcome_sentence(result: Result) -> str:
    """Return one sentence that says how the run ended and what it found."""
    if result.status == "unbounded":
        return "The problem is unbounded: its objective improves without limit."
    if result.status == "infeasible":
        if result.presentation().proves_infeasibility:
            return "The problem is infeasible."
        return "No feasible decision was found."
    opening = _STATUS_TEXTS[result.status]
    if result.sampling and not result.interval:
        opening += f" on a sample of {result.scenarios:,} scenarios"
    return f"{opening}: {_decision_clause(result)}."


def _decision_clause(result: Result) -> str:
    """Return the part of the outcome's sentence that says what is known about the decision."""
    if result.objective is None:
        return "an equilibrium was found" if result.certificate == "equilibrium" else "no solution was found"
    if result.interval:
        lower, upper = result.interval
        # A method that ends on a residual has no bounds on the optimum.
        subject = "the optimum" if result.residual is None else "its true value"
        return (
            f"the decision's expected objective is about {result.objective:,.7g}, and {subject} lies between "
            f"{lower:,.7g} and {upper:,.7g} with {_percent(result.options.confidence)} confidence"
        )
    label = result.presentation().objective_label
    return f"the decision has {label} {result.objective:,.7g} and {_CERTIFICATE_TEXTS[result.certificate]}"


def variable_groups(result: Result) -> dict[str, dict[str, float]]:
    """Return the decision and any other group of variables, each under its title, as values by name."""
    if result.x is None:
        return {}
    decision = dict(zip(result.x_names, result.x.tolist(), strict=True))
    return {"decision": decision} | result.presentation().variables


def result_facts(result: Result) -> dict[str, str]:
    """Return the facts of a result's summary, in the order in which they are shown."""
    presentation = result.presentation()
    facts = {"status": f"{result.status}. {result.message}", "certificate": result.certificate}
    if result.objective is not None:
        remark = " (estimated)" if result.interval else ""
        facts[presentation.objective_label] = f"{result.objective:.10g}{remark}"
    facts |= _accuracy_facts(result)
    facts |= presentation.solution_facts
    if math.isfinite(result.gap):
        facts["gap"] = f"{result.gap:.1e}"
    facts["method"] = result.method
    if result.scenarios:
        facts["method"] += f", {_scenarios_text(result.scenarios, result.sampling)}"
    facts["effort"] = f"{_counted(result.iterations, 'iteration')}, {result.seconds:.2f} s"
    return facts | presentation.closing_facts


def _accuracy_facts(result: Result) -> dict[str, str]:
    """Return the residual, the confidence interval or the bounds: whichever the method gives."""
    level = _percent(result.options.confidence)
    facts = {}
    if result.residual is not None:
        facts["residual"] = f"{result.residual:.1e}"
        if result.interval:
            interval = _interval_text(result.interval)
            facts["interval"] = f"{interval} holds this decision's objective, at {level}"
    elif result.interval:
        facts["interval"] = f"{_interval_text(result.interval)} holds the optimum, at {level}"
        facts["loss"] = f"this decision misses the optimum by at most {result.optimality_gap:.4g}"
    elif result.status not in ("infeasible", "unbounded"):
        facts["lower bound"] = f"{result.lower_bound:.10g}"
        facts["upper bound"] = f"{result.upper_bound:.10g}"
    return facts


def evaluation_facts(evaluation: Evaluation) -> dict[str, str]:
    """Return the facts of an evaluation's summary, in the order in which they are shown."""
    facts = {"over": _scenarios_text(evaluation.scenarios, evaluation.sampling)}
    estimates = {
        "mean": (evaluation.mean, evaluation.interval),
        "CVaR": (evaluation.cvar, evaluation.cvar_interval),
        "objective": (evaluation.objective, None),
        "VSS": (evaluation.vss, evaluation.vss_interval),
        "EVPI": (evaluation.evpi, evaluation.evpi_interval),
    }
    for label, (value, interval) in estimates.items():
        if value is None:
            continue
        facts[label] = f"{value:.10g}"
        if interval and evaluation.sampling and math.isfinite(value):
            facts[label] += f", in {_interval_text(interval)} at {_percent(evaluation.confidence)}"
    quantiles = [f"{_percent(level)}: {value:.7g}" for level, value in evaluation.quantiles.items()]
    facts["quantiles"] = ", ".join(quantiles)
    facts["infeasible"] = _percent(evaluation.infeasible_share)
    if evaluation.message:
        facts["note"] = evaluation.message
    return facts


def cell_text(value: str | float | None) -> str:
    """Return the text of one cell of a result's table."""
    if value is None:
        return "?"
    if isinstance(value, str):
        return quote_if_unprintable(value)
    return f"{without_negative_zero(round(value, DECIMALS)):.6g}"


def _counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 iteration" or "2,000 scenarios"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _scenarios_text(count: int, sampling: str | None) -> str:
    text = _counted(count, "scenario")
    return f"{text} by {sampling} sampling" if sampling else text


def _interval_text(interval: tuple[float, float]) -> str:
    lower, upper = interval
    return f"[{lower:.10g}, {upper:.10g}]"


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"
