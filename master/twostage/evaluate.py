"""Evaluates a given decision, and finds what modelling the uncertainty, or removing it, is worth."""

import math
import time
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from scenarist.master.run.evaluation import Evaluation, EvaluationRequest
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.completion import completed
from scenarist.master.twostage.lshaped.solve import open_pool_for
from scenarist.master.twostage.sampling.draws import Draws
from scenarist.master.twostage.sampling.pricing import BATCHES, Policy, Pricing, histogram_of
from scenarist.master.twostage.solve import cvar_level_of, risk_of, solve_inner
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.decision import checked_decision
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.risk import Risk
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.twostage.wait_and_see import wait_and_see_model
from scenarist.problems.uncertainty.scenarios import is_enumerated
from scenarist.workers.pool.opening import one_pool
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.twostage.partition import MAX_CHUNKS
from scenarist.workers.twostage.sampling import tally as rows

EVALUATING = 2  # the purpose of these samples, which keeps them apart from any that chose the decision
DEFAULT_SAMPLES = 2**15
DIFFERENCE_TOL = 1e-8  # VSS and EVPI are small differences of large numbers


def evaluate(problem: TwoStageQP, request: EvaluationRequest) -> Evaluation:
    """Check the user's decision, and evaluate it. Any solves that this takes share one pool."""
    x = None if request.x is None else checked_decision(problem, request.x, request.place)
    with one_pool():
        return evaluate_two_stage(
            problem, x, request.options, request.quantile_levels, request.vss, request.evpi
        )


def evaluate_two_stage(
    problem: TwoStageQP, x: Floats | None, options: Options, levels: Floats, vss: bool, evpi: bool
) -> Evaluation:
    """With no x, the optimal decision is evaluated."""
    exact = not options.samples and is_enumerated(problem.numerical_model.scenarios)
    if options.samples == 1:
        raise InputError("samples: an interval needs at least 2")
    optimum = _solved(problem, options) if x is None or vss or evpi else None
    x = optimum.x if optimum and x is None else x
    assert x is not None
    scaled = scale(problem.numerical_model)
    progress = Progress(options, scaled.signed_unit(problem.maximize), time.monotonic())
    with closing(open_pool_for(scaled.model, progress, MAX_CHUNKS)) as pool:
        draws = Draws(scaled.model, pool, progress, EVALUATING)
        try:
            evaluator = _Evaluator(
                draws, progress, Policy(scaled.model, completed(problem, scaled, x)), exact
            )
            figures = evaluator.cost(levels)
            if optimum and optimum.x is not None and (vss or evpi):
                best = Policy(scaled.model, completed(problem, scaled, optimum.x))
                figures |= evaluator.worth(best, optimum.optimality_gap / scaled.objective_unit, vss, evpi)
        except Stop as stop:
            raise InputError(f"the decision cannot be evaluated. {stop.message}") from None
    return Evaluation(
        x=dict(zip(problem.x_names, x.tolist(), strict=True)),
        sampling=None if exact else draws.scheme,
        confidence=options.confidence,
        message=" ".join(evaluator.remarks),
        **figures,
    )


def _solved(problem: TwoStageQP, options: Options) -> Result:
    """The solve takes half of the error rate, since intervals for VSS and EVPI rest on it too."""
    tol = options.tol or (DIFFERENCE_TOL if is_enumerated(problem.numerical_model.scenarios) else None)
    own = replace(options, tol=tol, samples=None, confidence=0.5 + 0.5 * options.confidence)
    result = solve_inner(problem, own)
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.x is None or not math.isfinite(result.optimality_gap):
        raise InputError(f"the problem has no optimal decision to evaluate or compare with. {result.message}")
    return result


