"""General solvers on the extensive form, at tolerance 1e-6. Assembling that form is not timed."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model

TOLERANCE = 1e-6
Solve = Callable[[], float]


def piqp(model: Model) -> Solve:
    import piqp

    # Costs are multiplied by the number of scenarios, or absolute tolerances would swallow them.
    program, weight, solver = extensive_form(model), len(model.scenarios), piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = (
        TOLERANCE
    )
    P, G = sparse.csc_matrix(weight * program.hessian), sparse.csc_matrix(program.matrix)
    bounds = program.row_lower, program.row_upper, program.lower, program.upper

    def solve() -> float:
        solver.setup(P, weight * program.cost, None, None, G, *bounds)
        assert solver.solve() == piqp.PIQP_SOLVED
        return program.objective(solver.result.x)

    return solve


def clarabel(model: Model) -> Solve:
    import clarabel

    program, weight, settings = extensive_form(model), len(model.scenarios), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    rows = sparse.vstack([program.matrix, sparse.eye_array(program.n)])
    limits = np.concatenate([program.row_upper, program.upper, -program.row_lower, -program.lower])
    finite = np.flatnonzero(np.isfinite(limits))
    P = sparse.csc_matrix(sparse.triu(weight * program.hessian))
    A, cones = (
        sparse.csc_matrix(sparse.vstack([rows, -rows], "csr")[finite]),
        [clarabel.NonnegativeConeT(len(finite))],
    )

    def solve() -> float:
        found = clarabel.DefaultSolver(P, weight * program.cost, A, limits[finite], cones, settings).solve()
        assert str(found.status) == "Solved"
        return program.objective(np.array(found.x))

    return solve


def osqp(model: Model) -> Solve:
    import osqp

    program, weight, solver = extensive_form(model), len(model.scenarios), osqp.OSQP()
    P = sparse.csc_matrix(sparse.triu(weight * program.hessian))
    A = sparse.csc_matrix(sparse.vstack([program.matrix, sparse.eye_array(program.n)]))
    lower, upper = np.append(program.row_lower, program.lower), np.append(program.row_upper, program.upper)
    settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": 10**7, "verbose": False}

    def solve() -> float:
        solver.setup(P, weight * program.cost, A, lower, upper, **settings)
        return program.objective(solver.solve(raise_error=True).x)

    return solve


def highs_simplex(model: Model) -> Solve:
    return _highs(model, solver="simplex")


def highs_interior_point(model: Model) -> Solve:
    return _highs(model, solver="ipm", run_crossover="off", ipm_optimality_tolerance=TOLERANCE)


def _highs(model: Model, **options: object) -> Solve:
    from scenarist.workers.solvers.highs import HighsModel

    defaults = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7, "threads": 1}
    loaded = HighsModel(extensive_form(model), **defaults, **options)

    def solve() -> float:
        loaded.run()
        return float(loaded.highs.getObjectiveValue())

    return solve
