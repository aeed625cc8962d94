"""Says why a two-stage problem is infeasible: which of the user's constraints conflict, and at which values.

The few scenarios at fault are put in one extensive form. The support of a basic Farkas ray of that is an
irreducible infeasible subsystem (Gleeson and Ryan, 1990).
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import listed
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.inputs import inputs_of
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor
from scenarist.problems.uncertainty.scenarios import Table
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.continuous import least_breach
from scenarist.workers.solvers.general import solve_program

MAX_SECONDS, MIN_SECONDS = 10.0, 0.2  # for the explanation; the second even if the run has no time left
MAX_FILTERED_ROWS = 100  # of an integer conflict, each of which costs a MILP
MAX_SCENARIOS_DESCRIBED = 3


class Infeasible(Stop):
    """Ends a run whose problem has no feasible decision, and holds the scenarios that show it."""

    def __init__(
        self, message: str, outcomes: list[Floats], labels: list[str], x: Floats | None = None
    ) -> None:
        """`outcomes` holds each scenario's ξ. With `x`, they show only that this decision is infeasible, and
        outcomes further out in a tail rule out any other."""
        super().__init__("infeasible", message)
        self.outcomes, self.labels, self.x = outcomes, labels, x


class Side(NamedTuple):
    """The lower or the upper bound of a row or of a variable."""

    of_row: bool
    number: int
    upper: bool


def explanation(problem: TwoStageQP, stop: Infeasible, x_unit: Floats, deadline: float) -> str:
    """Return sentences that name the conflict, or nothing if none is found in time."""
    now = time.monotonic()
    deadline = now + min(max(deadline - now, MIN_SECONDS), MAX_SECONDS)
    model = problem.numerical_model
    outcomes = [xi[: model.scenarios.width] for xi in stop.outcomes]
    xi = np.column_stack(outcomes or [model.scenarios.mean()])
    scaled = scale(replace(model, scenarios=Table(xi, np.full(xi.shape[1], 1 / xi.shape[1]))))
    program = extensive_form(scaled.model) if outcomes else scaled.model.first
    if stop.x is not None:
        lower, upper, first = program.lower.copy(), program.upper.copy(), slice(model.first.n)
        lower[first] = upper[first] = stop.x[first] * x_unit / scaled.x_unit
        program = replace(program, lower=lower, upper=upper)
    sides = _conflict(program, deadline)
    if stop.x is not None:
        sides = [side for side in sides if side.of_row or side.number >= model.first.n]
    return _Wording(problem, stop, outcomes).sentences(sides)


def _conflict(program: Program, deadline: float) -> list[Side]:
    """Return a small set of bounds that cannot hold together, or none if no such set is found."""
    for of_row, lower, upper in (
        (False, program.lower, program.upper),
        (True, program.row_lower, program.row_upper),
    ):
        if (lower > upper).any():
            index = int(np.argmax(lower > upper))
            return [Side(of_row, index, True), Side(of_row, index, False)]
    breach, ray = least_breach(program, deadline)
    if not breach > tolerances.CUT_DEPTH:
        return _integer_conflict(program, deadline) if program.integer.any() else []
    ray = np.where(np.abs(ray) > tolerances.RAY_SHARE * np.abs(ray).max(), ray, 0.0)
    reduced = -ray @ program.matrix
    columns = np.flatnonzero(np.abs(reduced) > tolerances.RAY_SHARE * (np.abs(ray) @ abs(program.matrix)))
    rows = [Side(True, i, bool(ray[i] < 0)) for i in np.flatnonzero(ray).tolist()]
    return rows + [Side(False, j, bool(reduced[j] < 0)) for j in columns.tolist()]


def _integer_conflict(program: Program, deadline: float) -> list[Side]:
    """Drop each row in turn if the rest still have no integer point: a deletion filter (Chinneck, 1997)."""
    if program.m > MAX_FILTERED_ROWS:
        return []
    program = replace(program, cost=np.zeros(program.n), hessian=sparse.csc_array(program.hessian.shape))
    needed = np.ones(program.m, bool)
    for i in range(program.m):
        if time.monotonic() > deadline:
            return []
        needed[i] = False
        row_lower = np.where(needed, program.row_lower, -np.inf)
        row_upper = np.where(needed, program.row_upper, np.inf)
        found = solve_program(replace(program, row_lower=row_lower, row_upper=row_upper), deadline, gap=1.0)
        needed[i] = found.outcome != "infeasible"
    rows = [Side(True, i, upper) for i in np.flatnonzero(needed).tolist() for upper in (False, True)]
    empty = np.flatnonzero(program.integer & (np.ceil(program.lower) > program.upper))[:1].tolist()
    return rows + [Side(False, j, upper) for j in empty for upper in (False, True)]


@dataclass
class _Wording:
    """Turns bounds of the extensive form into the user's terms."""

    problem: TwoStageQP
    stop: Infeasible
    outcomes: list[Floats]

    def sentences(self, sides: list[Side]) -> str:
        first, second = self.problem.numerical_model.first, self.problem.numerical_model.second
        early, late = [], dict[int, list[Side]]()
        for side in sides:
            before, size = (first.m, second.m) if side.of_row else (first.n, second.n)
            if side.number < before:
                early.append(self._first_stage_name(side))
            else:
                scenario, index = divmod(side.number - before, size)
                late.setdefault(scenario, []).append(side._replace(number=index))
        parts = [_distinct(early)]
        for scenario in sorted(late)[:MAX_SCENARIOS_DESCRIBED]:
            parts.append(self._scenario_part(scenario, late[scenario]))
        if len(late) > MAX_SCENARIOS_DESCRIBED:
            parts.append(f"and constraints of {len(late) - MAX_SCENARIOS_DESCRIBED} more scenarios")
        if not any(parts):
            return ""
        advice = self._advice([side for own in late.values() for side in own])
        return f" The conflict is in: {'; '.join(part for part in parts if part)}.{advice}"

    def _first_stage_name(self, side: Side) -> str:
        names, first = self.problem.model_names, self.problem.numerical_model.first
        if side.of_row:
            return self.problem.describe_row(names.first_rows[side.number])
        value = (first.upper if side.upper else first.lower)[side.number]
        return self._bound_name(
            names.x[side.number], side.upper, value, side.number in self.problem.user_x_columns
        )

    def _bound_name(self, variable: str, upper: bool, value: float, shown: bool) -> str:
        if row := self.problem.describe_row(self.problem.model_names.bound_rows.get((variable, upper), "")):
            return row
        return f"{variable} {'≤' if upper else '≥'} {value + 0.0:.6g}" if shown else ""

    def _scenario_part(self, scenario: int, sides: list[Side]) -> str:
        names, second, xi = (
            self.problem.model_names,
            self.problem.numerical_model.second,
            self.outcomes[scenario],
        )
        data, described = second.data(second.realise(xi[:, None])[:, 0]), []
        for side in sides:
            if side.of_row:
                described.append(self.problem.describe_row(names.second_rows[side.number]))
            else:
                value = data[second.spans[_field(side)]][side.number]
                shown = side.number in self.problem.user_y_columns
                described.append(self._bound_name(names.y[side.number], side.upper, value, shown))
        inputs = inputs_of(self.problem)
        values = inputs.loading @ np.append(xi, 1.0)
        where = [f"{inputs.names[i]} = {values[i]:.6g}" for i in self._inputs_on(self._coordinates(sides))]
        if not any(described):
            return ""
        text = _distinct(described)
        if self.stop.labels:
            text += f" in {self.stop.labels[scenario]}"
        return f"{text}, where {listed(where)}" if where else text

    def _coordinates(self, sides: list[Side]) -> Ints:
        """Return the coordinates of ξ on which these second-stage bounds, and their rows, depend."""
        second = self.problem.numerical_model.second
        involved = np.zeros(len(second.base), bool)
        for side in sides:
            involved[second.spans[_field(side)].start + side.number] = True
        rows = [side.number for side in sides if side.of_row]
        for field in ("T", "W"):
            involved[second.spans[field]] = np.isin(second.patterns[field].rows, rows)
        return np.unique(second.loading[np.flatnonzero(involved[second.positions])].nonzero()[1])

    def _inputs_on(self, coordinates: Ints) -> list[int]:
        return list(np.unique(inputs_of(self.problem).loading[:, coordinates].nonzero()[0]))

    def _advice(self, sides: list[Side]) -> str:
        """Return the remedy, if the conflict involves a distribution whose outcomes have no limit."""
        coordinates, start = self._coordinates(sides), 0
        for factor in self.problem.numerical_model.scenarios.factors:
            own = coordinates[(start <= coordinates) & (coordinates < start + factor.width)]
            start += factor.width
            if len(own) and _has_tails(factor):
                names = listed([inputs_of(self.problem).names[i] for i in self._inputs_on(own)])
                return (
                    f" Every outcome of {names} must be feasible, however unlikely. Truncate its "
                    "distribution, for example with scipy.stats.truncnorm, or let the constraint be missed "
                    "at a cost."
                )
        return ""


def _has_tails(factor: Factor) -> bool:
    if isinstance(factor, FiniteFactor):
        return False
    points, rays = factor.support
    return bool(rays.size) or not points.size  # a sampler's support is unknown


def _field(side: Side) -> str:
    return f"{'h' if side.of_row else 'y'}_{'upper' if side.upper else 'lower'}"


def _distinct(names: list[str]) -> str:
    return listed([name for name in dict.fromkeys(names) if name])
