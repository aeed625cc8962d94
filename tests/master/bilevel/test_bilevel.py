"""Bilevel programs: known optima, verification of the follower, scenarios, checkpoints and files."""

import csv
import itertools
import json

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.problems.bilevel.generators import calamai_vicente
from scenarist.reports.stored import result_from_dict

from support.bilevel_cases import LINEAR_FOLLOWERS, POLYGON, SMALL, entry_game, random_linear, x, y, y2
from support.commands import run_cli
from support.marks import one_in
from support.paths import ROOT

xi = ca.SX.sym("xi")
BOX = {"x_lower": -1, "x_upper": 1, "y_lower": -1, "y_upper": 1}


def assert_reaches(result, best, certificate=None):
    assert result.status == "solved"
    assert result.objective == pytest.approx(best, rel=1e-5, abs=1e-5)
    assert certificate in (None, result.certificate)


@pytest.mark.parametrize("name, method", one_in(5, itertools.product(SMALL, ["auto", "penalty"])))
def test_the_small_problems_reach_their_global_values(name, method):
    problem, best = SMALL[name]
    result = sc.solve(problem, method=method)
    assert_reaches(result, best)
    assert (result.certificate == "global") == (method == "auto" and name not in ("BP1", "BP2", "YZZ1"))
    assert result.follower_gap <= 1e-5
    assert "optimistic" in result.message


@pytest.mark.parametrize(
    "name, form", one_in(7, itertools.product(LINEAR_FOLLOWERS, ["strong-duality", "gap-penalty"]))
)
def test_forms_for_linear_followers(name, form):
    problem, best = SMALL[name]
    assert_reaches(sc.solve(problem, reformulation=form, starts=8), best)


def test_distinct_local_solutions_are_listed():
    result = sc.solve(SMALL["AW1"][0], method="interior")
    found = [(solution.objective, *solution.x, *solution.y) for solution in result.local_solutions]
    assert np.allclose(found, [(-49, 16, 11), (-15, 0, 5)], atol=1e-5)
    assert sum(solution.starts for solution in result.local_solutions) == 20
    assert result.certificate == "second_order"
    assert result.lower_bound == -np.inf


@pytest.mark.parametrize(
    "seed, method",
    one_in(5, [(seed, "auto") for seed in range(0, 40, 8)])
    + one_in(2, [(seed, "branch-and-bound") for seed in range(40) if seed % 8]),
)
def test_branch_and_bound_matches_enumeration(seed, method):
    problem, best = random_linear(seed)
    result = sc.solve(problem, method=method)
    if best == np.inf:
        assert (result.status, result.x) == ("infeasible", None)
    else:
        assert_reaches(result, best, "global")
        assert result.lower_bound <= best + 1e-7


def test_multipliers_may_be_as_large_as_they_like():
    """After Pineda and Morales (2019): any big M below a million would cut off the optimum."""
    problem = sc.Bilevel(
        x, y, x + y, y, None, x - 1e-6 * y - 1, x_lower=0, x_upper=2, y_lower=0, maximize=True
    )
    assert_reaches(sc.solve(problem, method="branch-and-bound"), 2 + 1e6, "global")


CONVEX = {
    "exp": (lambda x, y, m: 8 * m.exp(-x / 4) - y, None),
    "quartic": (lambda x, y, m: (x - 9) ** 4 / 100 + (y - 4) ** 2 + (x**2 - x * y) / 50, None),
    "abs": (lambda x, y, m: m.fabs(x - 9) + 3 * m.fabs(y - 4), None),
    "norm": (lambda x, y, m: m.sqrt((x - 8) ** 2 + (y - 9) ** 2), None),
    "powers": (lambda x, y, m: 30 / (x + 1) - m.log(y + 1) + x**1.5 / 9, None),
    "disc": (lambda x, y, m: -y, lambda x, y: (x - 7) ** 2 + y**2 - 50),
}


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_leader_is_solved_globally(name):
    leader, limit = CONVEX[name]
    grid = np.linspace(0, 16, 1_600_001)
    response = np.maximum.reduce([(10 - grid) / 2, (grid - 6) / 2, 2 * grid - 21])
    feasible = limit(grid, response) <= 0 if limit else True
    best = np.where(feasible, leader(grid, response, np), np.inf).min()
    problem = sc.Bilevel(x, y, leader(x, y, ca), y, limit(x, y) if limit else None, POLYGON, x_lower=0)
    assert_reaches(sc.solve(problem, method="branch-and-bound"), best, "global")


