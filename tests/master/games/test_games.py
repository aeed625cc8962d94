"""Nash games, against closed forms and against best responses that CVXPY finds."""

import json
import runpy

import numpy as np
import pytest
from scipy import stats

import scenarist as sc

from support.commands import run_cli
from support.marks import one_in
from support.oracle import optimum, random_problem
from support.paths import ROOT

COURNOT = ROOT / "examples" / "cournot.py"


def cournot_equilibrium(example):
    """Return the firms' capacities and profits, from the variables of the example's file.

    Firm i's condition is A − cᵢ − B Σx − (B + PENALTY E[(1 − share)²]) xᵢ = 0.
    """
    A, B = example["A"], example["B"]
    penalty_slopes = np.array(
        [
            example["PENALTY"] * share.probabilities @ (1 - share.values) ** 2
            for share in example["AVAILABILITY"]
        ]
    )
    x = np.linalg.solve(
        B * (1 + np.eye(3)) + np.diag(penalty_slopes), A - np.array(example["BUILDING_COSTS"])
    )
    return x, (B + penalty_slopes / 2) * x**2


@pytest.mark.parametrize("method", ["extensive", "lshaped", "newton", "sampled", "cut-sampling"])
def test_the_cournot_example_meets_its_closed_form(method):
    example = runpy.run_path(COURNOT)
    x, profits = cournot_equilibrium(example)
    result = sc.solve(example["problem"], method)
    exact = method not in ("sampled", "cut-sampling")
    assert (result.status, result.certificate) == ("solved", "equilibrium" if exact else "statistical")
    assert result.x == pytest.approx(x, rel=1e-4 if exact else 0.02)
    objectives = [player.objective for player in result.players]
    assert objectives == pytest.approx(profits, rel=2e-4 if exact else 0.04)
    assert [-player.cost for player in result.players] == objectives
    assert result.largest_gain <= (1e-6 * profits.min() if exact else result.optimality_gap + 1e-3)
    assert example["firms"][1].first_stage_variables[0].value == result.players[1].x[0] == result.x[1]


def test_the_command_reports_each_player():
    done = run_cli("solve", COURNOT, "--json")
    assert done.returncode == 0
    record = json.loads(done.stdout)
    x, profits = cournot_equilibrium(runpy.run_path(COURNOT))
    assert record["x"]["player2.capacity"] == pytest.approx(x[2], rel=1e-4)
    assert record["players"][0]["objective"] == pytest.approx(profits[0], rel=1e-4)
    assert record["largest_gain"] < 1e-3


def random_game(seed, kinds, symmetric=True):
    """Return each player's arrays, with tables of different lengths, and a coupling that their Q outweigh."""
    rng = np.random.default_rng(seed)
    data = [random_problem(seed + i, kind) for i, kind in enumerate(kinds)]
    coupling = {}
    for i, arrays in enumerate(data):
        arrays["Q"] = arrays.get("Q", 0) + 6 * np.eye(len(arrays["c"]))
        for j in range(i):
            coupling[i, j] = rng.uniform(-0.5, 0.5, (len(arrays["c"]), len(data[j]["c"])))
            coupling[j, i] = coupling[i, j].T if symmetric else rng.uniform(-1, 0, coupling[i, j].T.shape)
    return data, coupling


@pytest.mark.parametrize(
    ("seed", "kinds", "method"),
    one_in(
        2,
        [
            (0, ["complete"] * 3, "extensive"),
            (0, ["complete"] * 3, "lshaped"),
            (3, ["tight", "degenerate"], "lshaped"),
            (3, ["tight", "degenerate"], "extensive"),
            (7, ["integer", "tight"], "lshaped"),
            (7, ["integer", "tight"], "extensive"),
        ],
    ),
)
def test_no_player_can_do_better_by_cvxpy(seed, kinds, method):
    data, coupling = random_game(seed, kinds)
    check_equilibrium(data, coupling, method)


@pytest.mark.parametrize("seed", one_in(8, [*range(8), 30]))
def test_no_player_can_do_better_if_the_coupling_is_not_symmetric(seed):
    data, coupling = random_game(seed, ["complete", "tight", "degenerate"], symmetric=False)
    check_equilibrium(data, coupling, "auto")


