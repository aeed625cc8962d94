"""What a first-stage decision leads to in each scenario. A result computes this only when it is asked."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarist.master.run.objective_distribution import ObjectiveDistribution, distribution_over
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.inputs import random_inputs
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import ScaledTwoStageModel
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.solvers.continuous import solve_continuous
from scenarist.workers.twostage.batch import FAILED, INFEASIBLE, OPTIMAL, UNBOUNDED

_STATUS_NAMES = {OPTIMAL: "optimal", INFEASIBLE: "infeasible", UNBOUNDED: "unbounded", FAILED: "failed"}
FEW_SCENARIOS = 200  # a general solver is done with so many before the kernels would have loaded
Row = list[str | float]


@dataclass(frozen=True)
class RecourseOutcomes:
    """The second-stage solutions at one decision, in the user's terms."""

    problem: TwoStageQP
    scaled: ScaledTwoStageModel
    x: Floats  # in the scaled model, with any auxiliary variables

    def recourse(self, k: int) -> Any:
        """Return the optimal second-stage variables of scenario k, or raise an error if it has none."""
        model = self.scaled.model
        model.scenarios.check_index(k)
        xi, _ = model.scenarios.block(k, k + 1)
        solution = solve_continuous(model.second.program(model.second.realise(xi)[:, 0], self.x))
        if solution.outcome != "optimal":
            raise InputError(f"{model.scenarios.label(k)} has no optimal recourse: it is {solution.outcome}")
        return self.problem.recourse_for_user(self._user_y(solution.x))

    def headers(self) -> list[str]:
        """Return the names of the columns of `rows`."""
        input_names = random_inputs(self.problem).names
        return ["scenario", "probability", "status", "objective", *input_names, *self.problem.y_names]

    def rows(self) -> Iterator[Row]:
        """Yield a row for each scenario. One with no optimal recourse has a blank objective, and no y."""
        from scenarist.workers.twostage.every_scenario import solve_every_scenario

        model = self.scaled.model
        loading = random_inputs(self.problem).loading  # gives the random inputs from (ξ, 1)
        width = loading.shape[1] - 1  # presolving may have added coordinates to ξ
        for start, xi, probabilities, solved in solve_every_scenario(model, self.x):
            inputs = (loading @ np.vstack([xi[:width], np.ones(xi.shape[1])])).T.tolist()
            objectives = self._user_objectives(solved.upper).tolist()
            y = self._user_y(solved.y.T).tolist()
            for s, status in enumerate(solved.status.tolist()):
                head: Row = [model.scenarios.name(start + s), float(probabilities[s]), _STATUS_NAMES[status]]
                if status == OPTIMAL:
                    yield [*head, objectives[s], *inputs[s], *y[s]]
                else:
                    yield [*head, "", *inputs[s]]

    def distribution(self) -> ObjectiveDistribution:
        """Return the distribution of the objective over the scenarios."""
        return distribution_over(self.scaled.model.scenarios, self._objectives_in)

    def _objectives_in(self, scenarios: Scenarios) -> Floats:
        """Return the objective in each of these scenarios, or NaN where there is no optimal recourse."""
        return self._user_objectives(_recourse_costs(replace(self.scaled.model, scenarios=scenarios), self.x))

    def _user_objectives(self, recourse_costs: Floats) -> Floats:
        """Return the objective of both stages, in the user's terms, for these scaled recourse costs."""
        costs = self.scaled.model.first.objective(self.x) + recourse_costs
        return without_negative_zero(costs * self.scaled.signed_unit(self.problem.maximize))

    def _user_y(self, y: Floats) -> Floats:
        """Return the user's second-stage variables from the scaled model's, which run along the last axis."""
        return without_negative_zero((y * self.scaled.y_unit)[..., self.problem.user_y_columns])


def _recourse_costs(model: TwoStageModel, x: Floats) -> Floats:
    """Return each scenario's recourse cost at x, or NaN where there is no optimal recourse."""
    if len(model.scenarios) <= FEW_SCENARIOS:
        xi, _ = model.scenarios.block(0, len(model.scenarios))
        programs = (model.second.program(values, x) for values in model.second.realise(xi).T)
        solutions = map(solve_continuous, programs)
        return np.array([found.value if found.outcome == "optimal" else np.nan for found in solutions])

    from scenarist.workers.twostage.every_scenario import solve_every_scenario

    batches = (batch.solved for batch in solve_every_scenario(model, x))
    return np.concatenate([np.where(solved.status == OPTIMAL, solved.upper, np.nan) for solved in batches])
