"""The L-shaped method on problems with closed-form or planted answers."""

import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.master.twostage.lshaped import solve as lshaped_solve
from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.twostage import batch, engines, shard

from support.paths import MICROGRID

METHODS = ["lshaped", "extensive", "auto"]


def newsvendor(demand, price=3, **more):
    """Return a newsvendor who buys at 1. `demand` lists the scenarios, or is a distribution."""
    limits = [[0, level] for level in demand] if isinstance(demand, list | np.ndarray) else [0, demand]
    return sc.TwoStageQP(c=[1], d=[-price], T=[[-1], [0]], W=[[1], [1]], h_upper=limits, **more)


def assert_planted(result, planted):
    """Check that a run found the planted optimum, and that all its bounds enclose it."""
    assert (result.status, result.certificate) == ("solved", "global")
    noise = 1e-8 * max(1, abs(planted.objective))
    for entry in result.history:
        assert entry.lower_bound - noise <= planted.objective <= entry.upper_bound + noise
    assert result.objective == pytest.approx(planted.objective, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("cuts", ["single", "multi", 7])
def test_newsvendor_orders_the_critical_quantile_although_early_masters_are_unbounded(cuts):
    demand = np.arange(1.0, 101)
    result = sc.solve(newsvendor(demand, price=30), method="lshaped", cuts=cuts)
    assert result.x == pytest.approx([97])
    assert result.objective == pytest.approx(97 - 30 * np.minimum(demand, 97).mean())
    assert result.history[0].lower_bound == -np.inf
    assert result.history[0].optimality_cuts == {"single": 1, "multi": 100, 7: 7}[cuts]


@pytest.mark.parametrize("method", METHODS)
def test_a_huge_bound_still_holds_when_it_is_active(method):
    result = sc.solve(
        sc.TwoStageQP(c=[1], d=[-1, 1], T=[[1]], W=[[0, 1]], h_lower=[[1], [2]], y_upper=[1e12, 5]),
        method=method,
    )
    assert result.objective == pytest.approx(-1e12, rel=1e-9)


def test_an_optimum_far_from_the_start_is_reached():
    problem = newsvendor([1.0, 1e7], price=3e4, probabilities=[1 - 1e-4, 1e-4])
    result = sc.solve(problem, method="lshaped")
    assert result.x == pytest.approx([1e7])


def test_65536_scenarios_reach_the_planted_optimum_on_the_kernel():
    planted = planted_qp(65536)
    result = sc.solve(planted.problem, method="lshaped", workers=0, tol=1e-9)
    assert_planted(result, planted)
    assert result.x == pytest.approx(planted.x, abs=1e-3)
    assert result.recourse(65535) == pytest.approx(planted.y[-1], abs=1e-2)
    assert sum(entry.fallbacks for entry in result.history) == 0


@pytest.mark.parametrize(
    "shape",
    [
        {"condition": (1e6, 1e6)},
        {"degenerate": 0.7, "active": 0.9},
        {"varying": "DT"},
        {"varying": "dDWT", "second": (8, 3)},
        {"second": (30, 40), "density": 0.1},
    ],
    ids=str,
)
@pytest.mark.parametrize("inexact", [False, True])
def test_planted_optimum(shape, inexact):
    planted = planted_qp(300, seed=1, **shape)
    assert_planted(sc.solve(planted.problem, method="lshaped", inexact=inexact), planted)


def test_the_generator_gives_the_chosen_condition_and_degeneracy():
    planted = planted_qp(50, first=(40, 6), condition=(1e3, 1e5), active=1.0, degenerate=1.0)
    first, second = planted.problem.numerical_model.first, planted.problem.numerical_model.second
    assert np.linalg.cond(first.hessian.toarray()) == pytest.approx(1e3)
    assert np.linalg.cond(second.matrix("D", second.base).toarray()) == pytest.approx(1e5)
    # Every first-stage row is tight and every multiplier is zero, so the first stage is stationary.
    assert first.matrix @ planted.x == pytest.approx(first.row_lower)
    assert first.cost + first.hessian @ planted.x == pytest.approx(0)


def test_large_quadratic_recourse_goes_to_the_sparse_solver_and_stops_early():
    planted = planted_qp(6, second=(200, 260), density=0.01)
    second = planted.problem.numerical_model.second
    assert isinstance(engines.choose_engine(second), engines.InteriorEngine)
    exact, inexact = (sc.solve(planted.problem, method="lshaped", inexact=flag) for flag in (False, True))
    assert_planted(exact, planted)
    assert_planted(inexact, planted)
    assert inexact.history[0].work < exact.history[0].work


@pytest.mark.parametrize("quadratic", [False, True])
def test_inexact_subproblems_stop_early_within_a_shrinking_epsilon(quadratic):
    rng = np.random.default_rng(0)
    W = np.hstack([rng.random((6, 12)), np.eye(6)])
    data = {"c": np.ones(3), "T": rng.random((6, 3)), "W": W, "h_lower": 5 + rng.normal(size=(500, 6))}
    data |= {
        "d": np.r_[rng.uniform(1, 2, 12), np.full(6, 2.0)],
        "D": 0.05 * np.eye(18) if quadratic else None,
    }
    exact = sc.solve(sc.TwoStageQP(**data), method="lshaped", inexact=False)
    inexact = sc.solve(sc.TwoStageQP(**data), method="lshaped", epsilon=0.1)
    first, second = inexact.history[:2]
    assert first.work < exact.history[0].work
    assert 1e-7 < first.error <= first.epsilon
    assert second.epsilon <= first.epsilon / 4
    assert max(entry.error for entry in exact.history if np.isfinite(entry.error)) < 1e-7
    assert all(entry.lower_bound - 1e-8 <= exact.upper_bound for entry in inexact.history)
    assert all(entry.upper_bound + 1e-8 >= exact.lower_bound for entry in inexact.history)
    assert inexact.status == "solved"


@pytest.mark.parametrize("fault", ["primal", "dual", "infeasible", "nan"])
def test_a_wrong_kernel_solution_goes_to_the_general_solver(monkeypatch, fault):
    correct_solve = engines.ActiveSetEngine.solve

    def faulty_solve(self, *arguments):
        solutions = correct_solve(self, *arguments)
        if fault == "primal":
            solutions.y[:, :1] -= 0.5
        elif fault == "dual":
            solutions.z[:, :1] += 1
        elif fault == "infeasible":
            solutions.status[:1] = batch.INFEASIBLE
        else:
            solutions.y[:, :1] = np.nan
        return solutions

    monkeypatch.setattr(engines.ActiveSetEngine, "solve", faulty_solve)
    planted = planted_qp(24)
    result = sc.solve(planted.problem, method="lshaped")
    assert_planted(result, planted)
    assert all(entry.fallbacks for entry in result.history)


@pytest.mark.parametrize("method", METHODS)
def test_infeasibility_names_its_scenarios(method):
    def message(lower, upper, **more):
        data = {"c": [1], "d": [0], "T": [[1]], "W": [[1]], "y_upper": 1, "h_lower": lower, "h_upper": upper}
        result = sc.solve(sc.TwoStageQP(**data, **more), method=method)
        assert (result.status, result.lower_bound, result.x) == ("infeasible", np.inf, None)
        return result.message.split(" The conflict is in")[0]

    assert message([[0], [9], [1]], None, x_upper=5).endswith("in scenario 1.")
    assert message([[0], [9], [1]], [[20], [20], [3]]).endswith("scenario 1, scenario 2 together.")
    assert message([[0], [4]], [[9], [3]]).endswith("in scenario 1.")
    assert "first-stage constraints" in message([0], None, A=[[1]], b_upper=-1)
    assert "integer" in message([[0], [1.2]], [[0.8], [9]], integer=True)


@pytest.mark.parametrize("method", METHODS)
def test_unbounded_only_if_feasible(method):
    def status(**data):
        return sc.solve(sc.TwoStageQP(**data), method=method).status

    assert status(c=[1], d=[[1], [-3]], T=[[-1]], W=[[1]], h_upper=[0]) == "unbounded"
    assert status(c=[1], d=[[1], [-1.9]], T=[[-1]], W=[[1]], h_upper=[0]) == "solved"
    assert status(c=[1], d=[-3], D=[[1e-3]], T=[[-1]], W=[[1]], h_upper=[0]) == "solved"
    free = {"c": [1], "d": [-1, 0], "T": [[1]], "W": [[0, 1]], "y_upper": [np.inf, 1], "x_upper": 1}
    assert status(**free, h_lower=[[0], [2]]) == "unbounded"
    assert status(**free, h_lower=[[0], [3]]) == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_a_scenario_of_probability_zero_constrains_but_costs_nothing(method):
    data = {"c": [1], "d": [[1, 0], [-1, 0]], "T": [[1]], "W": [[0, 1]], "y_upper": [np.inf, 1]}
    result = sc.solve(sc.TwoStageQP(**data, h_lower=[[0], [4]], probabilities=[1, 0]), method=method)
    assert result.objective == pytest.approx(3)


@pytest.mark.parametrize("method", METHODS)
def test_maximising_with_a_constant_and_no_rows(method):
    problem = sc.TwoStageQP(c=[4], Q=[[-2]], d=[[2], [6]], D=[[-2]], constant=10, maximize=True)
    result = sc.solve(problem, method=method)
    assert result.objective == result.lower_bound == pytest.approx(10 + 4 + (1 + 9) / 2)
    assert result.upper_bound >= 19 - 1e-8
    assert result.recourse(1) == pytest.approx([3])


def test_auto_keeps_the_extensive_form_for_tiny_problems():
    assert sc.solve(newsvendor([1, 2])).method == "extensive"
    assert sc.solve(newsvendor([1, 2]), cuts="single").method == "lshaped"
    assert sc.solve(newsvendor(np.arange(10.0**4))).method == "lshaped"


@pytest.mark.parametrize(
    ("module", "limit", "disabling_value"),
    [(shard, "LARGEST_HESSIAN", 0), (lshaped_solve, "MIN_COST_FOR_SAMPLE", np.inf)],
    ids=["Hessian", "starting samples"],
)
def test_each_acceleration_saves_iterations(monkeypatch, module, limit, disabling_value):
    def iterations():
        total = 0
        for seed in range(3):
            planted = planted_qp(30_000, seed=seed)
            result = sc.solve(planted.problem, workers=0, tol=1e-8)
            assert_planted(result, planted)
            total += result.iterations
        return total

    with_it = iterations()
    monkeypatch.setattr(module, limit, disabling_value)
    assert with_it < iterations()


def test_bad_trial_points_are_rejected_early():
    rng = np.random.default_rng(0)
    n = 20
    data = {"c": np.ones(n), "d": np.full(n, 8.0), "T": np.eye(n) + 0.1 * rng.random((n, n)), "W": np.eye(n)}
    problem = sc.TwoStageQP(**data, h_lower=rng.lognormal(size=(20_000, n)))
    exact, inexact = (sc.solve(problem, workers=0, inexact=flag) for flag in (False, True))
    assert inexact.objective == pytest.approx(exact.objective, rel=1e-6)
    assert min(entry.solves for entry in inexact.history) == 5000
    assert min(entry.solves for entry in exact.history) == 20_000


def test_a_sample_of_a_continuous_distribution_approaches_the_closed_form():
    result = sc.solve(newsvendor(stats.uniform(0, 90)), samples=4000, seed=3)
    assert result.x == pytest.approx([60], abs=2)
    assert result.objective == pytest.approx(-60, abs=3)
    assert "sample-average" in result.message
    assert result.scenarios == 4000


@pytest.mark.parametrize("method", ["lshaped", "extensive"])
def test_an_exact_method_asks_for_a_sample_of_what_cannot_be_enumerated(method):
    with pytest.raises(sc.InputError, match="samples"):
        sc.solve(newsvendor(stats.norm(50, 5)), method=method)
    with pytest.raises(sc.InputError, match=r"10\^30.*samples"):
        sc.solve(sc.TwoStageQP(c=[1], d=[sc.Discrete(range(10))] * 30), method=method)


def test_limits_and_interrupts_return_the_best_so_far():
    problem = sc.read(MICROGRID)
    best = sc.solve(problem, method="extensive").objective

    def press_ctrl_c(entry):
        if entry.iteration == 2:
            raise KeyboardInterrupt

    stops = [
        ("iteration_limit", {"max_iterations": 2}),
        ("interrupted", {"callback": lambda entry: entry.iteration == 2}),
        ("interrupted", {"callback": press_ctrl_c}),
    ]
    for status, options in stops:
        result = sc.solve(problem, method="lshaped", **options)
        assert (result.status, result.certificate, result.iterations) == (status, "feasible", 2)
        assert result.lower_bound <= best < result.upper_bound == result.objective
    for method in METHODS:
        result = sc.solve(problem, method=method, time_limit=0)
        assert (result.status, result.certificate, result.x) == ("time_limit", "none", None)


def test_an_unreachable_tolerance_is_not_called_solved():
    planted = planted_qp(40, condition=(1e4, 1e4))
    result = sc.solve(planted.problem, method="lshaped", tol=1e-17)
    assert result.status == "stalled" or result.lower_bound == result.upper_bound
    assert result.objective == pytest.approx(planted.objective, abs=1e-7)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "simplex"},
        {"tol": 0},
        {"tol": np.nan},
        {"samples": 0},
        {"workers": -1},
        {"cuts": 0},
        {"seed": 1.5},
        {"seed": None},
        {"abs_tol": -1},
        {"confidence": 95},
        {"sampling": "halton"},
        {"cvar_weight": 2},
        {"cvar_level": 1, "cvar_weight": 1},
        {"beta": -1},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(sc.InputError, match=f"^{next(iter(option))}: expected"):
        sc.solve(newsvendor([1, 2]), **option)