def test_a_payment_by_one_player_alone_is_not_shared():
    # 2x₁ = 2, and 2x₀ + x₁ = 2.
    game = sc.NashGame([supplier(10)] * 2, {(0, 1): 1})
    for method in ("auto", "splitting"):
        result = sc.solve(game, method)
        assert result.x == pytest.approx([0.5, 1])
        assert result.recourse(0) == pytest.approx([9.5, 9])
    with pytest.raises(sc.InputError, match="has no potential"):
        sc.solve(game, "lshaped")


def check_equilibrium(data, coupling, method):
    """Solve a game, and check each player's cost against its best response to the others."""
    result = sc.solve(sc.NashGame([sc.TwoStageQP(**arrays) for arrays in data], coupling), method)
    assert result.certificate == "equilibrium"
    assert result.scenarios <= sum(len(arrays["probabilities"]) for arrays in data)
    for i, (arrays, player) in enumerate(zip(data, result.players, strict=True)):
        prices = sum(matrix @ result.players[j].x for (payer, j), matrix in coupling.items() if payer == i)
        response = arrays | {"c": arrays["c"] + prices}
        assert player.cost == pytest.approx(optimum(response), rel=1e-5, abs=1e-5)
        assert player.cost == pytest.approx(optimum(response, x_fixed=player.x), rel=1e-5, abs=1e-5)


def supplier(demand):
    """Return a player that pays x² for its supply, and 2 for each unit by which that is short of demand."""
    return sc.TwoStageQP(c=[0], Q=[[2]], d=[2], T=[[1]], W=[[1]], h_lower=[demand])


def test_distributions_are_sampled_and_a_sample_is_verified_as_such():
    # 2x + x/2 = 2 P(demand > x) = 2 (1 − x/4), so x = 2/3.
    game = sc.NashGame([supplier(stats.uniform(0, 4))] * 2, {(0, 1): 0.5, (1, 0): 0.5})
    whole = sc.solve(game)
    sample = sc.solve(game, samples=2000)
    assert (whole.certificate, sample.certificate) == ("statistical", "equilibrium")
    assert np.append(whole.x, sample.x) == pytest.approx(2 / 3, abs=0.02)
    assert "sample-average" in sample.message
    assert whole.players[0].cost == pytest.approx(31 / 9, abs=0.02)
    assert whole.largest_gain < 0.01


def test_an_outcome_of_probability_zero_still_binds():
    strict = sc.TwoStageQP(
        c=[1], d=[0], T=[[1]], W=[[0]], h_lower=[[1], [5], [2]], probabilities=[0.3, 0, 0.7]
    )
    assert sc.solve(sc.NashGame([strict, supplier(sc.Discrete([1, 2]))])).x == pytest.approx([5, 1], abs=1e-3)


def test_a_point_that_is_no_equilibrium_is_not_called_one(monkeypatch):
    game = sc.NashGame([supplier(10)] * 2, {(0, 1): 1, (1, 0): 1})
    monkeypatch.setattr(game, "joint_problem", sc.NashGame(game.players).joint_problem)
    result = sc.solve(game)
    assert (result.status, result.certificate) == ("stalled", "feasible")
    assert result.largest_gain == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    "coupling, message",
    [
        ({(0, 1): 5}, "not monotone"),
        ({(0, 1): 3, (1, 0): 3}, "coupling is not positive semidefinite"),
        ({(0, 0): 1}, "belongs in its Q"),
        ({(0, 2): 1}, "players from 0 to 1"),
        ({(0, 1): np.ones((2, 2))}, r"expected shape \(1, 1\)"),
        ({(0, 1): np.nan}, "NaN"),
    ],
)
def test_a_coupling_that_cannot_be_solved_is_refused(coupling, message):
    with pytest.raises(sc.InputError, match=message):
        sc.NashGame([supplier(1)] * 2, coupling)


def test_a_point_that_a_player_cannot_keep_to_is_not_called_an_equilibrium(monkeypatch):
    def covering(demand):
        return sc.NashGame([sc.TwoStageQP(c=[1], d=[0], T=[[1]], W=[[0]], h_lower=demand)])

    game = covering(2)
    monkeypatch.setattr(game, "joint_problem", covering(1).joint_problem)
    assert sc.solve(game).status == "stalled"


def test_cvar_is_refused():
    with pytest.raises(sc.InputError, match="risk neutral"):
        sc.solve(sc.NashGame([supplier(1)]), cvar_weight=0.5)
