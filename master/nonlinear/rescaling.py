"""Going on from an unsolved point in the units that suit it.

The method's floors and shifts assume numbers near one. Far from the start they may no longer be: an objective
flattens out, or a variable grows a millionfold.
"""

from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.recipe import NEARBY, Opening
from scenarist.master.nonlinear.system import System
from scenarist.problems.arrays import Floats
from scenarist.problems.units import power_of_two
from scenarist.workers.nonlinear import conditions

WORTHWHILE = 100.0  # the factor by which some unit must change
FIRST_GAP = 1e-3  # relative to the objective
LEAST_UNIT, LARGEST_UNIT = 1e-100, 1e300


@storable
class Rescaling(NamedTuple):
    """A start and units, all in the user's own. Those of the second stage begin with the linked variables."""

    x: Floats
    units: Floats
    objective_unit: float
    second_start: Floats
    second_units: Floats

    @property
    def opening(self) -> Opening:
        """The barrier starts so low that all its terms together move the objective by only a small share."""
        mu = FIRST_GAP / (len(self.units) + len(self.second_units))
        return Opening(push=FIRST_GAP, mu=mu, penalty=NEARBY.penalty)


def rescaling_at(system: System, size: float) -> Rescaling | None:
    """After `examine`. Return the units that suit the present point, unless they are those in use.

    `size` is that of the objective.
    """
    form = system.root.form
    sizes, present = conditions.mean_sizes(system.root)[1], form.evaluator.units
    second_start = second_sizes = np.empty(0)
    if system.leaves:
        second_start, second_sizes = system.leaves.apply(conditions.mean_sizes)
        second_sizes[: form.layout.coupled] = sizes[: form.layout.coupled]
        present = np.append(present, system.leaves.units)
    proposed = power_of_two(np.clip(np.concatenate([sizes, second_sizes, [size]]), LEAST_UNIT, LARGEST_UNIT))
    changes = proposed / np.append(present, 1 / form.scales.objective)
    if not max(changes.max(), 1 / changes.min()) > WORTHWHILE:
        return None
    return Rescaling(
        system.x, proposed[: len(sizes)], float(proposed[-1]), second_start, proposed[len(sizes) : -1]
    )
