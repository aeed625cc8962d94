"""Other decomposition codes, for linear problems. Building their scenario models is not timed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.peers import TOLERANCE, Solve
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import Model


def warm_highs(model: Model) -> Solve:
    """Scenarist's own master, with every round solving every scenario by HiGHS from its last basis."""
    from scenarist.master.run.options import Options
    from scenarist.master.twostage.lshaped import solve as start
    from scenarist.master.twostage.solve import solve_inner
    from scenarist.problems.twostage.problem import Names, TwoStageQP
    from scenarist.workers.twostage import engines
    from scenarist.workers.twostage.subproblems import compile_kernels

    engines.LARGEST_KERNEL_LP, start.SAMPLE_WORTHWHILE = -1, math.inf
    compile_kernels(model.second)
    problem = TwoStageQP.from_model(model, Names("", (), (), (), ()), False, ("Q", "D"))
    return lambda: solve_inner(problem, Options(method="lshaped", workers=0, inexact=False)).upper_bound


def _scenario(model: Model, k: int) -> tuple[Program, Any, float]:
    """The scenario's program at x = 0, its matrix [T W], and its probability."""
    xi, probability = model.scenarios.block(k, k + 1)
    values = model.second.realise(xi)[:, 0]
    program = model.second.program(values, np.zeros(model.first.n))
    return (
        program,
        sparse.hstack([model.second.matrix("T", model.second.data(values)), program.matrix]),
        probability[0],
    )


def _rows(program: Program, matrix: Any, variables: list[Any]) -> Iterator[tuple[Any, list[Any], Any]]:
    matrix = sparse.csr_array(matrix)
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    for i, (lower, upper) in enumerate(_bounds(program.row_lower, program.row_upper)):
        if terms := [
            values[e] * variables[columns[e]] for e in range(matrix.indptr[i], matrix.indptr[i + 1])
        ]:
            yield lower, terms, upper


def _bounds(lower: Any, upper: Any) -> list[tuple[float | None, ...]]:
    return [
        tuple(float(side) if np.isfinite(side) else None for side in pair)
        for pair in zip(lower, upper, strict=True)
    ]


def scip_benders(model: Model) -> Solve:
    from pyscipopt import ExprCons, quicksum
    from pyscipopt import Model as Scip

    def add_variables(scip: Any, letter: str, program: Program, weight: float) -> list[Any]:
        bounds = enumerate(_bounds(program.lower, program.upper))
        return [
            scip.addVar(f"{letter}{j}", lb=low, ub=high, obj=weight * program.cost[j])
            for j, (low, high) in bounds
        ]

    def add_rows(scip: Any, program: Program, matrix: Any, variables: list[Any]) -> None:
        for lower, terms, upper in _rows(program, matrix, variables):
            scip.addCons(ExprCons(quicksum(terms), lower, upper))

    master, subproblems = Scip(), {}
    add_rows(master, model.first, model.first.matrix, add_variables(master, "x", model.first, 1.0))
    for k in range(len(model.scenarios)):
        program, matrix, probability = _scenario(model, k)
        subproblems[k] = scip = Scip()  # SCIP links variables of the same name
        add_rows(
            scip,
            program,
            matrix,
            add_variables(scip, "x", model.first, 0.0) + add_variables(scip, "y", program, probability),
        )
        scip.hideOutput()
    master.hideOutput()
    master.setParams({"limits/gap": TOLERANCE, "presolving/maxrounds": 0, "misc/allowstrongdualreds": False})

    def solve() -> float:
        master.initBendersDefault(subproblems)
        master.optimize()
        return float(master.getObjVal())

    return solve


def mpi_sppy(model: Model) -> Solve:
    """Its L-shaped method, with HiGHS for the master and the subproblems."""
    import pyomo.environ as pyo
    from mpisppy.opt.lshaped import LShapedMethod
    from mpisppy.utils.sputils import attach_root_node
    from pyomo.contrib.benders import benders_cuts

    def create(name: str) -> Any:
        program, matrix, probability = _scenario(model, int(name.removeprefix("scenario")))
        first, scenario = model.first, pyo.ConcreteModel()
        scenario.x = pyo.Var(range(first.n), bounds=dict(enumerate(_bounds(first.lower, first.upper))))
        scenario.y = pyo.Var(range(program.n), bounds=dict(enumerate(_bounds(program.lower, program.upper))))
        x, y = list(scenario.x.values()), list(scenario.y.values())
        scenario.rows = pyo.ConstraintList()
        for lower, terms, upper in [*_rows(first, first.matrix, x), *_rows(program, matrix, x + y)]:
            scenario.rows.add(sum(terms) == lower if lower == upper else (lower, sum(terms), upper))
        scenario.first_cost = pyo.Expression(
            expr=sum(c * v for c, v in zip(first.cost.tolist(), x, strict=True))
        )
        recourse = sum(d * v for d, v in zip(program.cost.tolist(), y, strict=True))
        scenario.cost = pyo.Objective(expr=scenario.first_cost + recourse)
        attach_root_node(scenario, scenario.first_cost, [scenario.x])
        scenario._mpisppy_probability = float(probability)
        return scenario

    benders_cuts.solver_dual_sign_convention.setdefault("highs", -1)
    options = {
        "root_solver": "highs",
        "sp_solver": "highs",
        "root_solver_options": {},
        "sp_solver_options": {},
    }
    options |= {"max_iter": 10**6, "tol": TOLERANCE, "verbose": False}
    method = LShapedMethod(options, [f"scenario{k}" for k in range(len(model.scenarios))], create)

    def solve() -> float:
        method.lshaped_algorithm()
        return float(pyo.value(method.root.obj))

    return solve
