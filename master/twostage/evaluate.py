"""Evaluates a given decision in a two-stage program, and finds what the uncertainty is worth.

The value of the stochastic solution (VSS) is what the optimal decision saves over that of the mean-value
problem. The expected value of perfect information (EVPI) is what knowing the scenario first would save.
"""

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
from scenarist.master.twostage.auxiliary_variables import with_auxiliary_variables
from scenarist.master.twostage.lshaped.solve import open_pool_for
from scenarist.master.twostage.sampling.policy_evaluator import BATCHES, Policy, PolicyEvaluator, histogram_of
from scenarist.master.twostage.sampling.simulator import Simulator
from scenarist.master.twostage.sampling.tally import Tally
from scenarist.master.twostage.solve import cvar_level_of, risk_of, solve_inner
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.decision import checked_decision
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.risk import MeanCVaR
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.twostage.wait_and_see import wait_and_see_model
from scenarist.problems.uncertainty.scenarios import is_enumerated
from scenarist.workers.pool.opening import shared_pool
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.twostage.partition import MAX_CHUNKS
from scenarist.workers.twostage.sampling import tally as tally_rows

EVALUATION_STREAM = 2  # of random numbers, which keeps these samples apart from any that chose the decision
DEFAULT_SAMPLES = 2**15
DIFFERENCE_TOL = 1e-8  # of the solve, since VSS and EVPI are small differences of large numbers
MEAN_VALUE_GAP = 10 * DIFFERENCE_TOL  # to which the mean-value problem is solved
Figures = dict[str, Any]  # some fields of an `Evaluation`


def evaluate(problem: TwoStageQP, request: EvaluationRequest) -> Evaluation:
    """Check the user's decision, and evaluate it. Any solves that this takes share one pool."""
    x = None if request.x is None else checked_decision(problem, request.x, request.place)
    with shared_pool():
        return evaluate_two_stage(
            problem, x, request.options, request.quantile_levels, vss=request.vss, evpi=request.evpi
        )


def evaluate_two_stage(
    problem: TwoStageQP, x: Floats | None, options: Options, levels: Floats, vss: bool, evpi: bool
) -> Evaluation:
    """Evaluate x, or the optimal decision if it is None, with the objective's quantiles at `levels`.

    All the scenarios are used if they can be listed and no sample is asked for.
    """
    exact = not options.samples and is_enumerated(problem.numerical_model.scenarios)
    if options.samples == 1:
        raise InputError("samples: an interval needs at least 2")
    optimum = None
    if x is None or vss or evpi:
        optimum = _optimum(problem, options)
        if x is None:
            x = optimum.x
    assert x is not None

    scaled = scale(problem.numerical_model)
    progress = Progress(options, scaled.signed_unit(problem.maximize), time.monotonic())
    with closing(open_pool_for(scaled.model, progress, MAX_CHUNKS)) as pool:
        simulator = Simulator(scaled.model, pool, progress, EVALUATION_STREAM)
        try:
            policy = Policy(scaled.model, with_auxiliary_variables(problem, scaled, x))
            evaluator = _DecisionEvaluator(simulator, progress, policy, exact)
            figures = evaluator.objective_figures(levels)
            if optimum and optimum.x is not None and (vss or evpi):
                best = Policy(scaled.model, with_auxiliary_variables(problem, scaled, optimum.x))
                optimality_gap = optimum.optimality_gap / scaled.objective_unit
                figures |= evaluator.uncertainty_figures(best, optimality_gap, vss=vss, evpi=evpi)
        except Stop as stop:
            raise InputError(f"the decision cannot be evaluated. {stop.message}") from None
    return Evaluation(
        x=dict(zip(problem.x_names, x.tolist(), strict=True)),
        sampling=None if exact else simulator.scheme,
        confidence=options.confidence,
        message=" ".join(evaluator.remarks),
        **figures,
    )


