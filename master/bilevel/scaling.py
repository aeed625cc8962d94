"""The scaling of a bilevel program to units in which its tolerances mean something.

The searches and the verification compare numbers with one. So variables are measured in their typical sizes
if those are far from one, and each function is divided by a power of two that brings its slopes into range.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi
import numpy as np

from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.units import power_of_two
from scenarist.problems.nonlinear.model import Expression, NonlinearModel, Pairs, values_function
from scenarist.workers.nonlinear.evaluator import BatchedFunction, Evaluator
from scenarist.workers.nonlinear.units import fitted_units, working_units

PROBE_POINTS = 8  # at which slopes are measured
# The ranges of slopes. A unit above one loosens a test, so most are used only where rounding calls for it.
FOLLOWER_SLOPES = (1.0, 1e3)
LEADER_SLOPES = (1.0, np.inf)
CONSTRAINT_SLOPES = (1.0, 1e6)


class BilevelUnits(NamedTuple):
    """The factors by which a scaled model's numbers become the user's."""

    variables: Floats
    objective: float  # the leader's


def user_units(model: BilevelModel) -> BilevelUnits:
    """Return the units of a model that is left as the user wrote it."""
    return BilevelUnits(np.ones(model.n), 1.0)


def typical_sizes(models: Sequence[BilevelModel]) -> Floats:
    """Return a size for each variable of these models, which differ only in their leaders."""
    first = models[0]
    v, xi = first.symbols()
    levels = [*(model.leader for model in models), *first.followers]
    by_level = [level.expressions(v, xi) for level in levels]
    objectives, inequalities, equalities = (casadi.vertcat(*parts) for parts in zip(*by_level, strict=True))
    if first.complementarity:
        inequalities = casadi.vertcat(inequalities, -first.complementarity(v, xi))
    # The objectives join the fit as rows with no bounds.
    rows = casadi.vertcat(objectives, inequalities, equalities)
    row_upper = np.zeros(rows.numel())
    row_upper[: objectives.numel()] = np.inf
    all_functions = NonlinearModel(
        values=values_function(v, xi, casadi.SX(0), rows),
        lower=np.append(first.lower, np.full(rows.numel(), -np.inf)),
        upper=np.append(first.upper, row_upper),
        pairs=Pairs.of([]),
        start=first.start,
    )
    return fitted_units(Evaluator(all_functions), first.start, _probe_scenarios(first))


def in_fitted_units(model: BilevelModel, typical: Floats) -> tuple[BilevelModel, BilevelUnits]:
    """Return the model with its variables, constraints and leader's objective scaled, and their units."""
    v, xi = model.symbols()
    units = working_units(typical)
    scaled = replace(model, lower=model.lower / units, upper=model.upper / units, start=model.start / units)
    probe = _SlopeProbe(scaled, v, xi, sizes=typical / units)
    every_column = np.arange(model.n)

    def scaled_rows(rows: Expression) -> Expression:
        return rows / casadi.DM(probe.units(rows, every_column, CONSTRAINT_SLOPES))

    def scaled_level(level: Level, objective_unit: float) -> Level:
        f, g, h = level.expressions(v * units, xi)
        return Level.of(level.columns, v, xi, f / objective_unit, scaled_rows(g), scaled_rows(h))

    objective, _, _ = model.leader.expressions(v * units, xi)
    objective_unit = float(probe.units(objective, every_column, LEADER_SLOPES)[0])
    scaled = replace(
        scaled,
        leader=scaled_level(model.leader, objective_unit),
        followers=tuple(scaled_level(level, 1.0) for level in model.followers),
    )
    if model.complementarity:
        w = scaled_rows(model.complementarity(v * units, xi))
        scaled = replace(scaled, complementarity=casadi.Function("complementarity", [v, xi], [w]))
    return scaled, BilevelUnits(units, objective_unit)


def with_scaled_followers(model: BilevelModel) -> tuple[BilevelModel, Floats]:
    """Return the model with each follower's objective scaled, and those objectives' units."""
    v, xi = model.symbols()
    probe = _SlopeProbe(model, v, xi, sizes=np.ones(model.n))
    followers, units = [], []
    for level in model.followers:
        f, g, h = level.expressions(v, xi)
        (unit,) = probe.units(f, level.columns, FOLLOWER_SLOPES)
        followers.append(Level.of(level.columns, v, xi, f / unit, g, h))
        units.append(unit)
    return replace(model, followers=tuple(followers)), np.array(units)


class _SlopeProbe:
    """Measures the slopes of expressions in v and ξ, at fixed points that are scattered around the start.

    `sizes` are the variables' typical sizes, by which both the scatter and the slopes are measured.
    """

    def __init__(self, model: BilevelModel, v: Expression, xi: Expression, sizes: Floats) -> None:
        self._v, self._xi = v, xi
        self._sizes = sizes
        scatter = np.sin(1.0 + np.arange(PROBE_POINTS * model.n) ** 2).reshape(PROBE_POINTS, -1)
        self._points = np.clip(
            model.start + scatter * (sizes + np.abs(model.start)), model.lower, model.upper
        )
        self._scenarios = _probe_scenarios(model)

    def units(self, functions: Expression, columns: Ints, slope_range: tuple[float, float]) -> Floats:
        """Return for each function the power of two that, as a divisor, brings its slope into the range.

        Its slope is the median, over the points, of its steepest derivative in these columns of v.
        """
        jacobian = casadi.jacobian(functions, self._v[columns.tolist()])
        entry_rows, entry_columns = np.array(jacobian.sparsity().get_triplet(), np.int64)
        evaluate = BatchedFunction(casadi.Function("slopes", [self._v, self._xi], [jacobian]))
        (entries,) = evaluate(self._points, self._scenarios)
        steepest = np.zeros((functions.numel(), PROBE_POINTS))
        with np.errstate(invalid="ignore"):
            np.maximum.at(steepest, entry_rows, (np.abs(entries) * self._sizes[columns[entry_columns]]).T)
        informative = np.isfinite(steepest) & (steepest > 0)
        steepest = np.where(informative, steepest, np.nan)
        steepest[~informative.any(axis=1)] = 1.0
        slopes = np.nanmedian(steepest, axis=1)
        return power_of_two(slopes / np.clip(slopes, *slope_range))


def _probe_scenarios(model: BilevelModel) -> Floats:
    """Return a row of ξ for each probe point, evenly spaced through the scenarios."""
    xi, _ = model.scenario_data()
    return xi[np.arange(PROBE_POINTS) * len(xi) // PROBE_POINTS]
