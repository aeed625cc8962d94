"""The identities behind the methods of Shanbhag, Argáez, Lukšan and Hei, on dense algebra."""

import casadi as ca
import numpy as np
import pytest
from scipy import linalg, sparse

import scenarist as sc
from scenarist.master.nonlinear import barrier
from scenarist.master.nonlinear.attempt import first_terms
from scenarist.master.nonlinear.local import root_of
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.searches import Centrality, Lagrangian, Luksan
from scenarist.master.nonlinear.system import System
from scenarist.problems.nonlinear.generators import obstacle
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.workers.linalg.incomplete import IncompleteCholesky
from scenarist.workers.nonlinear import blocks, form, starts, trials
from scenarist.workers.nonlinear.evaluator import Evaluator
from scenarist.workers.nonlinear.preconditioners import PRECONDITIONERS
from scenarist.workers.nonlinear.replies import Path
from scenarist.workers.nonlinear.scaling import slopes

N, INEXACT = 9, ("cg-projection", "cg-diagonal", "cg-cholesky")


@pytest.fixture(autouse=True)
def undamped(monkeypatch):
    monkeypatch.setattr(form, "DAMPING", 0.0)


def at_a_random_point(step="sparse", treatment="penalty", convexity=3.0, equations=2):
    rng, v = np.random.default_rng(1), ca.SX.sym("v", N)
    A, F = rng.normal(size=(8, N)), rng.normal(size=(N, N))
    g = A @ v + 0.1 * ca.sin(v[:8] * v[1:])
    objective = convexity * ca.sumsqr(v) + ca.bilin(ca.DM(F + F.T), v, v) / 8 + ca.sum1(ca.cos(v))
    upper = [0.0] * equations + [3.0] * (4 - equations)
    problem = sc.MPCC(v, objective, g[:4], 0, upper, (g[4:6], g[6:]), x_lower=[-2] * 4 + [-np.inf] * 5)
    evaluator, recipe = Evaluator(problem.numerical_model), Recipe(treatment, step, "filter", "fast")
    root = root_of(evaluator, slopes(evaluator, np.zeros(N), NO_XI).scales(), recipe)
    terms = first_terms(recipe, True)[1]
    starts.start_at(root, terms, rng.normal(size=N), 0.5)
    old = root.iterate
    root.iterate = old._replace(y=rng.uniform(0, 0.3, old.y.shape), z=rng.uniform(2, 4, old.z.shape))
    if root.krylov:
        root.krylov.max_iterations = 100
    return System(root), terms


def matrices(root):
    half = sparse.coo_array((root.matrix[0], root.form.kkt), (root.form.size,) * 2).toarray()
    whole = half + half.T - np.diag(half.diagonal())
    return whole[: root.form.n, : root.form.n], whole[root.form.n :, : root.form.n]


def slope_by_differences(system, terms, path, value):
    ahead, behind = trials.try_steps(system.root, terms, [1e-6, -1e-6], path)
    return (value(ahead, 1e-6) - value(behind, -1e-6)) / 2e-6


@pytest.mark.parametrize("treatment", ["penalty", "relaxation"])
@pytest.mark.parametrize("step", ["sparse", "dense"])
def test_the_step_is_newtons_for_the_perturbed_conditions(step, treatment):
    system, terms = at_a_random_point(step, treatment)
    root, start = system.root, system.root.iterate
    assert system.newton_step(terms, Path.LINE).max_shift == 0

    def residual(alpha):
        move = root.direction
        point = root.point_at(start.point.v + alpha * move.v, start.live)
        root.iterate = start._replace(point=point, y=start.y + alpha * move.y, z=start.z + alpha * move.z)
        return np.hstack(
            [root.dual_residual(terms, None), root.linear(terms).c, point.d * root.iterate.z - terms.mu]
        )

    assert (residual(1e-6) - residual(-1e-6)) / 2e-6 == pytest.approx(-residual(0), abs=1e-6)