class _Evaluator:
    def __init__(self, draws: Draws, progress: Progress, policy: Policy, exact: bool) -> None:
        self._policy, self._options, self._unit = policy, progress.options, progress.objective_scale
        self._miss, self._draws = 1 - progress.options.confidence, draws
        self._extremes = None if exact else draws.adapt(policy.x)
        self._pricing = Pricing(draws, None if exact else progress.options.samples or DEFAULT_SAMPLES)
        self.remarks: list[str] = []

    def cost(self, levels: Floats) -> dict[str, Any]:
        policy, pricing, options, unit = self._policy, self._pricing, self._options, self._unit
        tally = pricing.distribution(policy)
        count, breaches = int(tally.total(rows.SOLVES)), int(tally.total(rows.BREACHES))
        fails = breaches or (self._extremes and self._extremes.total(rows.BREACHES))
        if breaches:
            self.remarks.append(f"The decision is infeasible in {breaches:,} of {count:,} scenarios.")
        elif fails:
            self.remarks.append("The decision is infeasible in an outcome too rare to be in the sample.")
        elif tally.total(rows.UNBOUNDED_WEIGHT):
            self.remarks.append("The second-stage cost has no limit in some scenarios.")
        elif self._draws.tail_caveat:
            self.remarks.append(self._draws.tail_caveat)

        if (options.samples or DEFAULT_SAMPLES) < BATCHES:
            self.remarks.append(f"An interval from fewer than {BATCHES} scenarios cannot be trusted.")

        def priced(risk: Risk | None) -> Estimate:
            return (
                Estimate.exact(math.inf)
                if fails
                else pricing.estimate(pricing.values(policy, risk, tally), self._miss)
            )

        own, sign = policy.model.first.objective(policy.x) * unit, math.copysign(1, unit)
        quantiles = {
            level: own + abs(unit) * histogram_of(tally).quantile(level, sign) for level in levels.tolist()
        }
        share = min(tally.total(rows.INFEASIBLE_WEIGHT), 1.0) if breaches < count else 1.0
        figures: dict[str, Any] = {"quantiles": quantiles, "scenarios": count, "infeasible_share": share}
        figures["mean"], figures["interval"] = _reported(priced(None), unit)
        if options.cvar_weight is not None:
            level, weight = cvar_level_of(options), options.cvar_weight
            figures["cvar"], figures["cvar_interval"] = _reported(
                priced(Risk(level, 1) if level else None), unit
            )
            terms = ((1 - weight, figures["mean"]), (weight, figures["cvar"]))
            figures["objective"] = sum(share * value for share, value in terms if share) if weight else None
        return figures

    def worth(self, best: Policy, regret: float, vss: bool, evpi: bool) -> dict[str, Any]:
        """`best` is within `regret` of optimal. Differences are taken scenario by scenario."""
        pricing, risk, model = self._pricing, risk_of(self._options), best.model
        optimal, figures = pricing.values(best, risk), dict[str, Any]()
        if not np.isfinite(optimal).all():
            self.remarks.append(
                "The best decision found has no optimal recourse in a fresh scenario: no VSS or EVPI."
            )
            return figures
        if vss and (planned := self._mean_decision(model)) is not None:
            gain = pricing.estimate(pricing.values(Policy(model, planned), risk) - optimal, self._miss / 2)
            figures["vss"], figures["vss_interval"] = _reported(
                _as_gain(gain.widened(0, regret)), abs(self._unit)
            )
            if gain.mean == math.inf:
                self.remarks.append(
                    "The decision for the mean scenario is infeasible in others, so VSS is infinite."
                )
        if evpi:
            integer = np.append(model.first.integer, np.zeros(model.second.n, bool))
            clairvoyant = pricing.values(Policy(wait_and_see_model(model), np.zeros(1), integer), risk)
            gain = pricing.estimate(optimal - clairvoyant, self._miss / 2)
            figures["evpi"], figures["evpi_interval"] = _reported(
                _as_gain(gain.widened(regret, 0)), abs(self._unit)
            )
            if gain.mean == math.inf:
                self.remarks.append(
                    "With the scenario known the objective has no limit, so EVPI is infinite."
                )
        return figures

    def _mean_decision(self, model: Model) -> Floats | None:
        found = solve_program(extensive_form(model.at_mean()), gap=DIFFERENCE_TOL * 10)
        if found.outcome == "optimal":
            return found.x[: model.first.n]
        self.remarks.append(
            f"The problem of the mean scenario has no solution ({found.outcome}), so there is no VSS."
        )
        return None


def _as_gain(estimate: Estimate) -> Estimate:
    """The true value cannot be negative."""
    return Estimate(*(max(value, 0.0) for value in (estimate.mean, estimate.lower, estimate.upper)))


def _reported(estimate: Estimate, unit: float) -> tuple[float, tuple[float, float]]:
    lower, upper = sorted((estimate.lower * unit + 0.0, estimate.upper * unit + 0.0))
    return estimate.mean * unit + 0.0, (lower, upper)