@pytest.mark.parametrize(
    "leader, follower",
    [
        (x * y, y**2),
        (-ca.exp(x), y**2),
        (1 / (x - 20), y**2),
        (x**3, y**2),
        (x, -(y**2)),
        (x, x**2 * y),
        (x, y**4),
    ],
)
def test_branch_and_bound_refuses_what_it_cannot_prove(leader, follower):
    with pytest.raises(sc.InputError, match="method: branch-and-bound needs"):
        sc.solve(sc.Bilevel(x, y, leader, follower, **BOX), method="branch-and-bound")


@pytest.mark.parametrize(
    "arguments, value",
    one_in(
        4,
        [
            ((4, 2, [1.5, 3]), 0.3125),
            ((10, 10, [1] * 7 + [2, 2, 7]), 0.75),
            ((10, 60, [1.6] * 5 + [3] * 5), 1.7),
            ((50, 50, [1.2, 3] * 25), 25 * (0.04 + 1) / 4),
            ((6, 6, [1.2, 3, 1.8] * 2, True), 2 * (0.04 + 1 + 0.64) / 4),
        ],
    ),
)
def test_calamai_vicente(arguments, value):
    generated = calamai_vicente(*arguments)
    assert generated.objective == pytest.approx(value)
    assert_reaches(sc.solve(generated.problem, starts=4), value, "global")


@pytest.mark.parametrize("method", ["auto", "penalty"])
def test_a_stationary_point_that_the_follower_would_not_choose_is_cut_off(method):
    """The follower's maximum y = 0 meets its KKT conditions, and would give the leader 0."""
    result = sc.solve(sc.Bilevel(x, y, x**2 + (y - 0.1) ** 2, -(y**2), **BOX), method=method, starts=6)
    assert_reaches(result, 0.81)
    assert result.y == pytest.approx([1], abs=1e-5)


def test_the_leader_chooses_among_responses_that_are_tied_at_one_x_alone():
    """At x = 0 every y is a best response. Nearby, the follower takes y = −1 or y = x²."""
    result = sc.solve(sc.Bilevel(x, y, 2 * x - 3 * y, x * y**2 / 2 - x**3 * y, **BOX), starts=8)
    assert result.status == "solved"
    assert [*result.x, *result.y] == pytest.approx([0, 1], abs=1e-2)


def test_an_optimum_where_the_follower_changes_sides():
    """The follower takes y = −1 if x < 0, and the leader would have both that and x = 0.5."""
    result = sc.solve(sc.Bilevel(x, y, (x - 0.5) ** 2 + (y + 1) ** 2, -(y**2) - x * y, **BOX), starts=8)
    assert_reaches(result, 0.25)
    assert [*result.x, *result.y] == pytest.approx([0, -1], abs=1e-5)


def test_only_points_that_the_follower_would_not_choose():
    result = sc.solve(sc.Bilevel(x, y, x**2, -(y**2), y**2 - 0.25, **BOX), starts=4)
    assert (result.status, result.x, result.objective) == ("stalled", None, None)


def test_a_false_local_optimum_of_the_single_level_form_is_left():
    """At x = 5 the follower has one feasible point and a ray of multipliers, yet a smaller x is better."""
    problem = sc.Bilevel(x, y, x + 0.1 * y, -y, None, x + y - 5, x_lower=0, y_lower=0, start=5)
    for options in ({"method": "penalty"}, {"reformulation": "gap-penalty"}):
        assert_reaches(sc.solve(problem, starts=1, **options), 0.5)


