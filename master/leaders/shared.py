"""Leaders whose best responses are bilevel programs, with the other leaders held in place."""

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi
import numpy as np

from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.bilevel.search import search
from scenarist.master.bilevel.units import in_fitted_units, typical_sizes
from scenarist.master.leaders.game import Position, Response
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.recipe import NEARBY
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.bilevel.model import BilevelModel, Level
from scenarist.problems.core.arrays import Floats, Ints

STARTS, INNER_ACCURACY, MAX_ITERATIONS = 8, 1e-2, 300


def inner_run(progress: Progress, tol: float | None = None) -> Progress:
    """It has the time that is left, and a history of its own."""
    options = progress.options
    own = replace(options, method="auto", tol=tol, max_iterations=None, samples=None, sampling="auto")
    return Progress(own, 1.0, progress.started)


class SharedFollowers:
    """Positions are in the user's units, and the solvers' points in fitted ones."""

    def __init__(self, given: Sequence[BilevelModel], columns: list[Ints], names: list[str]) -> None:
        typical = typical_sizes(given)
        models, units = zip(*(in_fitted_units(model, typical) for model in given), strict=True)
        self.columns, self.names, self._model = columns, names, models[0]
        self.x_units, self._y_units = np.split(units[0].variables, [models[0].nx])
        self.cost_units = np.array([own.objective for own in units])
        self._solvers = [BilevelSolver(model, 1.0, Options()) for model in models]
        indifferent = Level.of(
            models[0].leader.columns, *models[0].symbols(), casadi.SX(0), *[casadi.SX(0, 1)] * 2
        )
        self._followers = BilevelSolver(replace(models[0], leader=indifferent), 1.0, Options())

    def at(self, x: Floats, near: Position | None, progress: Progress) -> Position:
        model, nx = self._model, self._model.nx
        x = np.clip(x / self.x_units, model.lower[:nx], model.upper[:nx])
        start = np.append(x, model.start[nx:] if near is None else near.y / self._y_units)
        found = _unless_stopped(self._followers.within(x, x, x).solve(start, self._inner(progress)))
        position = self._priced(found.x, progress)
        return position if found.verdict.feasible else position._replace(costs=position.costs + math.inf)

    def response(self, leader: int, to: Position, widely: bool, progress: Progress) -> Response:
        model, own, start = self._model, self.columns[leader], self._scaled(to)
        x = start[: model.nx]
        lower, upper = x.copy(), x.copy()
        lower[own], upper[own] = model.lower[own], model.upper[own]
        solver = self._solvers[leader].within(lower, upper, x)
        found = [_unless_stopped(solver.improved(model.spread(start), self._inner(progress), NEARBY))]
        if widely or found[0].stop.status != "solved":
            found += map(_unless_stopped, self._elsewhere(solver, leader, to, self._inner(progress)))
        if any(one.stop.status == "unbounded" for one in found):
            return Response(None, "can gain without limit")
        if not (found := [one for one in found if one.verdict.feasible]):
            return Response(None, "has no feasible decision that could be found")
        least = min(one.verdict.objective for one in found)
        good = [
            one for one in found if one.verdict.objective <= least + progress.tol * max(1, abs(least)) / 2
        ]
        best = next((one for one in good if one.stop.status == "solved"), good[0])
        doubt = "" if best.stop.status == "solved" else "has a best response that could not be confirmed"
        return Response(self._reached(leader, best.x, to, progress), doubt)

    def _elsewhere(self, solver: BilevelSolver, leader: int, to: Position, inner: Progress) -> list[Outcome]:
        return [search(solver, inner).best]

    def _reached(self, leader: int, flat: Floats, before: Position, progress: Progress) -> Position:
        return self._priced(flat, progress)

    def _priced(self, flat: Floats, progress: Progress) -> Position:
        points, nx = self._model.spread(flat), self._model.nx
        costs = np.array([solver.verifier.cost_if_allowed(points, progress.tol) for solver in self._solvers])
        return Position(
            points[0, :nx] * self.x_units, points[:, nx:] * self._y_units, costs * self.cost_units
        )

    def _scaled(self, position: Position) -> Floats:
        """Return x followed by each scenario's y, in the solvers' units."""
        return np.append(position.x / self.x_units, position.y / self._y_units)

    @staticmethod
    def _inner(progress: Progress) -> Progress:
        inner = inner_run(progress, max(INNER_ACCURACY * progress.tol, 1e-10))
        inner.options = replace(
            inner.options, starts=progress.options.starts or STARTS, max_iterations=MAX_ITERATIONS
        )
        return inner


def _unless_stopped(found: Outcome) -> Outcome:
    if found.stop.status in CUT_SHORT:
        raise Stop(found.stop.status)
    return found
