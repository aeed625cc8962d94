"""What a decision leads to in each scenario, computed on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarist.master.run.objective_distribution import ObjectiveDistribution, distribution_over
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.twostage.inputs import inputs_of
from scenarist.problems.twostage.model import Model
from scenarist.problems.twostage.problem import TwoStageQP
from scenarist.problems.twostage.scaling import Scaled
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.solvers.continuous import solve_continuous

_STATUS = ("optimal", "infeasible", "unbounded", "failed")  # by the workers' codes
FEW = 200  # scenarios that a general solver ends before the kernels have loaded
Row = list[str | float]


@dataclass(frozen=True)
class RecourseOutcomes:
    problem: TwoStageQP
    scaled: Scaled
    x: Floats  # in the scaled model, with any auxiliary variables

    def recourse(self, k: int) -> Any:
        model = self.scaled.model
        model.scenarios.check_index(k)
        values = model.second.realise(model.scenarios.block(k, k + 1)[0])
        found = solve_continuous(model.second.program(values[:, 0], self.x))
        if found.outcome != "optimal":
            raise InputError(f"{model.scenarios.label(k)} has no optimal recourse: it is {found.outcome}")
        return self.problem.recourse_for_user(
            (found.x * self.scaled.y_unit)[self.problem.user_y_columns] + 0.0
        )

    def headers(self) -> list[str]:
        return [
            "scenario",
            "probability",
            "status",
            "objective",
            *inputs_of(self.problem).names,
            *self.problem.y_names,
        ]

    def rows(self) -> Iterator[Row]:
        from scenarist.workers.twostage.listing import list_solutions

        model, problem, inputs = self.scaled.model, self.problem, inputs_of(self.problem)
        own, unit = model.first.objective(self.x), self.scaled.signed_unit(problem.maximize)
        for start, xi, probabilities, solved in list_solutions(model, self.x):
            given = (
                inputs.loading @ np.vstack([xi[: inputs.loading.shape[1] - 1], np.ones(xi.shape[1])])
            ).T.tolist()
            objectives = ((own + solved.upper) * unit + 0.0).tolist()
            chosen = ((solved.y.T * self.scaled.y_unit)[:, problem.user_y_columns] + 0.0).tolist()
            for s, code in enumerate(solved.status.tolist()):
                head: Row = [model.scenarios.name(start + s), float(probabilities[s]), _STATUS[code]]
                yield [*head, "", *given[s]] if code else [*head, objectives[s], *given[s], *chosen[s]]

    def distribution(self) -> ObjectiveDistribution:
        return distribution_over(self.scaled.model.scenarios, self._objectives)

    def _objectives(self, scenarios: Scenarios) -> Floats:
        model = replace(self.scaled.model, scenarios=scenarios)
        costs = model.first.objective(self.x) + _recourse_costs(model, self.x)
        return costs * self.scaled.signed_unit(self.problem.maximize) + 0.0


def _recourse_costs(model: Model, x: Floats) -> Floats:
    """NaN where there is no optimal recourse."""
    if len(model.scenarios) <= FEW:
        values = model.second.realise(model.scenarios.block(0, len(model.scenarios))[0])
        found = (solve_continuous(model.second.program(own, x)) for own in values.T)
        return np.array([own.value if own.outcome == "optimal" else np.nan for own in found])
    from scenarist.workers.twostage.listing import list_solutions

    return np.concatenate([np.where(own.status, np.nan, own.upper) for *_, own in list_solutions(model, x)])
