"""The identities behind the methods of Shanbhag, Argáez, Lukšan and Hei, on dense algebra."""

import casadi as ca
import numpy as np
import pytest
from scipy import linalg, sparse

import scenarist as sc
from scenarist.master.nonlinear import barrier
from scenarist.master.nonlinear.complementarity import PAIR_TREATMENTS
from scenarist.master.nonlinear.formulation import deterministic_block
from scenarist.master.nonlinear.merit import ArgaezMerit, LuksanMerit, PrimalDualMerit
from scenarist.master.nonlinear.presets import Preset
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.problems.nonlinear.generators import obstacle
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.workers.linalg.incomplete import IncompleteCholesky
from scenarist.workers.nonlinear import initial_point, standard_form, trial_points
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.messages import SearchPath
from scenarist.workers.nonlinear.preconditioners import PRECONDITIONERS
from scenarist.workers.nonlinear.scaling import gradient_norms

N = 9
INEXACT = ("cg-projection", "cg-diagonal", "cg-cholesky")


@pytest.fixture(autouse=True)
def undamped(monkeypatch):
    monkeypatch.setattr(standard_form, "BARRIER_DAMPING", 0.0)


def at_a_random_point(step="sparse", treatment="penalty", convexity=3.0, equations=2):
    rng = np.random.default_rng(1)
    v = ca.SX.sym("v", N)
    A = rng.normal(size=(8, N))
    F = rng.normal(size=(N, N))
    g = A @ v + 0.1 * ca.sin(v[:8] * v[1:])
    objective = convexity * ca.sumsqr(v) + ca.bilin(ca.DM(F + F.T), v, v) / 8 + ca.sum1(ca.cos(v))
    upper = [0.0] * equations + [3.0] * (4 - equations)
    problem = sc.MPCC(v, objective, g[:4], 0, upper, (g[4:6], g[6:]), x_lower=[-2] * 4 + [-np.inf] * 5)
    evaluator = Evaluator(problem.numerical_model)
    preset = Preset(treatment, step, "filter", "fast")
    block = deterministic_block(evaluator, gradient_norms(evaluator, np.zeros(N), NO_XI).scales(), preset)
    parameters = PAIR_TREATMENTS[treatment]().initial_parameters(mu=0.1, penalty=1.0)
    initial_point.start_at(block, parameters, rng.normal(size=N), 0.5)
    old = block.iterate
    block.iterate = old._replace(y=rng.uniform(0, 0.3, old.y.shape), z=rng.uniform(2, 4, old.z.shape))
    if block.iterative_solver:
        block.iterative_solver.max_iterations = 100
    return BlockSystem(block), parameters


def matrices(block):
    half = sparse.coo_array((block.newton.matrix[0], block.form.kkt), (block.form.size,) * 2).toarray()
    whole = half + half.T - np.diag(half.diagonal())
    return whole[: block.form.n, : block.form.n], whole[block.form.n :, : block.form.n]


def slope_by_differences(system, parameters, path, value):
    ahead, behind = trial_points.try_steps(system.first_stage, parameters, [1e-6, -1e-6], path)
    return (value(ahead, 1e-6) - value(behind, -1e-6)) / 2e-6


@pytest.mark.parametrize("treatment", ["penalty", "relaxation"])
@pytest.mark.parametrize("step", ["sparse", "dense"])
def test_the_step_is_newtons_for_the_perturbed_conditions(step, treatment):
    system, parameters = at_a_random_point(step, treatment)
    block = system.first_stage
    start = system.first_stage.iterate
    assert system.newton_step(parameters, SearchPath.LINE).max_shift == 0

    def residual(alpha):
        move = block.direction
        point = block.point_at(start.point.v + alpha * move.v, start.has_barrier)
        block.iterate = start._replace(point=point, y=start.y + alpha * move.y, z=start.z + alpha * move.z)
        return np.hstack(
            [
                block.dual_residual(parameters),
                block.linearisation(parameters).c,
                point.d * block.iterate.z - parameters.mu,
            ]
        )

    assert (residual(1e-6) - residual(-1e-6)) / 2e-6 == pytest.approx(-residual(0), abs=1e-6)


