"""Going on from an unsolved point in the units that suit it.

The method's floors and shifts assume numbers near one. Far from the start they may no longer be: an objective
flattens out, or a variable grows a millionfold.
"""

from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.recipe import NEARBY, Opening
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.units import power_of_two
from scenarist.workers.nonlinear import conditions

WORTHWHILE = 100.0  # the factor by which some unit must change
FIRST_GAP = 1e-3  # relative to the objective
NEAR_MISS = 100.0  # times the tolerance: a residual that is worth going on from, even in the same units
MIN_UNIT, LARGEST_UNIT = 1e-100, 1e300


@storable("Rescaling", "x units objective_unit second_start second_units gap")
class Rescaling(NamedTuple):
    """A start and units, all in the user's own. Those of the second stage begin with the linked variables."""

    x: Floats
    units: Floats
    objective_unit: float
    second_start: Floats
    second_units: Floats
    gap: float  # relative to the objective

    @property
    def opening(self) -> Opening:
        """The barrier starts so low that all its terms together move the objective by only a small share."""
        mu = self.gap / (len(self.units) + len(self.second_units))
        return Opening(push=self.gap, mu=mu, penalty=NEARBY.penalty)


def rescaling_at(system: System, verdict: Verdict, tol: float) -> Rescaling | None:
    """After `examine`. Return the units that suit the present point, unless nothing is to be gained."""
    form = system.root.form
    sizes, present = conditions.mean_sizes(system.root)[1], form.evaluator.units
    second_start = second_sizes = np.empty(0)
    if system.leaves:
        second_start, second_sizes = system.leaves.apply(conditions.mean_sizes)
        second_sizes[: form.layout.coupled] = sizes[: form.layout.coupled]
        present = np.append(present, system.leaves.units)
    proposed = power_of_two(
        np.clip(np.concatenate([sizes, second_sizes, [verdict.size]]), MIN_UNIT, LARGEST_UNIT)
    )
    changes = proposed / np.append(present, 1 / form.scales.objective)
    if max(changes.max(), 1 / changes.min()) > WORTHWHILE:
        gap = FIRST_GAP
    elif verdict.residual <= NEAR_MISS * tol:
        gap = min(tol, FIRST_GAP)
    else:
        return None
    return Rescaling(
        system.x, proposed[: len(sizes)], float(proposed[-1]), second_start, proposed[len(sizes) : -1], gap
    )
