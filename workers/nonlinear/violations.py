"""Finds the constraints that a point violates most, for the message of an infeasible run."""

from typing import NamedTuple

import numpy as np

from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.conditions import last_check

PAIR = -1  # in the place of a row's number, for a complementarity pair whose members are both positive
MAX_LISTED_VIOLATIONS = 4  # that a message lists
MIN_SHARE = 1e-3  # of the largest violation; smaller ones are not listed


class Violation(NamedTuple):
    """One violated constraint."""

    amount: float  # in the user's units
    row: int
    scenario: int | None  # None in the first stage


def violations_of(blocks: Blocks, first_scenario: int | None = None) -> list[Violation]:
    """Return the blocks' largest violations at their last check. Scenarios count from `first_scenario`."""
    feasibility = last_check(blocks).feasibility
    model = blocks.form.model
    of_rows = feasibility.violations()[:, model.n :]
    of_pairs = feasibility.pair_residuals().max(axis=1, initial=0.0)
    amounts = np.nan_to_num(np.column_stack([of_rows, of_pairs]))
    violations = []
    for index in np.argsort(-amounts, axis=None, kind="stable")[:MAX_LISTED_VIOLATIONS]:
        block, column = divmod(int(index), model.m + 1)
        row = PAIR if column == model.m else column
        scenario = None if first_scenario is None else first_scenario + block
        violations.append(Violation(float(amounts[block, column]), row, scenario))
    return largest_violations(violations)


def largest_violations(violations: list[Violation]) -> list[Violation]:
    """Return the few violations that are worth listing, the largest first."""
    ordered = sorted(violations, key=lambda violation: -violation.amount)[:MAX_LISTED_VIOLATIONS]
    return [violation for violation in ordered if violation.amount > MIN_SHARE * ordered[0].amount]