@pytest.mark.parametrize("treatment", ["penalty", "relaxation"])
@pytest.mark.parametrize("equations", [0, 2])
@pytest.mark.parametrize("step", INEXACT)
def test_every_form_converges_to_the_direct_step(step, equations, treatment):
    (direct, parameters), (inexact, _) = (
        at_a_random_point(solver, treatment, 3.0, equations) for solver in ("sparse", step)
    )
    for system in (direct, inexact):
        system.newton_step(parameters._replace(mu=1e-9), SearchPath.LINE)
    assert inexact.first_stage.newton.solution == pytest.approx(direct.first_stage.newton.solution, abs=1e-6)
    assert (
        inexact.first_stage.iterative_solver.cg_iterations
        <= inexact.first_stage.form.n - inexact.first_stage.form.m + 2
    )


@pytest.mark.parametrize(
    ("step", "max_cg"), [("sparse", 0), *((step, max_cg) for step in INEXACT for max_cg in (0, 1, 3))]
)
def test_truncated_steps_keep_the_constraints_and_the_slope_of_phi(step, max_cg):
    system, parameters = at_a_random_point(step)
    block = system.first_stage
    merit = ArgaezMerit()
    mu = parameters.mu
    if block.iterative_solver:
        block.iterative_solver.max_iterations = max_cg
    found = system.newton_step(parameters, SearchPath.PRIMAL_DUAL)
    point, _, z, _, _ = block.iterate
    move = block.direction
    c = block.linearisation(parameters).c[0]
    assert matrices(block)[1] @ move.v[0] == pytest.approx(-c)
    assert z * move.d + point.d * move.z == pytest.approx(mu - point.d * z)

    D = c @ c + ((point.d * z - mu) ** 2 / (point.d * z)).sum()
    assert barrier.distance_from_path(system.residuals(parameters), mu) == pytest.approx(D)
    assert merit.penalty(found.current, mu) >= z.size * mu * (1 - np.log(mu))
    phi_slope = slope_by_differences(
        system, parameters, SearchPath.PRIMAL_DUAL, lambda trial, _: merit.penalty(trial, mu)
    )
    assert phi_slope == pytest.approx(-D, rel=1e-6)
    merit.weight = merit.base_slope(found, mu) / D + 2
    slope = slope_by_differences(
        system, parameters, SearchPath.PRIMAL_DUAL, lambda trial, alpha: merit.value(trial, mu, alpha)
    )
    assert slope == pytest.approx(-2 * D, rel=1e-6)


@pytest.mark.parametrize("max_cg", [1, 100])
def test_luksans_slope_for_exact_and_inexact_steps(max_cg):
    system, parameters = at_a_random_point("cg-diagonal")
    block = system.first_stage
    merit = LuksanMerit()
    block.iterative_solver.max_iterations = max_cg
    step = system.newton_step(parameters, SearchPath.LINE)
    H, J = matrices(block)
    dv = block.direction.v[0]
    c = block.linearisation(parameters).c[0]
    r = H @ dv + J.T @ block.direction.y[0] - block.newton.rhs[0, : len(dv)]
    expected = -dv @ H @ dv - merit.weight * c @ c + dv @ r
    slope = slope_by_differences(
        system, parameters, SearchPath.LINE, lambda trial, a: merit.value(trial, parameters.mu, a)
    )
    assert (slope, merit.slope(step, parameters.mu)) == pytest.approx((expected, expected), rel=1e-6)


def test_the_slacks_of_a_pair_condense_to_luksans_block():
    system, parameters = at_a_random_point()
    system.newton_step(parameters, SearchPath.LINE)
    block = system.first_stage
    rho = parameters.penalty
    members = [block.form.first_members[0], block.form.second_members[0]]
    s_k, s_l = block.iterate.point.d[0, members]
    z_k, z_l = block.iterate.z[0, members]
    u_k = z_k - rho * s_l
    u_l = z_l - rho * s_k
    M = np.array([[s_k * z_l, -rho * s_k * s_l], [-rho * s_k * s_l, s_l * z_k]])
    M /= u_k * u_l + rho * (u_k * s_k + u_l * s_l)
    assert M @ matrices(block)[0][np.ix_(*[block.form.bound_variables[members]] * 2)] == pytest.approx(
        np.eye(2)
    )


