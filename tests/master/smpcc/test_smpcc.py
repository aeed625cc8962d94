"""Stochastic MPCCs, against their extensive forms, planted solutions and closed forms."""

import csv
import json
import pickle
import time

import casadi as ca
import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import scenarist as sc
from scenarist.master.nonlinear.complementarity import PAIR_TREATMENTS
from scenarist.master.nonlinear.presets import PRESETS
from scenarist.master.nonlinear.system import BlockSystem
from scenarist.master.run.options import SUBSETS, Options
from scenarist.master.run.progress import Progress
from scenarist.master.smpcc.scenario_blocks import ScenarioBlocks
from scenarist.master.smpcc.stages import Stages
from scenarist.problems.nonlinear.model import NO_XI
from scenarist.problems.smpcc.generators import planted_sqpcc, stackelberg
from scenarist.workers.nonlinear import newton
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.initial_point import start_at
from scenarist.workers.nonlinear.messages import SearchPath
from scenarist.workers.pool.base import LocalPool
from scenarist.workers.pool.elastic import ElasticPool
from scenarist.workers.smpcc.shard import BlockShard

from support.commands import run_cli
from support.marks import one_in
from support.paths import ROOT

x, y, xi = (ca.SX.sym(name) for name in ("x", "y", "xi"))
DEMAND = np.random.default_rng(0).lognormal(3, 0.5, 301)


def solved(problem, **options):
    result = sc.solve(problem, **{"workers": 0} | options)
    assert result.status == "solved", result.message
    return result


def dense(blocks, matrix, k):
    half = np.zeros((blocks.form.size,) * 2)
    np.add.at(half, blocks.form.kkt, matrix[k])
    return half + half.T - np.diag(half.diagonal())


def decomposed(treatment, concavity, count=7):
    """Return a system at a random point, the blocks of its three chunks, and its barrier parameters."""
    rng = np.random.default_rng(3)
    u = ca.SX.sym("u", 3)
    v = ca.SX.sym("v", 4)
    p = ca.SX.sym("p", 2)
    objective = (
        ca.sumsqr(u) + ca.sumsqr(v) + ca.sin(u[0] * v[1]) * p[0] - concavity * (u[1] ** 2 + p[1] * v[3] ** 2)
    )
    rows = [ca.sumsqr(u), u[0] + u[2], v[0] * u[1] + v[2] + p[1], ca.exp(v[1] / 4) - u[2] * p[0]]
    weights = rng.dirichlet(np.ones(count))
    problem = sc.StochasticMPCC(
        u,
        v,
        p,
        scenarios=rng.uniform(-1, 1, (count, 2)),
        probabilities=weights,
        objective=objective,
        constraints=rows,
        lower=[0, 1, 0, -1],
        upper=[9, 1, 0, 4],
        complements=(v[0], v[1] + u[0]),
        x_lower=-3,
    )
    preset = PRESETS["interior"]._replace(complementarity=treatment)
    scaled = Stages(problem.numerical_model).scaled(np.zeros(3), np.ones(7), preset, None)
    parameters = PAIR_TREATMENTS[treatment]().initial_parameters(mu=0.1, penalty=1.0)
    first_stage = Blocks(scaled.first, NO_XI, np.ones(1))
    edges = np.array([0, 2, 5, count])
    shard = BlockShard(
        form=scaled.second, scenarios=problem.numerical_model.scenarios, edges=edges, total=count
    )
    pool = ElasticPool(0, None, 1, np.inf)
    progress = Progress(Options(), 1.0, time.monotonic())
    second_stage = ScenarioBlocks(pool, shard, progress, rule="all", separate_steps=True)
    start_at(first_stage, parameters, rng.normal(size=3), 0.5)
    system = BlockSystem(first_stage, second_stage)
    second_stage.start_at(parameters, np.append(system.linked_x, rng.normal(size=4)), 0.5)
    for blocks in (first_stage, *(chunk.all_blocks for chunk in shard.chunks)):
        blocks.iterate = blocks.iterate._replace(
            y=rng.uniform(0, 0.2, blocks.iterate.y.shape), z=rng.uniform(1, 2, blocks.iterate.z.shape)
        )
    return system, [chunk.all_blocks for chunk in shard.chunks], parameters


