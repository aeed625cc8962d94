"""Other decomposition codes as peers, for linear problems. Building their scenario models is not timed."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.measure import Solve
from benchmarks.peers import TOLERANCE
from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import TwoStageModel

Bound = float | None  # None if it is infinite


class _Scenario(NamedTuple):
    """One scenario's second stage."""

    program: Program  # at x = 0
    matrix: Sparse  # [T W], for the variables (x, y)
    probability: float


def warm_highs(model: TwoStageModel) -> Solve:
    """Prepare Scenarist's master, with every round solving every scenario by HiGHS from its last basis.

    This changes Scenarist's constants, so it needs a process of its own.
    """
    from scenarist.master.run.options import Options
    from scenarist.master.twostage.lshaped import solve as lshaped_solve
    from scenarist.master.twostage.solve import solve_inner
    from scenarist.problems.twostage.problem import TwoStageNames, TwoStageQP
    from scenarist.workers.twostage import engines
    from scenarist.workers.twostage.subproblems import compile_kernels

    engines.LARGEST_KERNEL_LP = engines.MAX_INTERIOR_LP_WORK = -1  # every LP goes to HiGHS
    lshaped_solve.MIN_COST_FOR_SAMPLE = math.inf  # no start from a smaller sample
    compile_kernels(model.second)
    no_names = TwoStageNames(problem="", x=(), y=(), first_rows=(), second_rows=())
    problem = TwoStageQP.from_model(model, no_names, maximize=False, hessians=("Q", "D"))
    return lambda: solve_inner(problem, Options(method="lshaped", workers=0, inexact=False)).upper_bound


def scip_benders(model: TwoStageModel) -> Solve:
    """Prepare SCIP's default Benders decomposition."""
    from pyscipopt import ExprCons, quicksum
    from pyscipopt import Model as Scip

    def add_variables(scip: Any, prefix: str, program: Program, weight: float) -> list[Any]:
        return [
            scip.addVar(f"{prefix}{j}", lb=lower, ub=upper, obj=weight * program.cost[j])
            for j, (lower, upper) in enumerate(_bound_pairs(program.lower, program.upper))
        ]

    def add_rows(scip: Any, program: Program, matrix: Sparse, variables: list[Any]) -> None:
        for lower, terms, upper in _linear_rows(program, matrix, variables):
            scip.addCons(ExprCons(quicksum(terms), lower, upper))

    master = Scip()
    add_rows(master, model.first, model.first.matrix, add_variables(master, "x", model.first, weight=1.0))
    subproblems = {}
    for k in range(len(model.scenarios)):
        scenario = _scenario(model, k)
        subproblem = Scip()
        x = add_variables(subproblem, "x", model.first, weight=0.0)  # SCIP links variables of the same name
        y = add_variables(subproblem, "y", scenario.program, weight=scenario.probability)
        add_rows(subproblem, scenario.program, scenario.matrix, x + y)
        subproblem.hideOutput()
        subproblems[k] = subproblem
    master.hideOutput()
    master.setParams({"limits/gap": TOLERANCE, "presolving/maxrounds": 0, "misc/allowstrongdualreds": False})

    def solve() -> float:
        master.initBendersDefault(subproblems)
        master.optimize()
        return float(master.getObjVal())

    return solve


def mpi_sppy(model: TwoStageModel) -> Solve:
    """Prepare mpi-sppy's L-shaped method, with HiGHS for the master and the subproblems."""
    import pyomo.environ as pyo
    from mpisppy.opt.lshaped import LShapedMethod
    from pyomo.contrib.benders import benders_cuts

    benders_cuts.solver_dual_sign_convention.setdefault("highs", -1)
    options = {
        "root_solver": "highs",
        "sp_solver": "highs",
        "root_solver_options": {},
        "sp_solver_options": {},
        "max_iter": 10**6,
        "tol": TOLERANCE,
        "verbose": False,
    }
    numbers = {f"scenario{k}": k for k in range(len(model.scenarios))}
    method = LShapedMethod(options, list(numbers), lambda name: _pyomo_scenario(model, numbers[name]))

    def solve() -> float:
        method.lshaped_algorithm()
        return float(pyo.value(method.root.obj))

    return solve


def _pyomo_scenario(model: TwoStageModel, k: int) -> Any:
    """Return both stages of scenario k as a Pyomo model, marked up for mpi-sppy."""
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import attach_root_node

    first = model.first
    second, second_matrix, probability = _scenario(model, k)
    block = pyo.ConcreteModel()
    block.x = pyo.Var(range(first.n), bounds=dict(enumerate(_bound_pairs(first.lower, first.upper))))
    block.y = pyo.Var(range(second.n), bounds=dict(enumerate(_bound_pairs(second.lower, second.upper))))
    x, y = list(block.x.values()), list(block.y.values())
    block.rows = pyo.ConstraintList()
    rows = [*_linear_rows(first, first.matrix, x), *_linear_rows(second, second_matrix, x + y)]
    for lower, terms, upper in rows:
        if lower == upper:
            block.rows.add(sum(terms) == lower)
        else:
            block.rows.add((lower, sum(terms), upper))
    block.first_cost = pyo.Expression(expr=_linear_cost(first, x))
    block.cost = pyo.Objective(expr=block.first_cost + _linear_cost(second, y))
    attach_root_node(block, block.first_cost, [block.x])
    block._mpisppy_probability = float(probability)  # mpi-sppy reads it under this name  # noqa: SLF001 - mpi-sppy's convention
    return block


def _scenario(model: TwoStageModel, k: int) -> _Scenario:
    xi, probabilities = model.scenarios.block(k, k + 1)
    values = model.second.realise(xi)[:, 0]
    program = model.second.program(values, np.zeros(model.first.n))
    T = model.second.matrix("T", model.second.flat_vector(values))
    return _Scenario(program, sparse.hstack([T, program.matrix]), probabilities[0])


def _linear_cost(program: Program, variables: list[Any]) -> Any:
    return sum(cost * variable for cost, variable in zip(program.cost.tolist(), variables, strict=True))


def _linear_rows(
    program: Program, matrix: Sparse, variables: list[Any]
) -> Iterator[tuple[Bound, list, Bound]]:
    """Yield the lower bound, the terms and the upper bound of each row of `matrix` that is not empty."""
    matrix = sparse.csr_array(matrix)
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    for i, (lower, upper) in enumerate(_bound_pairs(program.row_lower, program.row_upper)):
        entries = range(matrix.indptr[i], matrix.indptr[i + 1])
        terms = [values[entry] * variables[columns[entry]] for entry in entries]
        if terms:
            yield lower, terms, upper


def _bound_pairs(lower: Floats, upper: Floats) -> list[tuple[Bound, Bound]]:
    return list(zip(map(_finite_or_none, lower), map(_finite_or_none, upper), strict=True))


def _finite_or_none(bound: float) -> Bound:
    return float(bound) if np.isfinite(bound) else None