def test_unbounded_and_infeasible():
    assert sc.solve(sc.Bilevel(x, y, -x - y, (y - x) ** 2), starts=2).status == "unbounded"
    assert sc.solve(sc.Bilevel(x, y, x, y, 1 - y, x_lower=0, y_lower=0), starts=2).status == "infeasible"
    assert sc.solve(sc.Bilevel(x, y, x**2, y), starts=2).status == "infeasible"


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_equalities_maximising_and_the_followers_units(kind, scale):
    u, v = kind.sym("u", 2), kind.sym("v", 2)
    problem = sc.Bilevel(
        u, v, -ca.sumsqr(u - 1) - ca.sumsqr(v), -scale * ca.sumsqr(v - u), maximize=True,
        follower_maximize=True, leader_equalities=u[0] - 2 * u[1], follower_equalities=ca.sum1(v) - 1,
    )  # fmt: skip
    result = sc.solve(problem, starts=2)
    assert_reaches(result, -19 / 22, "global")
    assert result.y == pytest.approx([17 / 22, 5 / 22], abs=1e-5)
    assert result.follower_objective == pytest.approx(-scale * (7 / 11) ** 2 / 2, rel=1e-4)


@pytest.mark.parametrize("count, method", [(3, "auto"), (3, "penalty"), (40, "auto"), (1500, "auto")])
def test_scenarios(count, method, tmp_path):
    rng = np.random.default_rng(count)
    a = rng.uniform(20, 120, count)
    weights = rng.dirichlet(np.ones(count))
    grid = np.linspace(0, 60, 6001)[:, None]
    result = sc.solve(entry_game(a, weights), method=method, starts=6)
    assert_reaches(result, ((grid * (a - grid - np.maximum(a - 10 - grid, 0) / 2 - 10)) @ weights).max())
    assert result.y is None
    assert result.scenarios == count
    result.outcomes_to_csv(tmp_path / "outcomes.csv")
    with (tmp_path / "outcomes.csv").open() as file:
        responses = [float(row["y"]) for row in csv.DictReader(file)]
    assert responses == pytest.approx(np.maximum(a - 10 - result.x, 0) / 2, abs=1e-3)
    assert result.recourse(count - 1) == pytest.approx(responses[-1:])


def test_a_distribution_is_sampled():
    result = sc.solve(entry_game(stats.uniform(90, 20)), starts=2)
    assert result.x == pytest.approx([45], abs=1e-2)
    assert "sample-average" in result.message


def test_cuts_among_scenarios():
    follower = -(y**2) - (x + xi) * y
    problem = sc.Bilevel(x, y, (x - 0.3) ** 2 + (y + 1) ** 2, follower, None, None, xi, [0, 0.1, 0.2], **BOX)
    assert_reaches(sc.solve(problem, starts=8), 0.25)


def test_few_scenarios_are_solved_globally():
    problem = sc.Bilevel(x, y, (x - xi) ** 2 + y**2, (y - x + xi) ** 2, None, None, xi, [1, 2, 4], y_lower=0)
    assert_reaches(sc.solve(problem, starts=2), 2, "global")


def objectives_and_starts(result):
    return [(solution.objective, solution.starts) for solution in result.local_solutions]


def test_a_stopped_run_resumes(tmp_path):
    problem, _ = SMALL["HJS1"]
    options = {"method": "interior", "starts": 8, "checkpoint": tmp_path}
    first = sc.solve(problem, callback=lambda entry: entry.iteration == 5, **options)
    assert first.status == "interrupted"
    assert first.follower_gap < 1e-6
    whole = sc.solve(problem, method="interior", starts=8)
    seen = []
    resumed = sc.solve(problem, callback=seen.append, **options)
    assert len(seen) == 3
    assert objectives_and_starts(resumed) == objectives_and_starts(whole)
    with pytest.raises(sc.InputError, match="another problem"):
        sc.solve(SMALL["AW1"][0], **options)


def test_a_run_of_many_scenarios_resumes_after_its_pilot_sample(tmp_path):
    problem = entry_game(np.linspace(90, 110, 100))
    options = {"starts": 3, "checkpoint": tmp_path}
    seen = []
    assert sc.solve(problem, callback=lambda entry: entry.iteration == 5, **options).status == "interrupted"
    assert_reaches(sc.solve(problem, callback=seen.append, **options), 45**2 / 2)
    assert "start" not in {entry.phase for entry in seen}