def assembled(system, batches, parameters, shifted):
    """Return the whole KKT matrix, with the first stage's unknowns first, and its right side."""
    first_stage = system.first_stage
    shift_factor = 1.0 if shifted else 0.0
    matrix = dense(
        first_stage,
        newton.assemble(
            first_stage, parameters, first_stage.direct_solver.shifts[0] * shift_factor, 0.0, np.zeros((3, 3))
        ),
        0,
    )
    rhs = -np.append(
        newton.barrier_gradient(first_stage, parameters), first_stage.linearisation(parameters).c
    )
    for blocks in batches:
        values = newton.assemble(
            blocks, parameters, blocks.direct_solver.shifts[:, None] * shift_factor, 0.0, None
        )
        for k, weight in enumerate(blocks.weights):
            added = blocks.form.size - 3
            place = np.append(np.arange(3), len(rhs) + np.arange(added))
            matrix, rhs = np.pad(matrix, (0, added)), np.pad(rhs, (0, added))
            matrix[np.ix_(place, place)] += weight * dense(blocks, values, k)
            rhs[place] -= weight * np.append(
                newton.barrier_gradient(blocks, parameters)[k], blocks.linearisation(parameters).c[k]
            )
    return matrix, rhs


@pytest.mark.parametrize("treatment", ["penalty", "relaxation"])
@pytest.mark.parametrize("concavity", [0, 30])
def test_the_decomposed_step_and_inertia_are_those_of_the_assembled_system(treatment, concavity):
    system, batches, parameters = decomposed(treatment, concavity)
    first_stage = system.first_stage
    step = system.newton_step(parameters, SearchPath.LINE)
    assert (step.max_shift > 0) == bool(concavity)
    matrix, rhs = assembled(system, batches, parameters, True)
    found = [
        first_stage.newton.solution[0],
        *(np.hstack([blocks.direction.v[:, 3:], blocks.direction.y]).ravel() for blocks in batches),
    ]
    assert np.concatenate(found) == pytest.approx(np.linalg.solve(matrix, rhs), rel=1e-9, abs=1e-9)
    constraints = first_stage.form.m + 7 * batches[0].form.m
    assert (np.linalg.eigvalsh(matrix) < 0).sum() == constraints

    for blocks in batches:
        blocks.direct_solver.load(newton.assemble(blocks, parameters, 0.0, 0.0, None))
        blocks.direct_solver.factorise()
    schur = sum(np.tensordot(blocks.weights, blocks.direct_solver.ldl.schur, 1) for blocks in batches)
    first_stage.direct_solver.load(newton.assemble(first_stage, parameters, 0.0, 0.0, schur))
    first_stage.direct_solver.factorise()
    negatives = sum(blocks.direct_solver.ldl.negative_pivots.sum() for blocks in (first_stage, *batches))
    assert negatives == (np.linalg.eigvalsh(assembled(system, batches, parameters, False)[0]) < 0).sum()
    assert (negatives > constraints) == bool(concavity)


@pytest.mark.parametrize("count", [1, 10, 300, pytest.param(3000, marks=pytest.mark.more)])
def test_planted_solutions_are_found(count):
    planted = planted_sqpcc(count, margin=0.05, seed=count)
    result = solved(planted.problem())
    assert result.x == pytest.approx(planted.x, abs=1e-8)
    assert result.objective == pytest.approx(planted.cost(planted.x, planted.y), abs=1e-10)
    assert (result.certificate, result.stationarity, result.scenarios) == ("second_order", "strong", count)
    assert result.residual < 1e-8
    assert result.iterations <= 30
    assert result.recourse(count - 1) == pytest.approx(planted.y[-1], abs=1e-7)


@pytest.mark.parametrize("many_count", one_in(2, [1000, 10_000]))
def test_nearly_degenerate_scenarios_do_not_slow_the_run(many_count):
    """They put other local minima within about 1/K of the planted one."""
    few, many = (planted_sqpcc(count) for count in (100, many_count))
    result = solved(many.problem())
    assert result.objective == pytest.approx(many.cost(many.x, many.y), abs=1e-7)
    assert result.iterations <= 2 * solved(few.problem()).iterations


@pytest.mark.parametrize(
    "options",
    [{"subset": rule} for rule in SUBSETS[1:]]
    + [{"method": name} for name in ("linear-fast", "curvilinear-fast", "argaez")]
    + [{"step": "dense"}, {"barrier": "adaptive"}, {"acceptance": "luksan"}],
    ids=str,
)
def test_other_parts_and_kkt_sampling_end_at_the_same_point(options):
    planted = planted_sqpcc(400, margin=0.1, seed=1)
    result = solved(planted.problem(), **options)
    assert result.x == pytest.approx(planted.x, abs=1e-7)
    moving = [entry.solves for entry in result.history]
    assert (moving[0] < 100, moving[-1], moving) == ("subset" in options, 400, sorted(moving))


