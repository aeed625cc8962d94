"""Each scenario's z at the point that a run returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from scenarist.master.run.objective_distribution import ObjectiveDistribution, distribution_over
from scenarist.problems.core.arrays import Floats, without_negative_zero
from scenarist.problems.core.errors import InputError
from scenarist.problems.lcp.model import LcpModel, LcpUnits
from scenarist.problems.uncertainty.scenarios import Scenarios

ROWS_AT_ONCE = 256


@dataclass(frozen=True)
class LcpOutcomes:
    """The scenarios' solutions at a first-stage point f of the scaled model.

    A scenario can have many solutions, of which only the run's own balance the first stage. So those are
    stored where memory allows. Otherwise a solution is computed again when it is asked for.
    """

    model: LcpModel
    units: LcpUnits
    f: Floats
    z_names: tuple[str, ...]
    stored_z: Floats | None  # the run's own, scaled, with a row per scenario
    objective: Callable[[Floats, Floats], Floats] | None = None  # of ξ and z, with a column per scenario

    def recourse(self, k: int) -> Floats:
        """Return z in scenario k."""
        self.model.scenarios.check_index(k)
        return np.asarray(self.solutions(k, k + 1)[0])

    def headers(self) -> list[str]:
        """Return the names of the columns of `rows`."""
        return ["scenario", "probability", *self.z_names]

    def rows(self) -> Iterator[list[str | float]]:
        """Yield each scenario's label, probability and z."""
        return self.model.scenarios.export_rows(self.solutions, ROWS_AT_ONCE)

    def distribution(self) -> ObjectiveDistribution | None:
        """Return the distribution of the objective, if there is an objective."""
        if self.objective is None:
            return None
        return distribution_over(self.model.scenarios, self._objectives)

    def solutions(self, start: int, stop: int) -> Floats:
        """Return z in the user's units, with a row for each of the scenarios start … stop − 1."""
        z = self._solve(start, stop) if self.stored_z is None else self.stored_z[start:stop]
        return without_negative_zero(z * self.units.z)

    def _objectives(self, scenarios: Scenarios) -> Floats:
        """Return the objective in each of some scenarios, which are the model's own or a sample of them."""
        assert self.objective is not None
        outcomes = self
        if scenarios is not self.model.scenarios:
            outcomes = replace(self, model=replace(self.model, scenarios=scenarios), stored_z=None)
        count = len(scenarios)
        xi, _ = scenarios.block(0, count)
        return self.objective(xi, outcomes.solutions(0, count).T)

    def _solve(self, start: int, stop: int) -> Floats:
        """Solve some scenarios again, and return their scaled z."""
        from scenarist.workers.lcp.batch_solver import BatchState, LcpBatch, LcpBatchSolver

        model = self.model
        solver = LcpBatchSolver(model.data, model.free)
        state = BatchState.cold(stop - start, len(model.free))
        xi, _ = model.scenarios.block(start, stop)
        failed = solver.solve(LcpBatch(solver.realise(xi), self.f), state).failed
        if failed is not None:
            raise InputError(
                f"no solution of {model.scenarios.label(start + failed)} was found at this point"
            )
        return state.z