@pytest.mark.parametrize("treatment", ["penalty", "relaxation"])
@pytest.mark.parametrize("equations", [0, 2])
@pytest.mark.parametrize("step", INEXACT)
def test_every_form_converges_to_the_direct_step(step, equations, treatment):
    (direct, terms), (inexact, _) = (
        at_a_random_point(own, treatment, 3.0, equations) for own in ("sparse", step)
    )
    for system in (direct, inexact):
        system.newton_step(terms._replace(mu=1e-9), Path.LINE)
    assert inexact.root.solution == pytest.approx(direct.root.solution, abs=1e-6)
    assert inexact.root.krylov.work <= inexact.root.form.n - inexact.root.form.m + 2


@pytest.mark.parametrize(
    ("step", "most"), [("sparse", 0), *((own, most) for own in INEXACT for most in (0, 1, 3))]
)
def test_truncated_steps_keep_the_constraints_and_the_slope_of_phi(step, most):
    system, terms = at_a_random_point(step)
    root, merit, mu = system.root, Centrality(), terms.mu
    if root.krylov:
        root.krylov.max_iterations = most
    found, (point, _, z, _, _), move = system.newton_step(terms, Path.COMMON), root.iterate, root.direction
    c = root.linear(terms).c[0]
    assert matrices(root)[1] @ move.v[0] == pytest.approx(-c)
    assert z * move.d + point.d * move.z == pytest.approx(mu - point.d * z)

    D = c @ c + ((point.d * z - mu) ** 2 / (point.d * z)).sum()
    assert barrier.distance_from_path(blocks.measure(root, terms), mu) == pytest.approx(D)
    assert merit.penalty(found.here, mu) >= z.size * mu * (1 - np.log(mu))
    phi_slope = slope_by_differences(system, terms, Path.COMMON, lambda trial, _: merit.penalty(trial, mu))
    assert phi_slope == pytest.approx(-D, rel=1e-6)
    merit.weight = merit.base_slope(found, mu) / D + 2
    slope = slope_by_differences(
        system, terms, Path.COMMON, lambda trial, alpha: merit.value(trial, mu, alpha)
    )
    assert slope == pytest.approx(-2 * D, rel=1e-6)


@pytest.mark.parametrize("most", [1, 100])
def test_luksans_slope_for_exact_and_inexact_steps(most):
    system, terms = at_a_random_point("cg-diagonal")
    root, merit = system.root, Luksan()
    root.krylov.max_iterations = most
    step, (H, J), dv = system.newton_step(terms, Path.LINE), matrices(root), root.direction.v[0]
    c, r = root.linear(terms).c[0], H @ dv + J.T @ root.direction.y[0] - root.rhs[0, : len(dv)]
    expected = -dv @ H @ dv - merit.weight * c @ c + dv @ r
    slope = slope_by_differences(system, terms, Path.LINE, lambda trial, a: merit.value(trial, terms.mu, a))
    assert (slope, merit.slope(step, terms.mu)) == pytest.approx((expected, expected), rel=1e-6)


def test_the_slacks_of_a_pair_condense_to_luksans_block():
    system, terms = at_a_random_point()
    system.newton_step(terms, Path.LINE)
    root, rho = system.root, terms.penalty
    sides = [root.form.a[0], root.form.b[0]]
    (s_k, s_l), (z_k, z_l) = root.iterate.point.d[0, sides], root.iterate.z[0, sides]
    u_k, u_l = z_k - rho * s_l, z_l - rho * s_k
    M = np.array([[s_k * z_l, -rho * s_k * s_l], [-rho * s_k * s_l, s_l * z_k]])
    M /= u_k * u_l + rho * (u_k * s_k + u_l * s_l)
    assert M @ matrices(root)[0][np.ix_(*[root.form.side_of[sides]] * 2)] == pytest.approx(np.eye(2))


