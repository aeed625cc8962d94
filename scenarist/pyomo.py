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

# Limits that the codes of a .sol file tell apart, but Pyomo's reader does not.
_TERMINATION_OF_CODE = {
    ampl.CODES["time_limit"]: TerminationCondition.maxTimeLimit,
    ampl.CODES["interrupted"]: TerminationCondition.interrupted,
}


class Scenarist(SolverBase):  # type: ignore[misc]
    """Solves a Pyomo model as a nonlinear program. Its `solver_options` are the AMPL keywords."""

    def available(self) -> Any:
        """Return that the solver is installed, and needs no licence."""
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        """Return Scenarist's major, minor and patch numbers."""
        return tuple(map(int, re.findall(r"\d+", version("scenarist"))[:3]))

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve a model and return Pyomo's `Results`. The settings are those of Pyomo's `SolverConfig`."""
        config = self.config(value=settings, preserve_implicit=True)
        started = time.monotonic()
        results = Results()
        results.timing_info.start_timestamp = datetime.now(UTC)
        results.solver_name = self.name
        results.solver_version = self.version()
        results.solver_config = config
        StaleFlagManager.mark_all_as_stale()
        with tempfile.TemporaryDirectory(prefix="scenarist-pyomo") as folder:
            try:
                _solve_in(Path(folder), model, config, results)
            except InfeasibleConstraintException:  # Pyomo found that as it wrote the model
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
    keywords = _ampl_keywords(config)
    nl_info = _write_model(folder, model)
    results.solver_log = ampl.solve_stub(folder / "model.nl", keywords)
    for stream in config.tee:
        print(results.solver_log, file=stream)
    _read_solution(folder / "model.sol", model, nl_info, results)


def _write_model(folder: Path, model: Any) -> Any:
    """Write model.nl and its files of names, and return Pyomo's record of what they hold."""
    with (
        (folder / "model.nl").open("w", encoding="utf-8", newline="\n") as nl,
        (folder / "model.row").open("w", encoding="utf-8") as rows,
        (folder / "model.col").open("w", encoding="utf-8") as columns,
    ):
        # Pyomo's presolve would leave the duals of eliminated rows unknown.
        return NLWriter().write(model, nl, rows, columns, symbolic_solver_labels=True, linear_presolve=False)


def _read_solution(path: Path, model: Any, nl_info: Any, results: Any) -> None:
    """Put the status, the solution and the objective of a .sol file into `results`."""
    with path.open(encoding="utf-8") as file:
        solution = asl_sol_reader.parse_asl_sol_file(file)
    solution.objno = max(solution.objno, 0)  # it is −1 if the keyword `objno` chose no objective
    asl_sol_reader.asl_solve_code_to_solution_status(solution, results)
    if solution.solve_code in _TERMINATION_OF_CODE:
        results.termination_condition = _TERMINATION_OF_CODE[solution.solve_code]
    results.solution_loader = IpoptSolutionLoader(solution, nl_info, model)
    if results.solution_status == SolutionStatus.optimal and nl_info.objectives:
        levels = {id(variable): level for variable, level in results.solution_loader.get_vars().items()}
        objective = nl_info.objectives[solution.objno]
        results.incumbent_objective = value(replace_expressions(objective.expr, levels))


def _ampl_keywords(config: Any) -> dict[str, Any]:
    """Return the AMPL keywords that Pyomo's settings amount to, or raise an error if one is unknown."""
    keywords = {name.lower(): setting for name, setting in config.solver_options.value().items()}
    for name in keywords:
        if name not in ampl.KEYWORDS:
            raise InputError(f"solver_options: {name} is not an option; they are {', '.join(ampl.KEYWORDS)}")
    keywords.pop("version", None)
    if config.time_limit is not None:
        keywords["time_limit"] = config.time_limit
    return keywords


SolverFactory.register("scenarist", doc="The Scenarist solver for nonlinear programs and MPCCs")(Scenarist)
