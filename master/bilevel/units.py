"""Puts a bilevel program in units in which its tolerances mean something.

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
from scenarist.workers.nonlinear.evaluator import Batched, Evaluator
from scenarist.workers.nonlinear.units import fitted_units, working_units

POINTS = 8  # at which slopes are measured
# The ranges of slopes. A unit above one loosens a test, so most are used only where rounding calls for it.
FOLLOWER_SLOPES, LEADER_SLOPES, ROW_SLOPES = (1.0, 1e3), (1.0, np.inf), (1.0, 1e6)


class Units(NamedTuple):
    """The user's numbers are these times the scaled model's."""

    variables: Floats
    objective: float  # the leader's


def given_units(model: BilevelModel) -> Units:
    """Return the units of a model that is left as the user wrote it."""
    return Units(np.ones(model.n), 1.0)


def typical_sizes(models: Sequence[BilevelModel]) -> Floats:
    """Return a size for each variable of these models, which differ only in their leaders."""
    first = models[0]
    v, xi = first.symbols()
    levels = [level.at(v, xi) for level in (*(model.leader for model in models), *first.followers)]
    objectives, below, equal = (casadi.vertcat(*parts) for parts in zip(*levels, strict=True))
    if first.responses:
        below = casadi.vertcat(below, -first.responses(v, xi))
    # The objectives join the fit as rows with no bounds.
    upper = np.append(np.full(objectives.numel(), np.inf), np.zeros(below.numel() + equal.numel()))
    values = values_function(v, xi, casadi.SX(0), casadi.vertcat(objectives, below, equal))
    bounds = np.append(first.lower, np.full(len(upper), -np.inf)), np.append(first.upper, upper)
    whole = NonlinearModel(values, *bounds, Pairs.of([]), first.start)
    return fitted_units(Evaluator(whole), first.start, _some_scenarios(first))


def in_fitted_units(model: BilevelModel, typical: Floats) -> tuple[BilevelModel, Units]:
    """Return the model with its variables, its rows and its leader's objective scaled, and their units."""
    (v, xi), units = model.symbols(), working_units(typical)
    lower, upper, start = (values / units for values in (model.lower, model.upper, model.start))
    scaled = replace(model, lower=lower, upper=upper, start=start)

    def unit_of(functions: Expression, slopes: tuple[float, float]) -> Floats:
        return _units_of(functions, v, xi, np.arange(model.n), scaled, typical / units, slopes)

    def with_scaled_rows(level: Level, objective_unit: float) -> Level:
        objective, *rows = level.at(v * units, xi)
        rows = [own / casadi.DM(unit_of(own, ROW_SLOPES)) for own in rows]
        return Level.of(level.columns, v, xi, objective / objective_unit, *rows)

    objective_unit = float(unit_of(model.leader.at(v * units, xi)[0], LEADER_SLOPES)[0])
    leader = with_scaled_rows(model.leader, objective_unit)
    followers = tuple(with_scaled_rows(level, 1.0) for level in model.followers)
    scaled = replace(scaled, leader=leader, followers=followers)
    if model.responses:
        w = model.responses(v * units, xi)
        responses = casadi.Function("responses", [v, xi], [w / casadi.DM(unit_of(w, ROW_SLOPES))])
        scaled = replace(scaled, responses=responses)
    return scaled, Units(units, objective_unit)


def with_scaled_followers(model: BilevelModel) -> tuple[BilevelModel, Floats]:
    """Return the model with each follower's objective scaled, and those objectives' units."""
    (v, xi), followers, units = model.symbols(), [], []
    for level in model.followers:
        f, g, h = level.at(v, xi)
        units.append(_units_of(f, v, xi, level.columns, model, np.ones(model.n), FOLLOWER_SLOPES)[0])
        followers.append(Level.of(level.columns, v, xi, f / units[-1], g, h))
    return replace(model, followers=tuple(followers)), np.array(units)


def _units_of(
    functions: Expression,
    v: Expression,
    xi: Expression,
    columns: Ints,
    model: BilevelModel,
    sizes: Floats,
    slopes: tuple[float, float],
) -> Floats:
    """Return for each function the unit that brings its slope into the range `slopes`.

    The slope is the steepest in `columns`, per size of the variable, at the median of points near the start.
    """
    spread = np.sin(1.0 + np.arange(POINTS * model.n) ** 2).reshape(POINTS, -1)
    points = np.clip(model.start + spread * (sizes + np.abs(model.start)), model.lower, model.upper)
    jacobian = casadi.jacobian(functions, v[columns.tolist()])
    rows, within = (np.array(own, np.int64) for own in jacobian.sparsity().get_triplet())
    entries = Batched(casadi.Function("slopes", [v, xi], [jacobian]))(points, _some_scenarios(model))[0]
    steepest = np.zeros((functions.numel(), POINTS))
    with np.errstate(invalid="ignore"):
        np.maximum.at(steepest, rows, (np.abs(entries) * sizes[columns[within]]).T)
    known = np.isfinite(steepest) & (steepest > 0)
    steepest = np.where(known, steepest, np.nan)
    steepest[~known.any(axis=1)] = 1.0
    slope = np.nanmedian(steepest, axis=1)
    return power_of_two(slope / np.clip(slope, *slopes))


def _some_scenarios(model: BilevelModel) -> Floats:
    xi = model.data[0]
    return xi[np.arange(POINTS) * len(xi) // POINTS]