def test_a_time_limit_of_zero():
    assert sc.solve(SMALL["HJS1"][0], time_limit=0).status == "time_limit"
    result = sc.solve(SMALL["HJS1"][0], method="branch-and-bound", time_limit=0)
    assert (result.status, result.certificate) == ("time_limit", "none")


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: sc.Bilevel(x, x, x, x), "symbol"),
        (lambda: sc.Bilevel(x, y, x + xi, y), "leader: .*xi"),
        (lambda: sc.Bilevel(x, y2, x, y2), "follower: "),
        (lambda: sc.Bilevel(x, y, x, ca.fabs(y)), "follower: abs"),
        (lambda: sc.Bilevel(x, y, x, y, y_lower=[0, 1]), "y_lower"),
        (lambda: sc.Bilevel(x, y, x, y, scenarios=[1, 2]), "xi: give the symbols"),
        (lambda: sc.Bilevel(x, y, x, y, xi=xi), "scenarios: expected"),
        (lambda: sc.solve(SMALL["GS1"][0], reformulation="gap-penalty"), "reformulation: .* linear program"),
        (lambda: sc.solve(SMALL["GS1"][0], method="lshaped"), "method: expected"),
        (lambda: sc.solve(SMALL["GS1"][0], samples=5), "samples: does not apply"),
        (lambda: sc.solve(sc.MPCC(x, x**2), method="penalty"), "method: expected"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sc.InputError, match=message):
        make()


def test_a_result_survives_json():
    record = json.loads(json.dumps(sc.solve(SMALL["AW1"][0], starts=6).to_dict()))
    assert record["y"] == {"y": pytest.approx(11)}
    assert result_from_dict(record).to_dict() == record


# The follower's y comes first. It maximises y ≤ x/2; the leader minimises (x − 4)² + y, so x = 3.75.
LEVELS = """\
g3 1 1 0
 2 1 2 0 0
 0 1
 0 0
 0 2 0
 0 0 0 1
 0 0 0 0 0
 2 2
 0 0
 0 0 0 0 0
S0 2 level
0 2
1 1
S1 1 level
0 2
C0
n0
O0 0
o5
o0
v1
n-4
n2
O1 1
n0
r
1 0
b
1 10
0 -1 9
k1
1
J0 2
0 1
1 -0.5
G0 1
0 1
G1 1
0 1
"""


def test_a_file_with_levels(tmp_path):
    path = tmp_path / "levels.nl"
    path.write_text(LEVELS)
    shown = run_cli("solve", path, "--starts", 2)
    assert shown.returncode == 0
    assert "global" in shown.stdout
    assert "response\n  x0  1.875" in shown.stdout
    assert "second stage  1 rows, 1 variables" in run_cli("inspect", path).stdout
    assert "is a bilevel program" in run_cli("convert", path, tmp_path / "out.mps").stderr
    assert run_cli(tmp_path / "levels", "-AMPL", "starts=2").returncode == 0
    *_, first, second, last = (tmp_path / "levels.sol").read_text().splitlines()
    assert (float(first), float(second), last) == (pytest.approx(1.875), pytest.approx(3.75), "objno 0 0")


def test_a_level_that_is_neither(tmp_path):
    path = tmp_path / "levels.nl"
    path.write_text(LEVELS.replace("1 1\nS1", "1 3\nS1"))
    with pytest.raises(sc.InputError, match=r"levels\.nl: x1 has level 3"):
        sc.read(path)


def test_the_example():
    """With the cap binding and prices 32 ± d, households shift d/2 to the night."""
    d = np.linspace(0, 10, 100_001)
    need = 10.4
    profits = (2 + d) * (0.7 * need - d / 2) + (20 - d) * (0.3 * need + d / 2)
    assert_reaches(sc.solve(sc.read(ROOT / "examples" / "pricing.py"), starts=4), profits.max())