def test_a_sample_that_misses_the_binding_scenario_is_not_trusted():
    problem = sc.StochasticMPCC(x, y, xi, DEMAND, None, x + y**2 / 100, [y - x, xi - y], upper=0)
    for rule in SUBSETS:
        assert solved(problem, subset=rule).x == pytest.approx([DEMAND.max()])
    assert sc.solve(problem, subset="residual-sorted", max_iterations=2).certificate == "none"


def test_a_convex_problem_agrees_with_cvxpys_extensive_form():
    rng = np.random.default_rng(0)
    u = ca.SX.sym("u", 3)
    v = ca.SX.sym("v", 3)
    p = ca.SX.sym("p", 2)
    table = rng.lognormal(0, 0.4, (40, 2))
    weights = rng.dirichlet(np.ones(40))
    costs = np.array([1.0, 2, 3])
    objective = ca.dot(costs, u) + p[1] * ca.dot(costs[::-1], v**1.5) - 20 * p[0] * ca.log(1 + ca.sum1(v))
    rows = [v - u, ca.sumsqr(u), u[0] - u[1]]
    problem = sc.StochasticMPCC(
        u, v, p, table, weights, objective, rows, [-np.inf] * 4 + [0], [0, 0, 0, 2, 0], y_lower=0
    )
    U = cp.Variable(3)
    V = cp.Variable((40, 3), nonneg=True)
    recourse = cp.multiply(table[:, 1], V**1.5 @ costs[::-1]) - 20 * cp.multiply(
        table[:, 0], cp.log(1 + cp.sum(V, axis=1))
    )
    ball = cp.sum_squares(U) <= 2
    expected = cp.Problem(
        cp.Minimize(costs @ U + weights @ recourse), [ball, U[0] == U[1], U[None] >= V]
    ).solve()
    result = solved(problem)
    assert (result.objective, result.recourse(7)) == (
        pytest.approx(expected),
        pytest.approx(V.value[7], abs=1e-4),
    )
    assert result.constraint_names == ("constraint 3", "constraint 4")
    assert result.multipliers[0] == pytest.approx(-ball.dual_value, rel=1e-3)


@pytest.mark.parametrize("written", ["rows", "min"])
def test_the_newsvendor_buys_the_critical_quantile(written):
    if written == "rows":
        problem = sc.StochasticMPCC(x, y, xi, DEMAND, None, x - 3 * y, [y - x, y - xi], upper=0, y_lower=0)
    else:
        problem = sc.StochasticMPCC(x, y, xi, DEMAND, None, x + y**2 - 3 * ca.fmin(x, xi))
    assert solved(problem).x == pytest.approx([np.sort(DEMAND)[200]])


def test_a_nonlinear_leader_agrees_with_the_same_problem_written_out():
    problem = stackelberg(12)
    count = 12
    model = problem.numerical_model.second
    leader = ca.SX.sym("leader")
    blocks = ca.SX.sym("blocks", 8, count)
    f, g = model.values.map(count)(
        ca.vertcat(ca.repmat(leader, 1, count), blocks), problem.numerical_model.scenarios.block(0, count)[0]
    )
    whole = sc.MPCC(
        [leader, blocks], ca.sum2(f) / count, complements=(blocks, g), x_lower=[1] + [0] * 96, start=10
    )
    assert solved(problem).objective == pytest.approx(-solved(whole).objective)


def test_a_saddle_in_x_is_left():
    """Each block is convex in y, and the cost in x alone is too; only the complement shows the saddle."""
    problem = sc.StochasticMPCC(x, y, xi, [1.0, 2, 3], None, x**2 + x**4 + y**2 - 2 * xi * x * y)
    stuck = sc.solve(problem, method="linear-fast")
    assert (stuck.status, stuck.second_order, stuck.x[0]) == ("stalled", False, 0)
    for method in ("auto", "curvilinear-fast"):
        result = solved(problem, method=method)
        assert (result.objective, result.certificate) == (
            pytest.approx(-((14 / 3 - 1) ** 2) / 4),
            "second_order",
        )


