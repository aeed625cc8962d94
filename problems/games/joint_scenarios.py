"""Combines the players' scenarios into one joint distribution.

The joint problem's expected cost is a sum over the players, so any joint distribution with the right
marginals will do. Those that can be enumerated share one table, of at most as many scenarios as they have
together. The others stay independent.
"""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor
from scenarist.problems.uncertainty.scenarios import (
    ListedScenarios,
    Scenarios,
    is_enumerated,
    scenarios_from_factors,
)


def joint_scenarios(marginals: list[Scenarios]) -> tuple[Scenarios, list[slice]]:
    """Return scenarios that have each player's as a marginal, and each player's coordinates of their ξ."""
    enumerated = [i for i, marginal in enumerate(marginals) if is_enumerated(marginal)]
    others = [i for i in range(len(marginals)) if i not in enumerated]
    factors: list[Factor] = []
    names: tuple[str, ...] = ()
    if enumerated:
        tables = [marginals[i] for i in enumerated]
        shared = _shared_table(tables)
        factors.append(shared)
        names = _scenario_names(tables, len(shared.probabilities))
    for i in others:
        factors += marginals[i].factors

    order = enumerated + others
    starts = offsets(marginals[i].width for i in order)
    coordinates = {i: slice(starts[k], starts[k + 1]) for k, i in enumerate(order)}
    return scenarios_from_factors(factors, names), [coordinates[i] for i in range(len(marginals))]


def offsets(sizes: Iterable[int]) -> list[int]:
    """Return where each block starts if blocks of these sizes are stacked, and then the total size."""
    return list(accumulate(sizes, initial=0))


def _shared_table(marginals: list[Scenarios]) -> FiniteFactor:
    """Return one table of outcomes whose marginals are these enumerated distributions."""
    blocks = [marginal.block(0, len(marginal)) for marginal in marginals]
    outcomes, joint_probabilities = _comonotone_coupling([probabilities for _, probabilities in blocks])
    values = np.concatenate([xi[:, chosen] for (xi, _), chosen in zip(blocks, outcomes, strict=True)])
    return FiniteFactor(values, joint_probabilities)


def _scenario_names(marginals: list[Scenarios], count: int) -> tuple[str, ...]:
    """Return the names of the first player's table that has one for each joint scenario, if any has."""
    for marginal in marginals:
        if isinstance(marginal, ListedScenarios) and len(marginal.names) == count:
            return marginal.names
    return ()


def _comonotone_coupling(marginals: list[Floats]) -> tuple[list[Ints], Floats]:
    """Couple finite distributions, given by their probabilities, through one uniform random variable.

    Each distribution's outcomes are laid along [0, 1], which is cut wherever any of them changes. The pieces
    are the joint scenarios. Returns each distribution's outcome in each piece, and the pieces' lengths.
    """
    longest = max(marginals, key=len)
    if all(len(marginal) == 1 or np.array_equal(marginal, longest) for marginal in marginals):
        return [np.arange(len(longest)) % len(marginal) for marginal in marginals], longest

    cumulative = [np.cumsum(marginal) / np.cumsum(marginal)[-1] for marginal in marginals]
    edges = np.unique(np.concatenate([[0.0], *cumulative]))
    outcomes = [ends.searchsorted(edges[:-1], side="right") for ends in cumulative]

    # An outcome of probability zero is in no piece, but must still be feasible. It gets one of length zero.
    left_out = [
        np.setdiff1d(np.arange(len(marginal)), chosen)
        for marginal, chosen in zip(marginals, outcomes, strict=True)
    ]
    extra_pieces = max(map(len, left_out))
    outcomes = [
        np.concatenate([chosen, np.pad(rest, (0, extra_pieces - len(rest)))])
        for chosen, rest in zip(outcomes, left_out, strict=True)
    ]
    return outcomes, np.append(np.diff(edges), np.zeros(extra_pieces))
