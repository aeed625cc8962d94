"""General solvers as peers, on the extensive form at tolerance 1e-6. Assembling that form is not timed.

The QP solvers get the objective times the number of scenarios, or absolute tolerances would swallow each
scenario's costs.
"""

import numpy as np
from scipy import sparse

from benchmarks.measure import Solve
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import TwoStageModel

TOLERANCE = 1e-6


def piqp(model: TwoStageModel, weighted: bool = True) -> Solve:
    """Prepare PIQP's sparse interior-point solver. Unless `weighted`, it gets the objective as it is."""
    import piqp

    program = extensive_form(model)
    weight = len(model.scenarios) if weighted else 1
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
    solver.settings.eps_duality_gap_abs = solver.settings.eps_duality_gap_rel = TOLERANCE
    P = sparse.csc_matrix(weight * program.hessian)
    is_equality = program.row_lower == program.row_upper
    rows = sparse.csr_matrix(program.matrix)
    A, G = rows[is_equality].tocsc(), rows[~is_equality].tocsc()

    def solve() -> float:
        solver.setup(
            P,
            weight * program.cost,
            A=A,
            b=program.row_lower[is_equality],
            G=G,
            h_l=program.row_lower[~is_equality],
            h_u=program.row_upper[~is_equality],
            x_l=program.lower,
            x_u=program.upper,
        )
        status = solver.solve()
        assert status == piqp.PIQP_SOLVED
        return program.objective(solver.result.x)

    return solve


def clarabel(model: TwoStageModel) -> Solve:
    """Prepare Clarabel, with the equalities first, and each other finite bound as a row of Ax ≤ b."""
    import clarabel

    program = extensive_form(model)
    weight = len(model.scenarios)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    rows = sparse.vstack([program.matrix, sparse.eye_array(program.n)], format="csr")
    lower = np.append(program.row_lower, program.lower)
    upper = np.append(program.row_upper, program.upper)
    is_equality = lower == upper
    has_upper, has_lower = np.isfinite(upper) & ~is_equality, np.isfinite(lower) & ~is_equality
    P = sparse.csc_matrix(sparse.triu(weight * program.hessian))
    A = sparse.csc_matrix(sparse.vstack([rows[is_equality], rows[has_upper], -rows[has_lower]]))
    b = np.concatenate([upper[is_equality], upper[has_upper], -lower[has_lower]])
    equalities = int(is_equality.sum())
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(len(b) - equalities)]

    def solve() -> float:
        solution = clarabel.DefaultSolver(P, weight * program.cost, A, b, cones, settings).solve()
        assert str(solution.status) == "Solved"
        return program.objective(np.array(solution.x))

    return solve


def osqp(model: TwoStageModel) -> Solve:
    """Prepare OSQP, with the variables' bounds as further rows."""
    import osqp

    program = extensive_form(model)
    weight = len(model.scenarios)
    solver = osqp.OSQP()
    P = sparse.csc_matrix(sparse.triu(weight * program.hessian))
    A = sparse.csc_matrix(sparse.vstack([program.matrix, sparse.eye_array(program.n)]))
    lower = np.append(program.row_lower, program.lower)
    upper = np.append(program.row_upper, program.upper)
    settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "max_iter": 10**7, "verbose": False}

    def solve() -> float:
        solver.setup(P, weight * program.cost, A, lower, upper, **settings)
        return program.objective(solver.solve(raise_error=True).x)

    return solve


def highs_simplex(model: TwoStageModel) -> Solve:
    """Prepare HiGHS's simplex method."""
    return _highs(model, solver="simplex")


def highs_interior_point(model: TwoStageModel) -> Solve:
    """Prepare HiGHS's interior-point method, without crossover."""
    return _highs(model, solver="ipm", run_crossover="off", ipm_optimality_tolerance=TOLERANCE)


def _highs(model: TwoStageModel, **options: object) -> Solve:
    from scenarist.workers.solvers.highs import HighsModel

    defaults = {"primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7, "threads": 1}
    highs_model = HighsModel(extensive_form(model), **defaults, **options)

    def solve() -> float:
        highs_model.run()
        return float(highs_model.highs.getObjectiveValue())

    return solve
