"""The two stages of a stochastic MPCC in the units and scales in which one attempt solves them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarist.master.nonlinear.local import form_of
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.problems.core.arrays import Floats, even_edges
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.form import Form
from scenarist.workers.nonlinear.scaling import inside, slopes
from scenarist.workers.nonlinear.units import fitted_stage_units, working_units

SCALING_SCENARIOS = 16


class Posed(NamedTuple):
    """The forms of the root and of the leaves, and their starts in those forms' units."""

    first: Form
    second: Form
    x: Floats
    y: Floats


class Stages:
    """All blocks share their units and scales, which come from a few scenarios.

    An array of units lists all the first stage's variables, and then the second stage's own.
    """

    def __init__(self, model: StochasticModel) -> None:
        self.model = model
        self._first, self._second = Evaluator(model.first), Evaluator(model.second)
        self._linked = model.second.linked

    @cached_property
    def typical(self) -> Floats:
        """The size of each variable, as far as the model's data tell."""
        return fitted_stage_units(self._first, self._second, self._some_scenarios)

    @cached_property
    def _some_scenarios(self) -> Floats:
        scenarios = self.model.scenarios
        numbers = even_edges(len(scenarios), SCALING_SCENARIOS)[:-1].tolist()
        return np.hstack([scenarios.block(k, k + 1)[0] for k in numbers]).T

    def posed(self, start: Floats, typical: Floats, recipe: Recipe, rescaling: Rescaling | None) -> Posed:
        units = self._by_stage(working_units(typical, recipe.opening.other_units))
        starts = start, self.model.second.start
        if rescaling:
            units, starts = (rescaling.units, rescaling.second_units), (rescaling.x, rescaling.second_start)
        first_typical, second_typical = self._by_stage(typical)
        first = self._first.in_units(units[0], first_typical)
        second = self._second.in_units(units[1], second_typical)
        x, y = starts[0] / units[0], (starts[1] / units[1])[self._linked :]

        link = inside(x, first.model.lower[: len(x)], first.model.upper[: len(x)])[: self._linked]
        second_scales = slopes(second, np.append(link, y), self._some_scenarios).scales()
        if rescaling:
            second_scales = second_scales._replace(objective=1 / rescaling.objective_unit)
        first_scales = slopes(first, x, NO_XI).scales()._replace(objective=second_scales.objective)
        root = form_of(first, first_scales, recipe, self._linked)
        return Posed(root, form_of(second, second_scales, recipe), x, y)

    def _by_stage(self, values: Floats) -> tuple[Floats, Floats]:
        n = self.model.first.n
        return values[:n], np.append(values[: self._linked], values[n:])
