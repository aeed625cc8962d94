"""Says why a two-stage problem is infeasible: which of the user's constraints conflict, and at which values.

The few scenarios at fault are put in one extensive form, and a conflict in that is given the user's names.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.conflict import BoundInConflict, find_conflict
from scenarist.problems.core.arrays import Floats, Ints, without_negative_zero
from scenarist.problems.core.errors import listed
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.inputs import random_inputs
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import scale
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor
from scenarist.problems.uncertainty.scenarios import ListedScenarios

MIN_SECONDS = 0.2  # for the explanation, even if the run has no time left
MAX_SECONDS = 10.0
MAX_SCENARIOS_DESCRIBED = 3


class Infeasible(Stop):
    """Ends a run whose problem has no feasible decision, and holds the scenarios that show it."""

    def __init__(
        self,
        message: str,
        outcomes: Sequence[Floats] = (),
        labels: Sequence[str] = (),
        x: Floats | None = None,
    ) -> None:
        """`outcomes` holds each scenario's ξ, and `labels` their names if they have any.

        With `x`, they show only that this decision is infeasible. Outcomes further out in a tail of the
        distribution rule out any other.
        """
        super().__init__("infeasible", message)
        self.outcomes = outcomes
        self.labels = labels
        self.x = x


def explanation(problem: TwoStageQP, stop: Infeasible, x_unit: Floats, deadline: float) -> str:
    """Return sentences that name the conflict, or nothing if none is found in time.

    `x_unit` takes the `x` of the stop to the user's units.
    """
    now = time.monotonic()
    deadline = now + min(max(deadline - now, MIN_SECONDS), MAX_SECONDS)
    model = problem.numerical_model
    n = model.first.n
    outcomes = [xi[: model.scenarios.width] for xi in stop.outcomes]  # presolving may have added coordinates
    xi = np.column_stack(outcomes or [model.scenarios.mean()])
    scaled = scale(replace(model, scenarios=ListedScenarios(xi, np.full(xi.shape[1], 1 / xi.shape[1]))))
    program = extensive_form(scaled.model) if outcomes else scaled.model.first
    if stop.x is not None:
        lower, upper = program.lower.copy(), program.upper.copy()
        lower[:n] = upper[:n] = stop.x[:n] * x_unit / scaled.x_unit
        program = replace(program, lower=lower, upper=upper)
    conflict = find_conflict(program, deadline)
    if stop.x is not None:  # the bounds that fix x are not the user's
        conflict = [bound for bound in conflict if bound.of_row or bound.number >= n]
    return _ConflictWriter(problem, outcomes, stop.labels).sentences(conflict)


class _ConflictWriter:
    """Describes bounds of the extensive form over some outcomes, in the user's terms."""

    def __init__(self, problem: TwoStageQP, outcomes: list[Floats], labels: Sequence[str]) -> None:
        self._problem = problem
        self._names = problem.model_names
        self._first = problem.numerical_model.first
        self._second = problem.numerical_model.second
        self._outcomes = outcomes
        self._labels = labels

    def sentences(self, conflict: list[BoundInConflict]) -> str:
        """Return the text that follows the message of the stop, or nothing if no bound has a user's name."""
        first_stage, by_scenario = self._by_stage(conflict)
        parts = [_listed_once([self._first_stage_name(bound) for bound in first_stage])]
        for scenario in sorted(by_scenario)[:MAX_SCENARIOS_DESCRIBED]:
            parts.append(self._scenario_part(scenario, by_scenario[scenario]))
        if len(by_scenario) > MAX_SCENARIOS_DESCRIBED:
            parts.append(f"and constraints of {len(by_scenario) - MAX_SCENARIOS_DESCRIBED} more scenarios")
        if not any(parts):
            return ""
        advice = self._advice([bound for bounds in by_scenario.values() for bound in bounds])
        return f" The conflict is in: {'; '.join(part for part in parts if part)}.{advice}"

    def _by_stage(
        self, conflict: list[BoundInConflict]
    ) -> tuple[list[BoundInConflict], dict[int, list[BoundInConflict]]]:
        """Return the first stage's bounds, and each scenario's, renumbered within the second stage."""
        first_stage = []
        by_scenario: dict[int, list[BoundInConflict]] = {}
        for bound in conflict:
            first_size = self._first.m if bound.of_row else self._first.n
            second_size = self._second.m if bound.of_row else self._second.n
            if bound.number < first_size:
                first_stage.append(bound)
            else:
                scenario, number = divmod(bound.number - first_size, second_size)
                by_scenario.setdefault(scenario, []).append(bound._replace(number=number))
        return first_stage, by_scenario

    def _first_stage_name(self, bound: BoundInConflict) -> str:
        if bound.of_row:
            return self._problem.describe_row(self._names.first_rows[bound.number])
        values = self._first.upper if bound.is_upper else self._first.lower
        is_users = bound.number in self._problem.user_x_columns
        return self._bound_name(self._names.x[bound.number], bound.is_upper, values[bound.number], is_users)

    def _second_stage_name(self, bound: BoundInConflict, data: Floats) -> str:
        if bound.of_row:
            return self._problem.describe_row(self._names.second_rows[bound.number])
        values = data[self._second.spans[_field_of(bound)]]
        is_users = bound.number in self._problem.user_y_columns
        return self._bound_name(self._names.y[bound.number], bound.is_upper, values[bound.number], is_users)

    def _bound_name(self, variable: str, is_upper: bool, value: float, is_users: bool) -> str:
        """Return the user's constraint that became a variable's bound, or else the bound as an inequality.

        Returns nothing for the plain bound of an auxiliary variable.
        """
        constraint = self._problem.describe_row(self._names.bound_rows.get((variable, is_upper), ""))
        if constraint or not is_users:
            return constraint
        relation = "≤" if is_upper else "≥"
        return f"{variable} {relation} {without_negative_zero(value):.6g}"

    def _scenario_part(self, scenario: int, bounds: list[BoundInConflict]) -> str:
        """Return the names of one scenario's bounds, with the values of the random inputs involved."""
        xi = self._outcomes[scenario]
        data = self._second.flat_vector(self._second.realise(xi[:, None])[:, 0])
        names = [self._second_stage_name(bound, data) for bound in bounds]
        if not any(names):
            return ""
        text = _listed_once(names)
        if self._labels:
            text += f" in {self._labels[scenario]}"
        inputs = random_inputs(self._problem)
        values = inputs.loading @ np.append(xi, 1.0)
        involved = self._inputs_of(self._coordinates_of(bounds))
        equations = [f"{inputs.names[i]} = {values[i]:.6g}" for i in involved]
        return f"{text}, where {listed(equations)}" if equations else text

    def _coordinates_of(self, bounds: list[BoundInConflict]) -> Ints:
        """Return the coordinates of ξ on which these second-stage bounds, and their rows, depend."""
        second = self._second
        involved = np.zeros(len(second.base), bool)
        for bound in bounds:
            involved[second.spans[_field_of(bound)].start + bound.number] = True
        rows = [bound.number for bound in bounds if bound.of_row]
        for field in ("T", "W"):
            involved[second.spans[field]] = np.isin(second.patterns[field].rows, rows)
        _, coordinates = second.loading[np.flatnonzero(involved[second.positions])].nonzero()
        return np.unique(coordinates)

    def _inputs_of(self, coordinates: Ints) -> list[int]:
        """Return the user's random inputs that depend on these coordinates of ξ."""
        inputs, _ = random_inputs(self._problem).loading[:, coordinates].nonzero()
        return list(np.unique(inputs))

    def _advice(self, bounds: list[BoundInConflict]) -> str:
        """Return the remedy, if the conflict involves a distribution whose support is unbounded."""
        coordinates = self._coordinates_of(bounds)
        start = 0
        for factor in self._problem.numerical_model.scenarios.factors:
            of_factor = coordinates[(start <= coordinates) & (coordinates < start + factor.width)]
            start += factor.width
            if len(of_factor) and _may_be_unbounded(factor):
                names = listed([random_inputs(self._problem).names[i] for i in self._inputs_of(of_factor)])
                return (
                    f" Every outcome of {names} must be feasible, however unlikely. Truncate its "
                    "distribution, for example with scipy.stats.truncnorm, or let the constraint be "
                    "violated at a cost."
                )
        return ""


def _may_be_unbounded(factor: Factor) -> bool:
    """Return whether a factor's support is unbounded, or is unknown, as a sampler's is."""
    if isinstance(factor, FiniteFactor):
        return False
    points, rays = factor.support
    return bool(rays.size) or not points.size


def _field_of(bound: BoundInConflict) -> str:
    """Return the field of the second stage that holds a bound."""
    if bound.of_row:
        return "h_upper" if bound.is_upper else "h_lower"
    return "y_upper" if bound.is_upper else "y_lower"


def _listed_once(names: list[str]) -> str:
    """Return a list in words of the distinct names that are not empty."""
    return listed([name for name in dict.fromkeys(names) if name])