@pytest.mark.parametrize("name", INEXACT)
def test_the_spectrum_of_the_preconditioned_matrix(name):
    """The eigenvalues are one, twice for each constraint, and those of Z'HZ relative to Z'GZ."""
    system, parameters = at_a_random_point()
    system.newton_step(parameters, SearchPath.LINE)
    H, J = matrices(system.first_stage)
    m, n = matrices(system.first_stage)[1].shape
    apply = PRECONDITIONERS[name](system.first_stage.form, sparse.csr_array(H), sparse.csr_array(J))
    inverse = np.array([np.concatenate(apply(unit[:n], unit[n:])) for unit in np.eye(n + m)])
    C = np.linalg.inv(inverse)
    Z = linalg.null_space(J)
    assert C[n:] == pytest.approx(np.hstack([J, np.zeros((m, m))]), abs=1e-8)
    expected = np.append(np.ones(2 * m), linalg.eigvalsh(Z.T @ H @ Z, Z.T @ C[:n, :n] @ Z))
    found = np.linalg.eigvals(np.block([[H, J.T], [J, np.zeros((m, m))]]) @ inverse)
    assert np.sort(found.real) == pytest.approx(np.sort(expected), abs=1e-5)


def test_shanbhags_merit_along_the_line_and_along_the_curve():
    system, parameters = at_a_random_point(convexity=-3.0, treatment="relaxation")
    block = system.first_stage
    merit = PrimalDualMerit()
    step = system.newton_step(parameters, SearchPath.LINE)
    merit.weight = max(merit.needed_weight(step, parameters.mu), 1.0)
    slope = slope_by_differences(
        system, parameters, SearchPath.LINE, lambda trial, a: merit.value(trial, parameters.mu, a)
    )
    assert slope == pytest.approx(merit.slope(step, parameters.mu), rel=1e-6)
    assert slope < 0 < step.max_shift

    curve = system.negative_curvature(parameters)
    u = block.curvature_direction.v[0]
    H, J = matrices(block)
    H -= block.direct_solver.shifts[0] * np.eye(len(H))
    Z = linalg.null_space(J)
    assert J @ u == pytest.approx(0, abs=1e-9)
    assert curve.curvature == pytest.approx(u @ H @ u)
    assert curve.curvature / (u @ u) == pytest.approx(np.linalg.eigvalsh(Z.T @ H @ Z)[0], rel=0.05)
    along = slope_by_differences(
        system, parameters, SearchPath.CURVE, lambda trial, a: merit.value(trial, parameters.mu, a * a)
    )
    assert along == pytest.approx(merit.base(curve.slope, parameters.mu, 0.0), rel=1e-5)
    assert along <= 0
    end = (
        block.iterate.point.d
        + curve.longest**2 * block.direction.d
        + curve.longest * block.curvature_direction.d
    )
    assert (end / block.iterate.point.d).min() == pytest.approx(0.1)


def test_the_rules_for_mu():
    system, parameters = at_a_random_point()
    centred = system.residuals(parameters)._replace(max_primal=0.0, max_dual=0.0)

    def after(rule, mu, least=1.0):
        products = {"product_sum": mu * centred.bound_count, "min_product": least * mu, "max_product": mu}
        return barrier.BARRIER_RULES[rule]().next_mu(mu, centred._replace(**products), mu / 1000)

    assert [barrier.geometric(factor, mu) for factor in (2, 4) for mu in (1, 6e-5)] == pytest.approx(
        [0.5, 5e-5, 0.25, 5e-5]
    )
    assert after("slow", 1.0) == 1 / 16  # the first at which the products are more than 10μ away
    assert after("adaptive", 1.0, least=0.04) == pytest.approx(0.1 * (0.96 / 0.8) ** 3)
    assert after("adaptive", 1.0, least=1e-6) == pytest.approx(0.8)
    assert 0 < after("adaptive", 1.0) <= 0.01


def test_incomplete_cholesky_is_close_and_survives_an_indefinite_matrix():
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    A = sparse.csr_array(sparse.kronsum(line, line))
    factor = IncompleteCholesky(A)
    b = np.arange(400.0)
    assert abs(factor.product() - A).max() < 1e-2
    assert factor.product().nnz < 2 * 20 * 400
    assert factor.product() @ factor.solve(b) == pytest.approx(b, abs=1e-8)
    assert np.linalg.eigvalsh(IncompleteCholesky(A - 5 * sparse.eye_array(400)).product().toarray())[0] > 0


def test_incomplete_cholesky_cuts_the_work_on_an_obstacle_problem():
    results = [sc.solve(obstacle(30), step=step) for step in ("sparse", "cg-diagonal", "cg-cholesky")]
    assert [result.objective for result in results[1:]] == pytest.approx([results[0].objective] * 2)
    diagonal, cholesky = (sum(entry.work for entry in result.history) for result in results[1:])
    assert diagonal > 5 * cholesky
