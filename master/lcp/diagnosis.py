"""Finds out why a stochastic LCP was not solved, and says so."""

import numpy as np
from scipy import sparse

from scenarist.master.lcp.method import LcpPoint
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import listed
from scenarist.problems.core.program import Program
from scenarist.problems.lcp.model import LcpModel, LcpUnits
from scenarist.workers.core.tolerances import RAY_SHARE
from scenarist.workers.solvers.continuous import solve_continuous


class Diagnosis:
    """Tells an infeasible problem from a run that has merely stalled, and names the scenario at fault."""

    def __init__(self, model: LcpModel, units: LcpUnits, z_names: tuple[str, ...], deadline: float) -> None:
        self._model = model
        self._units = units
        self._z_names = z_names
        self._deadline = deadline
        self._tested_scenarios: set[int] = set()

    def stop_if_infeasible(self, scenario: int) -> None:
        """Raise `Stop` if no f within its bounds allows z ≥ 0 and w ≥ 0 in a scenario.

        A failure to solve the scenario at one f proves nothing, so this solves a linear program in z and f.
        """
        if scenario in self._tested_scenarios:
            return
        self._tested_scenarios.add(scenario)
        model = self._model
        data = model.scenario_data(scenario)
        solution = solve_continuous(self._feasibility_program(data), self._deadline)
        if solution.outcome != "infeasible":
            return
        message = f"There is no feasible z in {model.scenarios.label(scenario)}"
        message += ", whatever f is." if len(model.lower) else "."
        ray = np.abs(solution.z)  # whose large entries are the rows that prove infeasibility
        rows = np.flatnonzero(ray > RAY_SHARE * ray.max()).tolist()
        if self._z_names and rows:
            q = data[model.data.spans["q"]] * self._units.w
            named = [f"{self._z_names[i]} (q = {q[i]:.6g})" for i in rows]
            message += f" The conflict is in the rows of: {listed(named)}."
        raise Stop("infeasible", message)

    def stalled(self, last: LcpPoint) -> Stop:
        """Return the `Stop` of a run that is stuck at this point, or raise one if it proves infeasible."""
        sums = last.sums
        label = self._model.scenarios.label
        if sums.failed_scenario is not None:
            message = f"No solution of {label(sums.failed_scenario)} was found; its M may not be monotone."
            return Stop("stalled", message)
        self.stop_if_infeasible(sums.worst_scenario)
        place = label(sums.worst_scenario) if sums.residual >= last.residual else "the first stage"
        return Stop(
            "stalled",
            f"The run did not converge; the largest residual is in {place}. The problem may have no "
            "solution, may not be monotone, or may be too degenerate for this method.",
        )

    def _feasibility_program(self, data: Floats) -> Program:
        """Return the linear program in z and f that has one scenario's constraints, and no objective."""
        model = self._model
        matrix = sparse.hstack([model.data.matrix(field, data) for field in "MN"], format="csc")
        q = data[model.data.spans["q"]]
        row_lower, row_upper = -q, np.where(model.free, -q, np.inf)
        lower = np.append(np.where(model.free, -np.inf, 0.0), model.lower)
        upper = np.append(np.full(len(q), np.inf), model.upper)
        return Program.linear(np.zeros(len(lower)), matrix, row_lower, row_upper, lower, upper)