@pytest.mark.parametrize("name", INEXACT)
def test_the_spectrum_of_the_preconditioned_matrix(name):
    """One, twice for each constraint, and otherwise that of the reduced Hessian against its stand-in."""
    system, terms = at_a_random_point()
    system.newton_step(terms, Path.LINE)
    (H, J), (m, n) = matrices(system.root), matrices(system.root)[1].shape
    apply = PRECONDITIONERS[name](system.root.form, sparse.csr_array(H), sparse.csr_array(J))
    inverse = np.array([np.concatenate(apply(unit[:n], unit[n:])) for unit in np.eye(n + m)])
    C, Z = np.linalg.inv(inverse), linalg.null_space(J)
    assert C[n:] == pytest.approx(np.hstack([J, np.zeros((m, m))]), abs=1e-8)
    expected = np.append(np.ones(2 * m), linalg.eigvalsh(Z.T @ H @ Z, Z.T @ C[:n, :n] @ Z))
    found = np.linalg.eigvals(np.block([[H, J.T], [J, np.zeros((m, m))]]) @ inverse)
    assert np.sort(found.real) == pytest.approx(np.sort(expected), abs=1e-5)


def test_shanbhags_merit_along_the_line_and_along_the_curve():
    system, terms = at_a_random_point(convexity=-3.0, treatment="relaxation")
    root, merit = system.root, Lagrangian()
    step = system.newton_step(terms, Path.LINE)
    merit.weight = max(merit.needed_weight(step, terms.mu), 1.0)
    slope = slope_by_differences(system, terms, Path.LINE, lambda trial, a: merit.value(trial, terms.mu, a))
    assert slope == pytest.approx(merit.slope(step, terms.mu), rel=1e-6)
    assert slope < 0 < step.max_shift

    bend, u = system.bend(terms), root.bend.v[0]
    H, J = matrices(root)
    H -= root.direct.shifts[0] * np.eye(len(H))
    Z = linalg.null_space(J)
    assert J @ u == pytest.approx(0, abs=1e-9)
    assert bend.curvature == pytest.approx(u @ H @ u)
    assert bend.curvature / (u @ u) == pytest.approx(np.linalg.eigvalsh(Z.T @ H @ Z)[0], rel=0.05)
    along = slope_by_differences(
        system, terms, Path.CURVE, lambda trial, a: merit.value(trial, terms.mu, a * a)
    )
    assert along == pytest.approx(merit.base(bend.slope, terms.mu, 0.0), rel=1e-5)
    assert along <= 0
    end = root.iterate.point.d + bend.min_limit**2 * root.direction.d + bend.min_limit * root.bend.d
    assert (end / root.iterate.point.d).min() == pytest.approx(0.1)


def test_the_rules_for_mu():
    system, terms = at_a_random_point()
    centred = blocks.measure(system.root, terms)._replace(max_primal=0.0, max_dual=0.0)

    def after(rule, mu, least=1.0):
        products = {"products": mu * centred.sides, "min_product": least * mu, "max_product": mu}
        return barrier.BARRIER_RULES[rule]().next(mu, centred._replace(**products), mu / 1000)

    assert [barrier.thesis(factor, mu) for factor in (2, 4) for mu in (1, 6e-5)] == pytest.approx(
        [0.5, 5e-5, 0.25, 5e-5]
    )
    assert after("slow", 1.0) == 1 / 16  # the first at which the products are more than 10μ away
    assert after("adaptive", 1.0, least=0.04) == pytest.approx(0.1 * (0.96 / 0.8) ** 3)
    assert after("adaptive", 1.0, least=1e-6) == pytest.approx(0.8)
    assert 0 < after("adaptive", 1.0) <= 0.01


def test_incomplete_cholesky_is_close_and_survives_an_indefinite_matrix():
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    A = sparse.csr_array(sparse.kronsum(line, line))
    factor, b = IncompleteCholesky(A), np.arange(400.0)
    assert abs(factor.product() - A).max() < 1e-2
    assert factor.product().nnz < 2 * 20 * 400
    assert factor.product() @ factor.solve(b) == pytest.approx(b, abs=1e-8)
    assert np.linalg.eigvalsh(IncompleteCholesky(A - 5 * sparse.eye_array(400)).product().toarray())[0] > 0


def test_incomplete_cholesky_cuts_the_work_on_an_obstacle_problem():
    results = [sc.solve(obstacle(30), step=step) for step in ("sparse", "cg-diagonal", "cg-cholesky")]
    assert [result.objective for result in results[1:]] == pytest.approx([results[0].objective] * 2)
    diagonal, cholesky = (sum(entry.work for entry in result.history) for result in results[1:])
    assert diagonal > 5 * cholesky
