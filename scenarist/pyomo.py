"""Importing this module registers the solver "scenarist" with Pyomo's newer interface, pyomo.contrib.solver.

That interface has no class for an arbitrary AMPL solver, so this is one. It solves in the caller's process.
"""

import re
import tempfile
import time
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pyomo.common.errors import InfeasibleConstraintException
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError
from pyomo.contrib.solver.solvers import asl_sol_reader
from pyomo.contrib.solver.solvers.ipopt import IpoptSolutionLoader
from pyomo.core.expr.numvalue import value
from pyomo.core.expr.visitor import replace_expressions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

from scenarist.cli import ampl
from scenarist.problems.core.errors import InputError

_LIMITS = {
    ampl.CODES["time_limit"]: TerminationCondition.maxTimeLimit,
    ampl.CODES["interrupted"]: TerminationCondition.interrupted,
}


class Scenarist(SolverBase):  # type: ignore[misc]
    """Solves a Pyomo model as a nonlinear program. Its `solver_options` are the AMPL keywords."""

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", version("scenarist"))[:3]))

    def solve(self, model: Any, **settings: Any) -> Any:
        config, results = self.config(value=settings, preserve_implicit=True), Results()
        results.timing_info.start_timestamp, started = datetime.now(UTC), time.monotonic()
        results.solver_name, results.solver_version, results.solver_config = self.name, self.version(), config
        StaleFlagManager.mark_all_as_stale()
        with tempfile.TemporaryDirectory(prefix="scenarist-pyomo") as folder:
            try:
                _solve_in(Path(folder), model, config, results)
            except InfeasibleConstraintException:
                results.termination_condition = TerminationCondition.provenInfeasible
                results.solution_status = SolutionStatus.noSolution
        results.timing_info.wall_time = time.monotonic() - started
        if config.raise_exception_on_nonoptimal_result and results.solution_status != SolutionStatus.optimal:
            raise NoOptimalSolutionError()
        if config.load_solutions:
            if results.solution_status == SolutionStatus.noSolution:
                raise NoSolutionError()
            results.solution_loader.load_solution()
        return results


def _solve_in(folder: Path, model: Any, config: Any, results: Any) -> None:
    """Write the model to this folder, solve it, and fill in `results`."""
    keywords = _keywords(config)
    with (
        (folder / "model.nl").open("w", encoding="utf-8", newline="\n") as nl,
        (folder / "model.row").open("w", encoding="utf-8") as rows,
        (folder / "model.col").open("w", encoding="utf-8") as columns,
    ):
        # Pyomo's presolve would leave the duals of eliminated rows unknown.
        written = NLWriter().write(
            model, nl, rows, columns, symbolic_solver_labels=True, linear_presolve=False
        )
    results.solver_log = ampl.solve_stub(folder / "model.nl", keywords)
    for stream in config.tee:
        print(results.solver_log, file=stream)
    with (folder / "model.sol").open(encoding="utf-8") as file:
        solution = asl_sol_reader.parse_asl_sol_file(file)
    solution.objno = max(solution.objno, 0)
    asl_sol_reader.asl_solve_code_to_solution_status(solution, results)
    results.termination_condition = _LIMITS.get(solution.solve_code, results.termination_condition)
    results.solution_loader = IpoptSolutionLoader(solution, written, model)
    if results.solution_status == SolutionStatus.optimal and written.objectives:
        values = {id(variable): level for variable, level in results.solution_loader.get_vars().items()}
        results.incumbent_objective = value(
            replace_expressions(written.objectives[solution.objno].expr, values)
        )


def _keywords(config: Any) -> dict[str, Any]:
    keywords = {name.lower(): given for name, given in config.solver_options.value().items()}
    for name in keywords:
        if name not in ampl.KEYWORDS:
            raise InputError(f"solver_options: {name} is not an option; they are {', '.join(ampl.KEYWORDS)}")
    keywords.pop("version", None)
    if config.time_limit is not None:
        keywords["time_limit"] = config.time_limit
    return keywords


SolverFactory.register("scenarist", doc="The Scenarist solver for nonlinear programs and MPCCs")(Scenarist)
