"""Finds the constraints that a point misses by most, for the message of an infeasible run."""

from typing import NamedTuple

import numpy as np

from scenarist.workers.nonlinear.blocks import Blocks

PAIR = -1  # in the place of a row, for a pair whose members are both positive
MAX_BREACHES, MIN_SHARE = 4, 1e-3  # the second is relative to the largest


class Breach(NamedTuple):
    amount: float  # in the user's units
    row: int
    scenario: int | None  # None in the first stage


def breaches_of(blocks: Blocks, first_scenario: int | None = None) -> list[Breach]:
    """After a check. Return the blocks' largest breaches. Scenarios are numbered from `first_scenario`."""
    checked, model = blocks.conditions, blocks.form.model
    overlap = checked.overlaps().max(axis=1, initial=0.0)
    amounts = np.nan_to_num(np.column_stack([checked.violations()[:, model.n :], overlap]))
    found = []
    for place in np.argsort(-amounts, axis=None, kind="stable")[:MAX_BREACHES]:
        block, row = divmod(int(place), model.m + 1)
        scenario = None if first_scenario is None else first_scenario + block
        found.append(Breach(float(amounts[block, row]), PAIR if row == model.m else row, scenario))
    return largest_of(found)


def largest_of(breaches: list[Breach]) -> list[Breach]:
    """Return the few that matter, the largest first."""
    ordered = sorted(breaches, key=lambda breach: -breach.amount)[:MAX_BREACHES]
    return [breach for breach in ordered if breach.amount > MIN_SHARE * ordered[0].amount]
