"""Clears the auctions for given bids, in listed scenarios or in a fresh sample."""

from dataclasses import replace

import numpy as np

from scenarist.master.run.intervals import Estimate
from scenarist.master.run.options import Options
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.problems.bidding.auction import Clearing
from scenarist.problems.bidding.model import BiddingModel
from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios

DEFAULT_SAMPLES = 2**15  # in which bids are evaluated, if the scenarios cannot be listed
BATCHES = 32  # independent ones, in a fresh sample
SCENARIOS_AT_ONCE = 2**15
FRESH_STREAM = 9  # keeps fresh samples independent of the one that the option `samples` draws from that seed


def clear_auctions(model: BiddingModel, scenarios: Scenarios, bids: Floats) -> tuple[Clearing, Floats]:
    """Return every scenario's outcome under these bids, and its probability."""
    clearings = []
    probabilities = []
    for start in range(0, len(scenarios), SCENARIOS_AT_ONCE):
        auctions = model.auctions(scenarios, start, min(start + SCENARIOS_AT_ONCE, len(scenarios)))
        clearings.append(auctions.clear(bids))
        probabilities.append(auctions.probabilities)
    clearing = Clearing(
        profit=np.concatenate([part.profit for part in clearings]),
        price=np.concatenate([part.price for part in clearings]),
        output=np.concatenate([part.output for part in clearings]),
    )
    return clearing, np.concatenate(probabilities)


def fresh_sample(
    model: BiddingModel, options: Options, size: int, stream: tuple[int, ...] = (), batches: int = BATCHES
) -> Sample:
    """Return a sample by the options' scheme and seed. Samples of different streams are independent."""
    sample = chosen_scenarios(model.scenarios, replace(options, samples=size))
    assert isinstance(sample, Sample)
    return replace(sample, stream=(FRESH_STREAM, *stream), batches=batches)


def estimated_profit(clearing: Clearing, alpha: float) -> Estimate:
    """Return the mean profit in a fresh sample, with confidence limits that each fail with probability α."""
    batches = np.split(clearing.profit, even_edges(len(clearing.profit), BATCHES)[1:-1])
    return Estimate.from_batches(np.array([batch.mean() for batch in batches]), alpha)