@pytest.mark.parametrize("paired", [False, True])
def test_a_saddle_inside_one_scenario_of_many_is_left(paired):
    table = np.where(np.arange(2000) == 1234, -1.0, 1.0)
    z = ca.SX.sym("z")
    objective = (x - 1) ** 2 + (y**2 + xi) ** 2 + (z - 1) ** 2
    pair = (z, z - x) if paired else None
    problem = sc.StochasticMPCC(x, [y, z], xi, table, None, objective, complements=pair)
    stuck = sc.solve(problem, method="linear-fast")
    assert (stuck.second_order, stuck.objective) == (False, pytest.approx(1))
    result = solved(problem)
    assert (result.objective, result.certificate) == (pytest.approx(1999 / 2000, abs=1e-10), "second_order")
    assert abs(result.recourse(1234)[0]) == pytest.approx(1)


def test_scenarios_that_are_not_strongly_stationary():
    v = ca.SX.sym("v", 3)
    objective = (x - xi) ** 2 + v[0] + v[1] - v[2]
    rows = v[2] - 4 * v[:2]
    result = solved(sc.StochasticMPCC(x, v, xi, DEMAND, None, objective, rows, None, 0, (v[0], v[1])))
    assert (result.objective, result.stationarity) == (pytest.approx(DEMAND.var()), "M")


def test_pairs_in_the_first_stage():
    u = ca.SX.sym("u", 2)
    objective = (u[0] - xi) ** 2 + (u[1] - 1) ** 2 + (y - u[0]) ** 2
    assert solved(
        sc.StochasticMPCC(u, y, xi, [2.0, 4], None, objective, complements=(u[0], u[1]))
    ).x == pytest.approx([3, 0])


def follower_problem(distribution):
    """The follower supplies max(ξ − x, 0) / 2."""
    return sc.StochasticMPCC(
        x, y, xi, distribution, None, x * (xi - x - y), complements=(y, 2 * y + x - xi), maximize=True
    )


@pytest.mark.parametrize("seeds", one_in(2, [range(2), range(2, 6)]), ids=str)
def test_a_distribution_gives_an_interval_for_the_decision_that_bounds_one_side(seeds):
    distribution = stats.norm(10, 4)

    def profit(leader):
        return integrate.quad(
            lambda a: leader * (a - leader - max(a - leader, 0) / 2) * distribution.pdf(a),
            -30,
            50,
            points=[leader],
        )[0]

    best = -optimize.minimize_scalar(lambda leader: -profit(leader), (1, 6)).fun
    covered = 0
    for seed in seeds:
        result = solved(
            follower_problem(distribution), samples=64, seed=seed, sampling="monte-carlo", confidence=0.99
        )
        covered += result.interval[0] <= profit(result.x[0]) <= result.interval[1]
        assert (result.lower_bound, result.upper_bound) == (result.interval[0], np.inf)
        assert (result.certificate, result.scenarios) == ("statistical", 64)
        assert "a lower bound only" in result.message
    assert covered == len(seeds)
    assert profit(solved(follower_problem(distribution)).x[0]) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("method", one_in(2, ["interior", "auto"]))
def test_a_decision_that_fails_on_fresh_scenarios_gets_no_bound(method):
    problem = sc.StochasticMPCC(x, y, xi, stats.norm(), None, x + y**2, [y - x, xi - y], upper=0)
    result = sc.solve(problem, samples=8, method=method)
    assert (result.interval, result.upper_bound) == (None, np.inf)
    assert "no recourse" in result.message


def test_scenarios_in_every_form(tmp_path):
    p = [ca.SX.sym("low"), ca.SX.sym("high")]
    frame = pd.DataFrame(
        {"scenario": ["a", "b"], "high": [5.0, 9], "low": [1.0, 1], "probability": [0.25, 0.75]}
    )
    frame.to_csv(tmp_path / "table.csv", index=False)
    table = [[1.0, 5], [1, 9]]
    forms = [
        (table, [0.25, 0.75]),
        (frame, None),
        (tmp_path / "table.csv", None),
        (sc.Discrete(table, [0.25, 0.75]), None),
    ]
    for scenarios, probabilities in [*forms, ([1, sc.Discrete([5, 9], [0.25, 0.75])], None), ([1, 8], None)]:
        result = solved(
            sc.StochasticMPCC(x, y, p, scenarios, probabilities, (x - p[1]) ** 2 + (y - p[0]) ** 2)
        )
        assert [*result.x, *result.recourse(0)] == pytest.approx([8, 1])

    solved(sc.StochasticMPCC(x, y, p, frame, None, (x - 2) ** 2 + (y - p[1]) ** 2 + p[0])).outcomes_to_csv(
        tmp_path / "out.csv"
    )
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        rows = [[row["scenario"], float(row["objective"]), float(row["y"])] for row in csv.DictReader(file)]
    assert rows == [["a", pytest.approx(1), pytest.approx(5)], ["b", pytest.approx(1), pytest.approx(9)]]


