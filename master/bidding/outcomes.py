"""What given bids lead to: the profit's distribution, and an interval for its mean under a law."""

from dataclasses import replace

import numpy as np

from scenarist.master.bidding.family import BIDDING
from scenarist.master.run.evaluation import Evaluation, EvaluationRequest
from scenarist.master.run.intervals import Estimate
from scenarist.master.run.objective_distribution import quantiles_of
from scenarist.master.run.options import Options
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.problems.bidding.auction import Clearing
from scenarist.problems.bidding.problem import Bidding, BiddingModel
from scenarist.problems.core.arrays import Floats, even_edges, refuse_where
from scenarist.problems.core.decision import decision_values
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios, is_enumerated

FRESH, BATCHES, AT_ONCE = 2**15, 32, 2**15


def cleared(model: BiddingModel, scenarios: Scenarios, bids: Floats) -> tuple[Clearing, Floats]:
    """Every scenario's clearing and probability."""
    parts = []
    for start in range(0, len(scenarios), AT_ONCE):
        auctions = model.auctions(scenarios, start, min(start + AT_ONCE, len(scenarios)))
        parts.append((*auctions.clear(bids), auctions.probabilities))
    profit, price, output, probabilities = map(np.concatenate, zip(*parts, strict=True))
    return Clearing(profit, price, output), probabilities


def fresh_sample(model: BiddingModel, options: Options, size: int, *stream: int) -> Sample:
    sample = chosen_scenarios(model.scenarios, replace(options, samples=size))
    assert isinstance(sample, Sample)
    return replace(sample, stream=(9, *stream), batches=BATCHES)


def mean_profit(clearing: Clearing, miss: float) -> Estimate:
    """Of a fresh sample."""
    batches = np.split(clearing.profit, even_edges(len(clearing.profit), BATCHES)[1:-1])
    return Estimate.from_batches(np.array([batch.mean() for batch in batches]), miss)


def evaluate_bids(problem: Bidding, request: EvaluationRequest) -> Evaluation:
    """Return the mean and the quantiles of the profit of given bids, or else of the best ones."""
    options, levels = request.options, request.quantile_levels
    options.refuse(BIDDING.noun, "cvar_level", "cvar_weight")
    if request.vss or request.evpi:
        raise InputError(f"{'vss' if request.vss else 'evpi'}: does not apply to {BIDDING.noun}")
    given = BIDDING.solve(problem, options).x if request.x is None else request.x
    model = problem.numerical_model
    bids = decision_values(problem.x_names, given, request.place)
    refuse_where("x", bids < model.cost, "is below that unit's cost")
    refuse_where("x", bids > model.price_cap, "is above price_cap")
    scenarios = model.scenarios
    if sampled := bool(options.samples) or not is_enumerated(scenarios):
        scenarios = fresh_sample(model, options, max(options.samples or FRESH, BATCHES))
    clearing, probabilities = cleared(model, scenarios, bids)
    exact = Estimate.exact(float(probabilities @ clearing.profit))
    mean = mean_profit(clearing, (1 - options.confidence) / 2) if sampled else exact
    return Evaluation(
        x=dict(zip(problem.x_names, bids.tolist(), strict=True)),
        mean=mean.mean,
        interval=(mean.lower, mean.upper),
        quantiles=dict(
            zip(levels.tolist(), quantiles_of(clearing.profit, probabilities, levels), strict=True)
        ),
        infeasible_share=0.0,
        scenarios=len(scenarios),
        sampling=scenarios.scheme if isinstance(scenarios, Sample) else None,
        confidence=options.confidence,
        message="",
    )
