"""Evaluates given bids: the profit's mean and quantiles, with an interval if they come from a sample."""

from scenarist.master.bidding.family import BIDDING
from scenarist.master.bidding.simulation import (
    BATCHES,
    DEFAULT_SAMPLES,
    clear_auctions,
    estimated_profit,
    fresh_sample,
)
from scenarist.master.run.evaluation import Evaluation, EvaluationRequest
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.problems.bidding.problem import Bidding
from scenarist.problems.core.arrays import Floats, refuse_where
from scenarist.problems.core.decision import decision_values
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.scenarios import Sample, is_enumerated


def evaluate_bids(problem: Bidding, request: EvaluationRequest) -> Evaluation:
    """Return the mean and the quantiles of the profit of given bids, or else of the best ones."""
    options = request.options
    options.refuse(BIDDING.noun, "cvar_level", "cvar_weight")
    if request.vss or request.evpi:
        raise InputError(f"{'vss' if request.vss else 'evpi'}: does not apply to {BIDDING.noun}")
    bids = _requested_bids(problem, request)

    model = problem.numerical_model
    scenarios = model.scenarios
    is_sampled = bool(options.samples) or not is_enumerated(scenarios)
    if is_sampled:
        scenarios = fresh_sample(model, options, max(options.samples or DEFAULT_SAMPLES, BATCHES))
    clearing, probabilities = clear_auctions(model, scenarios, bids)
    if is_sampled:
        profit = estimated_profit(clearing, (1 - options.confidence) / 2)
    else:
        profit = Estimate.exact(float(probabilities @ clearing.profit))

    levels = request.quantile_levels
    quantiles = quantiles_of(clearing.profit, probabilities, levels)
    return Evaluation(
        x=dict(zip(problem.x_names, bids.tolist(), strict=True)),
        mean=profit.mean,
        interval=(profit.lower, profit.upper),
        quantiles=dict(zip(levels.tolist(), quantiles, strict=True)),
        infeasible_share=0.0,
        scenarios=len(scenarios),
        sampling=scenarios.scheme if isinstance(scenarios, Sample) else None,
        confidence=options.confidence,
        message="",
    )


def _requested_bids(problem: Bidding, request: EvaluationRequest) -> Floats:
    """Return the user's bids, after checking them, or else the best ones."""
    given = BIDDING.solve(problem, request.options).x if request.x is None else request.x
    bids = decision_values(problem.x_names, given, request.place)
    refuse_where("x", bids < problem.numerical_model.cost, "is below that unit's cost")
    refuse_where("x", bids > problem.numerical_model.price_cap, "is above price_cap")
    return bids
