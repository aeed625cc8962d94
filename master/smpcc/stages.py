"""The two stages of a stochastic MPCC, in the units and scales in which one attempt solves them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarist.master.nonlinear.formulation import standard_form_for
from scenarist.master.nonlinear.presets import Preset
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.scaling import gradient_norms, pushed_inside
from scenarist.workers.nonlinear.standard_form import StandardForm
from scenarist.workers.nonlinear.units import fitted_stage_units, working_units

SCALING_SCENARIOS = 16  # evenly spaced, from which the units and scales of all are found


class ScaledStages(NamedTuple):
    """The standard forms of the first stage and of a scenario, and their starts in those forms' units."""

    first: StandardForm
    second: StandardForm
    x: Floats
    y: Floats


class Stages:
    """Scales a stochastic model. All scenarios share their units and scales, which come from a few of them.

    An array of sizes or units lists all the first-stage variables, and then the second-stage variables.
    """

    def __init__(self, model: StochasticModel) -> None:
        self.model = model
        self._first = Evaluator(model.first)
        self._second = Evaluator(model.second)
        self._linked = model.second.linked  # the first-stage variables with which a scenario's model begins

    @cached_property
    def typical_sizes(self) -> Floats:
        """The size of each variable, as far as the model's data tell."""
        return fitted_stage_units(self._first, self._second, self._scaling_scenarios)

    @cached_property
    def _scaling_scenarios(self) -> Floats:
        scenarios = self.model.scenarios
        numbers = even_edges(len(scenarios), SCALING_SCENARIOS)[:-1].tolist()
        return np.hstack([scenarios.block(k, k + 1)[0] for k in numbers]).T

    def scaled(
        self, start: Floats, typical_sizes: Floats, preset: Preset, rescaling: Rescaling | None
    ) -> ScaledStages:
        """Return the stages for an attempt from a first-stage start, or from a restart if one is given."""
        if rescaling is None:
            units = working_units(typical_sizes, preset.initialisation.other_units)
            first_units, second_units = self._by_stage(units)
            first_start, second_start = start, self.model.second.start
        else:
            first_units, second_units = rescaling.units, rescaling.second_units
            first_start, second_start = rescaling.x, rescaling.second_start
        first_sizes, second_sizes = self._by_stage(typical_sizes)
        first = self._first.in_units(first_units, first_sizes)
        second = self._second.in_units(second_units, second_sizes)
        x = first_start / first_units
        y = (second_start / second_units)[self._linked :]

        # The objective is all in the second stage, so its scale is found there.
        interior_x = pushed_inside(x, first.model.lower[: len(x)], first.model.upper[: len(x)])
        second_point = np.append(interior_x[: self._linked], y)
        second_scales = gradient_norms(second, second_point, self._scaling_scenarios).scales()
        if rescaling is not None:
            second_scales = second_scales._replace(objective=1 / rescaling.objective_unit)
        first_scales = gradient_norms(first, x, NO_XI).scales()._replace(objective=second_scales.objective)
        return ScaledStages(
            first=standard_form_for(first, first_scales, preset, coupled=self._linked),
            second=standard_form_for(second, second_scales, preset),
            x=x,
            y=y,
        )

    def _by_stage(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the values for the variables of the first stage's model, and for those of a scenario's."""
        n = self.model.first.n
        return values[:n], np.append(values[: self._linked], values[n:])