def _optimum(problem: TwoStageQP, options: Options) -> Result:
    """Solve the problem, or raise an error if that gives no decision with a bound on its optimality gap.

    The solve takes half of the error probability, since the intervals for VSS and EVPI rest on it too.
    """
    tol = options.tol
    if not tol and is_enumerated(problem.numerical_model.scenarios):
        tol = DIFFERENCE_TOL
    confidence = 0.5 + 0.5 * options.confidence
    result = solve_inner(problem, replace(options, tol=tol, samples=None, confidence=confidence))
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.x is None or not math.isfinite(result.optimality_gap):
        raise InputError(f"the problem has no optimal decision to evaluate or compare with. {result.message}")
    return result


class _DecisionEvaluator:
    """Computes the figures of an evaluation, in all the scenarios or in samples that the figures share."""

    def __init__(self, simulator: Simulator, progress: Progress, policy: Policy, exact: bool) -> None:
        self._simulator = simulator
        self._policy = policy
        self._options = progress.options
        self._objective_scale = progress.objective_scale
        self._alpha = 1 - progress.options.confidence  # the error probability of an interval
        self._sample_size = progress.options.samples or DEFAULT_SAMPLES
        # Rare outcomes, which a sample would not hold, in which the decision has no optimal recourse.
        self._rare_failures = None if exact else simulator.probe(policy.x)
        self._policy_evaluator = PolicyEvaluator(simulator, None if exact else self._sample_size)
        self.remarks: list[str] = []  # sentences for the evaluation's message

    def objective_figures(self, levels: Floats) -> Figures:
        """Return the mean of the decision's objective, its quantiles at `levels`, and any CVaR asked for."""
        tally = self._policy_evaluator.distribution(self._policy)
        scenarios = int(tally.total(tally_rows.SOLVES))
        infeasible = int(tally.total(tally_rows.INFEASIBLE_COUNT))
        self._remark_on(tally, infeasible, scenarios)
        infeasible_share = 1.0
        if infeasible < scenarios:
            infeasible_share = min(tally.total(tally_rows.INFEASIBLE_WEIGHT), 1.0)
        mean, interval = self._objective(tally, risk=None)
        figures: Figures = {
            "mean": mean,
            "interval": interval,
            "quantiles": self._quantiles(tally, levels),
            "scenarios": scenarios,
            "infeasible_share": infeasible_share,
        }

        weight = self._options.cvar_weight
        if weight is not None:
            level = cvar_level_of(self._options)
            cvar, cvar_interval = self._objective(tally, MeanCVaR(level, 1) if level else None)
            figures |= {"cvar": cvar, "cvar_interval": cvar_interval, "objective": None}
            if weight:  # a term of weight zero is left out, as its value may be infinite
                terms = ((1 - weight, mean), (weight, cvar))
                figures["objective"] = sum(share * value for share, value in terms if share)
        return figures

    def uncertainty_figures(self, best: Policy, optimality_gap: float, vss: bool, evpi: bool) -> Figures:
        """Return VSS and EVPI, as asked for. `best` is within `optimality_gap` of the scaled optimum.

        Differences are taken in the same scenarios, so that most of the sampling noise cancels.
        """
        best_values = self._policy_evaluator.batch_objectives(best, risk_of(self._options))
        if not np.isfinite(best_values).all():
            self.remarks.append(
                "The best decision found has no optimal recourse in a fresh scenario: no VSS or EVPI."
            )
            return {}
        figures: Figures = {}
        if vss:
            figures |= self._vss(best.model, best_values, optimality_gap)
        if evpi:
            figures |= self._evpi(best.model, best_values, optimality_gap)
        return figures

    @property
    def _infeasible_in_rare_outcome(self) -> bool:
        return bool(self._rare_failures and self._rare_failures.total(tally_rows.INFEASIBLE_COUNT))

    def _remark_on(self, tally: Tally, infeasible: int, scenarios: int) -> None:
        """Note why the objective is infinite, or why its interval may not hold."""
        if infeasible:
            self.remarks.append(f"The decision is infeasible in {infeasible:,} of {scenarios:,} scenarios.")
        elif self._infeasible_in_rare_outcome:
            self.remarks.append("The decision is infeasible in an outcome too rare to be in the sample.")
        elif tally.total(tally_rows.UNBOUNDED_WEIGHT):
            self.remarks.append("The second-stage cost has no limit in some scenarios.")
        elif self._simulator.tail_caveat:
            self.remarks.append(self._simulator.tail_caveat)
        if self._sample_size < BATCHES:
            self.remarks.append(f"An interval from fewer than {BATCHES} scenarios cannot be trusted.")

    def _objective(self, tally: Tally, risk: MeanCVaR | None) -> tuple[float, tuple[float, float]]:
        """Return the decision's expected or risk-averse objective and its interval, in the user's terms."""
        if tally.total(tally_rows.INFEASIBLE_COUNT) or self._infeasible_in_rare_outcome:
            estimate = Estimate.exact(math.inf)
        else:
            estimate = self._policy_evaluator.estimate(
                self._policy_evaluator.batch_objectives(self._policy, risk, tally), self._alpha
            )
        return _unscaled(estimate, self._objective_scale)

    def _quantiles(self, tally: Tally, levels: Floats) -> dict[float, float]:
        """Return the objective's quantile at each level, in the user's terms."""
        unit = self._objective_scale
        first_stage_value = self._policy.model.first.objective(self._policy.x) * unit
        sign = math.copysign(1, unit)
        return {
            level: first_stage_value + abs(unit) * histogram_of(tally).quantile(level, sign)
            for level in levels.tolist()
        }

    def _vss(self, model: TwoStageModel, best_values: Floats, optimality_gap: float) -> Figures:
        """Return the value of the stochastic solution, or nothing if the mean-value problem is unsolved."""
        solution = solve_program(extensive_form(model.expected_value_problem()), gap=MEAN_VALUE_GAP)
        if solution.outcome != "optimal":
            self.remarks.append(
                f"The problem of the mean scenario has no solution ({solution.outcome}), so there is no VSS."
            )
            return {}
        mean_value_policy = Policy(model, solution.x[: model.first.n])
        values = self._policy_evaluator.batch_objectives(mean_value_policy, risk_of(self._options))
        gain = self._policy_evaluator.estimate(values - best_values, self._alpha / 2)
        if gain.mean == math.inf:
            self.remarks.append(
                "The decision for the mean scenario is infeasible in others, so VSS is infinite."
            )
        vss, interval = _unscaled(_nonnegative(gain.widened(0, optimality_gap)), abs(self._objective_scale))
        return {"vss": vss, "vss_interval": interval}

    def _evpi(self, model: TwoStageModel, best_values: Floats, optimality_gap: float) -> Figures:
        """Return the expected value of perfect information."""
        integer = np.append(model.first.integer, np.zeros(model.second.n, bool))
        wait_and_see = Policy(wait_and_see_model(model), np.zeros(1), integer)
        values = self._policy_evaluator.batch_objectives(wait_and_see, risk_of(self._options))
        gain = self._policy_evaluator.estimate(best_values - values, self._alpha / 2)
        if gain.mean == math.inf:
            self.remarks.append("With the scenario known the objective has no limit, so EVPI is infinite.")
        evpi, interval = _unscaled(_nonnegative(gain.widened(optimality_gap, 0)), abs(self._objective_scale))
        return {"evpi": evpi, "evpi_interval": interval}


def _nonnegative(estimate: Estimate) -> Estimate:
    """Return the estimate of a value that cannot be negative, with its mean and its ends raised to zero."""
    return Estimate(max(estimate.mean, 0.0), max(estimate.lower, 0.0), max(estimate.upper, 0.0))


def _unscaled(estimate: Estimate, unit: float) -> tuple[float, tuple[float, float]]:
    """Return an estimate's mean and interval, multiplied by a unit that may be negative."""
    lower, upper = sorted(without_negative_zero(end * unit) for end in (estimate.lower, estimate.upper))
    return without_negative_zero(estimate.mean * unit), (lower, upper)
