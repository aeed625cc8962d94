"""Plain nonlinear programs, against closed forms, published values and CVXPY."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

import scenarist as sc
from scenarist.master.nonlinear.presets import PRESETS
from scenarist.master.run.options import PARTS

from support.marks import one_in
from support.nonlinear import solved, x, xy, y


def hs071(kind=ca.SX):
    v = kind.sym("v", 4)
    objective = v[0] * v[3] * (v[0] + v[1] + v[2]) + v[2]
    rows = [v[0] * v[1] * v[2] * v[3], ca.sumsqr(v)]
    return sc.MPCC(v, objective, rows, [25, 40], [np.inf, 40], x_lower=1, x_upper=5, start=[1, 5, 5, 1])


@pytest.mark.parametrize(
    "options",
    [{"method": preset} for preset in PRESETS] + [{part: value} for part in PARTS for value in PARTS[part]],
    ids=str,
)
def test_every_preset_and_part_reaches_the_published_optimum(options):
    result = solved(hs071(), **options)
    assert result.objective == pytest.approx(17.0140173, abs=1e-6)
    assert result.x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    assert result.x[0] == 1
    assert (result.certificate, result.stationarity, result.second_order) == ("second_order", "strong", True)
    inexact = options.get("method") in ("luksan", "argaez-inexact", "hei") or "cg" in options.get("step", "")
    assert any(entry.work for entry in result.history) == inexact


def test_matrix_symbols_give_the_same_answer_and_their_names():
    result = solved(hs071(ca.MX))
    assert result.objective == pytest.approx(17.0140173, abs=1e-6)
    assert result.x_names == ("v_0", "v_1", "v_2", "v_3")


def test_a_graph_that_cannot_be_expanded_is_solved():
    v = ca.MX.sym("v")
    knots = np.linspace(-3, 3, 30)
    spline = ca.interpolant("spline", "bspline", [knots], (knots - 1) ** 2)
    assert solved(sc.MPCC(v, spline(v), x_lower=-2, x_upper=2)).x == pytest.approx([1], abs=1e-7)


@pytest.mark.parametrize("maximize", [False, True])
def test_multipliers_are_the_objectives_slopes_in_the_bounds(maximize):
    def optimum(upper):
        f = (x - 3) ** 2 + (y - 2) ** 4
        return solved(sc.MPCC(xy, -f if maximize else f, [x + y, x - 2 * y], None, upper, maximize=maximize))

    result = optimum([2, 50])
    slope = (optimum([2 + 1e-5, 50]).objective - optimum([2 - 1e-5, 50]).objective) / 2e-5
    assert result.multipliers == pytest.approx([slope, 0], abs=1e-5)
    assert (result.lower_bound if maximize else result.upper_bound) == result.objective


@pytest.mark.parametrize("seed", one_in(3, range(12)))
def test_convex_problems_agree_with_cvxpy_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = 12
    m = 7
    F = rng.normal(size=(n // 2, n))
    A = rng.normal(size=(m, n))
    c = rng.normal(size=n)
    point = rng.random(n)
    b = A @ point
    u = cp.Variable(n)
    rows = [A[:3] @ u == b[:3], A[3:] @ u <= b[3:], cp.sum_squares(u) <= n, u >= 0]
    expected = cp.Problem(cp.Minimize(cp.sum_squares(F @ u) + c @ u + cp.sum(cp.exp(u))), rows).solve()

    unit = 10 ** rng.uniform(-9, 9)
    row_units = 10 ** rng.uniform(-7, 7, m)
    units = 10 ** rng.uniform(-2, 2, n)
    v = ca.SX.sym("v", n)
    u = v / units
    objective = unit * (ca.sumsqr(F @ u) + ca.dot(c, u) + ca.sum1(ca.exp(u)))
    lower = [*(b * row_units)[:3], *[-np.inf] * (m - 2)]
    problem = sc.MPCC(
        v, objective, [(A @ u) * row_units, ca.sumsqr(u)], lower, [*b * row_units, n], x_lower=0
    )
    assert solved(problem).objective / unit == pytest.approx(expected, rel=1e-6)


SADDLES = {
    "unconstrained": (sc.MPCC(xy, x**2 + (y**2 - 1) ** 2), 0),
    "on a circle": (sc.MPCC(xy, y, x**2 + y**2, 1, 1, start=[0, 1]), -1),
    "in a box": (sc.MPCC(xy, x**2 - y**2, x_lower=-2, x_upper=2), -4),
    "along a plane": (sc.MPCC(xy, (x * y) ** 2 + x * y, x + y, 0, 0), -0.25),
    "a maximum": (sc.MPCC(xy, ca.cos(x) + ca.cos(y)), -2),
}


@pytest.mark.parametrize("name", SADDLES)
def test_saddles_hold_the_line_search_but_not_the_curvilinear_one(name):
    problem, least = SADDLES[name]
    stuck = sc.solve(problem, method="linear-fast")
    assert (stuck.status, stuck.certificate, stuck.second_order) == ("stalled", "stationary", False)
    assert stuck.objective > least + 0.2
    for options in (
        {},
        {"step": "cg-cholesky"},
        {"method": "curvilinear-fast"},
        {"method": "curvilinear-slow"},
    ):
        result = solved(problem, **options)
        assert (result.objective, result.certificate) == (pytest.approx(least, abs=1e-9), "second_order")


def test_a_weakly_active_bound_does_not_hide_negative_curvature():
    assert solved(sc.MPCC(x, -(x**2), x_lower=0, x_upper=3)).x == [3]


def test_dependent_and_surplus_equations():
    rows = [x + y, 2 * x + 2 * y, (x + y) ** 2, x - x]
    result = solved(sc.MPCC(xy, (x - 2) ** 2 + y**2, rows, [1, 2, 1, 0], [1, 2, 1, 0]))
    assert result.x == pytest.approx([1.5, -0.5], abs=1e-8)


def test_a_start_where_the_violation_is_greatest():
    assert solved(sc.MPCC(xy, 0, x**2 + y**2, 1, 1)).violation < 1e-9


def test_the_example_on_which_line_searches_jam():
    """The example is from Wächter and Biegler (2000)."""
    v = ca.SX.sym("v", 3)
    rows = [v[0] ** 2 - v[1], v[0] - v[2]]
    problem = sc.MPCC(v, v[0], rows, [1, 0.5], [1, 0.5], x_lower=[-np.inf, 0, 0], start=[-2, 3, 1])
    result = solved(problem, method="interior")
    assert result.x == pytest.approx([1, 0, 0.5], abs=1e-8)


def test_second_order_corrections_keep_full_steps_on_a_curved_constraint():
    problem = sc.MPCC(xy, 2 * (x**2 + y**2 - 1) - x, x**2 + y**2, 1, 1, start=[np.cos(0.3), np.sin(0.3)])
    result = solved(problem)
    assert result.x == pytest.approx([1, 0], abs=1e-8)
    assert result.iterations <= 5


@pytest.mark.parametrize(
    ("objective", "start", "optimum"),
    [
        (x - ca.log(x), 10, 1),  # the first step leaves the domain
        (x - ca.log(x), 0, 1),  # and this start is not in it
        (x - 2 * ca.sqrt(x - 5), 0, 6),
        (ca.if_else(x > 0, x**1.5, 0) - 3 * x, -4, 4),
    ],
)
def test_points_that_cannot_be_evaluated_are_avoided(objective, start, optimum):
    assert solved(sc.MPCC(x, objective, start=start)).x == pytest.approx([optimum], abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "optimum"),
    [
        (ca.fabs(x - 1) + ca.fabs(x + y), 0),
        (ca.fmax(ca.fmax(x**2 + y**4, (2 - x) ** 2 + (2 - y) ** 2), 2 * ca.exp(y - x)), 1.9522245),  # CB2
        (x**2 + y**2 - ca.fabs(x), -0.25),  # the start is a kink at which both sides fall
        (ca.fabs(ca.fabs(x) - 2) + y**2 - ca.fmin(y, 0.25), 0.0625 - 0.25),
    ],
)
def test_optima_on_kinks(objective, optimum):
    assert solved(sc.MPCC(xy, objective)).objective == pytest.approx(optimum, abs=1e-7)


def test_a_least_absolute_deviations_fit_agrees_with_cvxpy():
    rng = np.random.default_rng(0)
    v = ca.SX.sym("v", 5)
    u = cp.Variable(5)
    A = rng.normal(size=(60, 5))
    b = rng.normal(size=60)
    expected = cp.Problem(cp.Minimize(cp.norm1(A @ u - b)), [cp.norm_inf(u) <= 0.1]).solve()
    result = solved(sc.MPCC(v, ca.norm_1(A @ v - b), ca.mmax(ca.fabs(v)), upper=0.1))
    assert (result.objective, len(result.x)) == (pytest.approx(expected), 5)


def test_an_infinite_slope_at_the_bound():
    result = solved(sc.MPCC(xy, ca.sqrt(x) + (y - 1) ** 2, x_lower=0, start=1))
    assert result.objective == pytest.approx(0, abs=1e-5)


def test_a_function_that_is_nowhere_defined():
    result = sc.solve(sc.MPCC(x, ca.log(-1 - x**2)))
    assert (result.status, result.certificate, result.objective) == ("stalled", "none", None)
    assert "not finite" in result.message


def test_fixed_variables_stay_where_derivatives_are_infinite():
    result = solved(sc.MPCC(xy, ca.sqrt(x) * y + (y - 2) ** 2, x_lower=[0, -5], x_upper=[0, 5]))
    assert result.x == pytest.approx([0, 2])
    assert solved(sc.MPCC(xy, x * y, x + y, 0, 9, x_lower=[2, 3], x_upper=[2, 3])).objective == 6


@pytest.mark.parametrize(
    ("problem", "violation"),
    [
        (sc.MPCC(xy, x, x**2 + y**2, upper=-1, start=1), 1),
        (sc.MPCC(xy, x, [x + y, x + y], [0, 2], [0, 2]), 1),
        (sc.MPCC(xy, x, x + y, lower=3, x_upper=1), 1),
        (sc.MPCC(xy, x, x + y, lower=2.001, x_upper=1), 0.001),
        (sc.MPCC(xy, x, 1e-9 * (x + y), lower=3e-9, x_upper=1), 1e-9),
    ],
)
def test_infeasibility_is_reported_as_local(problem, violation):
    result = sc.solve(problem)
    assert (result.status, result.certificate, result.objective) == ("infeasible", "none", None)
    assert "local" in result.message
    assert result.violation == pytest.approx(violation, rel=1e-2)


@pytest.mark.parametrize(
    "problem",
    [
        sc.MPCC(xy, x - y**2),
        sc.MPCC(xy, -x, x - y, 0, 0, x_lower=0),
        sc.MPCC(x, 1e-9 * x),
        sc.MPCC(x, x**3, start=-1),
    ],
)
def test_unbounded_problems(problem):
    result = sc.solve(problem)
    assert (result.status, result.objective) == ("unbounded", None)


@pytest.mark.parametrize("unit", [1e-6, 1e-9, 1e-11])
def test_a_variable_in_huge_units_is_not_taken_for_stationary(unit):
    assert solved(sc.MPCC(xy, (unit * x - 1) ** 2 + (y - 1) ** 2, start=[0, 1])).objective < 1e-9


def test_large_numbers_are_not_taken_for_unboundedness():
    assert solved(sc.MPCC(x, (x - 1) ** 2 - 1e18)).x == pytest.approx([1])
    assert solved(sc.MPCC(x, -x, x_upper=1e12)).x == [1e12]


def test_limits_return_the_best_feasible_point():
    problem = sc.MPCC(xy, 100 * (y - x**2) ** 2 + (1 - x) ** 2, start=[-1.2, 1])
    result = sc.solve(problem, max_iterations=5)
    assert (result.status, result.certificate, result.iterations) == ("iteration_limit", "feasible", 5)
    assert result.objective <= min(entry.objective for entry in result.history)
    assert sc.solve(problem, time_limit=0).status == "time_limit"
    assert sc.solve(problem, callback=lambda entry: entry.iteration == 3).status == "interrupted"

    def press(entry):
        raise KeyboardInterrupt

    assert sc.solve(problem, callback=press).objective == pytest.approx(24.2)


def test_multistart_finds_the_global_optimum_and_lists_the_others():
    problem = sc.MPCC(x, x**2 / 20 + ca.cos(2 * x - 1), x_lower=-10, x_upper=10, start=8)
    grid = np.linspace(-10, 10, 400001)
    least = (grid**2 / 20 + np.cos(2 * grid - 1)).min()
    assert solved(problem).objective > least + 1
    result = solved(problem, starts=16, workers=0)
    assert result.objective == pytest.approx(least, abs=1e-8)
    assert result.local_optima[0][0] == result.objective
    assert len(result.local_optima) > 2
    assert sum(count for _, count in result.local_optima) == result.iterations == 16
    assert solved(problem, starts=16, workers=0).local_optima == result.local_optima
    assert solved(problem, starts=16, workers=0, seed=1).local_optima != result.local_optima
    assert sc.solve(problem, starts=16, time_limit=0).status == "time_limit"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [1.0, 2.0]}, "x: expected CasADi symbols"),
        ({"x": 2 * x}, "not expressions"),
        ({"x": [x, x]}, "twice"),
        ({"x": x, "objective": x + y}, "objective: depends on y"),
        ({"x": xy, "objective": xy}, "expected one expression"),
        ({"x": x, "objective": ca.MX.sym("z")}, "objective: expected casadi.SX"),
        ({"x": x, "constraints": x}, "give lower, upper or both"),
        ({"x": x, "constraints": x <= 1, "upper": 0}, "holds a comparison"),
        ({"x": x, "constraints": x, "lower": 1, "upper": 0}, r"lower\[0\] is above upper"),
        ({"x": xy, "x_lower": [0, 0, 0]}, "x_lower: expected a number or shape"),
        ({"x": xy, "start": [0, np.nan]}, r"start\[1\] is NaN"),
        ({"x": xy, "complements": (x, xy)}, "G has 1 entries, but H has 2"),
        ({"x": xy, "complements": x}, "expected a pair"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(sc.InputError, match=message):
        sc.MPCC(**arguments)


@pytest.mark.parametrize(
    "options", [{"method": "lshaped"}, {"samples": 5}, {"step": "qr"}, {"starts": 0}, {"cuts": 2}]
)
def test_options_that_do_not_apply_are_refused(options):
    with pytest.raises(sc.InputError, match=next(iter(options))):
        sc.solve(hs071(), **options)


@pytest.mark.parametrize("options", [{"method": "luksan"}, {"starts": 3}, {"barrier": "slow"}])
def test_nonlinear_options_are_refused_elsewhere(smps, options):
    for problem in (sc.read(smps()), sc.StochasticLCP([[1.0]], q=[-1.0])):
        with pytest.raises(sc.InputError, match=next(iter(options))):
            sc.solve(problem, **options)