def test_matrix_symbols():
    u = ca.MX.sym("u", 2)
    v = ca.MX.sym("v")
    p = ca.MX.sym("p")
    problem = sc.StochasticMPCC(u, v, p, [1.0, 3], None, ca.sumsqr(u - p) + v, u[0] + u[1], 2, 2, (v, v - p))
    result = solved(problem)
    assert (result.objective, result.constraint_names) == (pytest.approx(6), ("constraint 0",))


def test_a_scenario_of_probability_zero_must_still_be_feasible():
    problem = sc.StochasticMPCC(x, y, xi, [1.0, 2, 5], [0.5, 0.5, 0], x + y, [y - x, xi - y], upper=0)
    assert solved(problem).objective == pytest.approx(6.5)


def test_infeasible_unbounded_and_undefined_problems():
    rows = [y - x, xi - y]
    assert (
        sc.solve(sc.StochasticMPCC(x, y, xi, [1.0, 2, 5], None, x, rows, upper=0, x_upper=4)).status
        == "infeasible"
    )
    assert sc.solve(sc.StochasticMPCC(x, y, xi, [1.0, 2], None, y - x, rows, upper=0)).status == "unbounded"
    result = sc.solve(sc.StochasticMPCC(x, y, xi, [1.0, -2, 3], None, x**2 + y**2 + ca.log(xi)))
    assert (result.status, result.message[:14]) == ("stalled", "In scenario 1:")


def test_limits_and_starts():
    problem = planted_sqpcc(50).problem()
    assert sc.solve(problem, max_iterations=3).iterations == 3
    assert sc.solve(problem, time_limit=0).status == "time_limit"
    assert sc.solve(problem, callback=lambda entry: True).status == "interrupted"
    wells = sc.StochasticMPCC(x, y, xi, [0.0, 0.2], None, (x**2 - 1) ** 2 + xi * x + y**2, start=2)
    assert solved(wells).x[0] > 0 > solved(wells, starts=8).x[0]


def test_replies_do_not_grow_with_a_chunk_and_trips_are_few(monkeypatch):
    call = LocalPool.call
    sizes = []

    def counted(pool, *arguments, **keywords):
        replies = call(pool, *arguments, **keywords)
        sizes.append(max(len(pickle.dumps(reply)) for reply in replies[0]))
        return replies

    monkeypatch.setattr(LocalPool, "call", counted)
    result = solved(planted_sqpcc(2000).problem())
    assert max(sizes) < 1000
    assert len(sizes) <= 5 * result.iterations + 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenarios": np.ones((3, 2))}, "scenarios: expected shape"),
        ({"scenarios": [1, np.nan]}, "is NaN"),
        ({"scenarios": None}, "scenarios: expected an array"),
        ({"probabilities": [0.2, 0.2]}, "probabilities"),
        ({"y": x}, "holds a symbol twice"),
        ({"objective": ca.SX.sym("other")}, "depends on other, which is not among x, y and xi"),
        ({"y_lower": 2, "y_upper": 1}, "y_lower.* is above y_upper"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(sc.InputError, match=message):
        sc.StochasticMPCC(**{"x": x, "y": y, "xi": xi, "scenarios": [1.0, 2]} | arguments)


def test_inexact_steps_and_bad_matrices_are_refused():
    with pytest.raises(sc.InputError, match="step: cg-cholesky"):
        sc.solve(planted_sqpcc(3).problem(), method="hei")
    with pytest.raises(sc.InputError, match=r"M: expected shape \(2, 2\)"):
        sc.StochasticMPCC.quadratic(M=np.eye(3), N=np.ones((2, 1)))


def test_the_example_from_the_command_line():
    path = ROOT / "examples" / "stackelberg.py"
    record = json.loads(run_cli("solve", path, "--json", "--samples", 256).stdout)
    assert (record["status"], record["upper_bound"]) == ("solved", None)
    assert record["interval"][0] < record["objective"] < record["interval"][1]
    assert "6 variables, 6 pairs" in run_cli("inspect", path).stdout
