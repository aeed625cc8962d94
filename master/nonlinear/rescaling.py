"""A restart from an unsolved point, in the units that suit that point.

The method's floors and shifts assume numbers near one. Far from the start they may no longer be: an objective
flattens out, or a variable grows a millionfold.
"""

from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.nonlinear.assessment import Assessment
from scenarist.master.nonlinear.presets import WARM_START, Initialisation
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.units import power_of_two
from scenarist.workers.nonlinear.conditions import mean_point_and_sizes

MIN_CHANGE = 100.0  # the factor by which some unit must change, for a restart to be worthwhile
NEARLY_SOLVED = 100.0  # times the tolerance: a residual that is worth a restart, even in the same units
FIRST_GAP = 1e-3  # the duality gap at the restart, relative to the objective
MIN_UNIT, MAX_UNIT = 1e-100, 1e300


@storable("Rescaling", "x units objective_unit second_start second_units gap")
class Rescaling(NamedTuple):
    """A start and new units, all measured in the user's units.

    The second stage's arrays begin with the first-stage variables that it depends on. They are empty for a
    deterministic problem.
    """

    x: Floats
    units: Floats
    objective_unit: float
    second_start: Floats
    second_units: Floats
    gap: float  # the duality gap to start with, relative to the objective

    @property
    def initialisation(self) -> Initialisation:
        """An initialisation with μ so low that the whole barrier moves the objective by only `gap`."""
        mu = self.gap / (len(self.units) + len(self.second_units))
        return Initialisation(bound_push=self.gap, mu=mu, penalty=WARM_START.penalty)


def rescaling_at(system: BlockSystem, assessment: Assessment, tol: float) -> Rescaling | None:
    """Return a restart from the point that was last assessed, or None if nothing is to be gained by one."""
    form = system.first_stage.form
    _, sizes = mean_point_and_sizes(system.first_stage)
    old_units = form.evaluator.units
    second_start = second_sizes = np.empty(0)
    if system.second_stage:
        second_start, second_sizes = system.second_stage.apply(mean_point_and_sizes)
        second_sizes[: form.layout.coupled] = sizes[: form.layout.coupled]
        old_units = np.append(old_units, system.second_stage.units)

    all_sizes = np.concatenate([sizes, second_sizes, [assessment.objective_size]])
    new_units = power_of_two(np.clip(all_sizes, MIN_UNIT, MAX_UNIT))
    changes = new_units / np.append(old_units, 1 / form.scales.objective)
    if max(changes.max(), 1 / changes.min()) > MIN_CHANGE:
        gap = FIRST_GAP
    elif assessment.residual <= NEARLY_SOLVED * tol:
        gap = min(tol, FIRST_GAP)
    else:
        return None
    return Rescaling(
        x=system.x,
        units=new_units[: len(sizes)],
        objective_unit=float(new_units[-1]),
        second_start=second_start,
        second_units=new_units[len(sizes) : -1],
        gap=gap,
    )
