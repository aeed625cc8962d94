"""Games of several leaders, and markets whose firms lead."""

import json

import casadi as ca
import numpy as np
import pytest
from scipy import optimize

import scenarist as sc
from scenarist.reports.stored import result_from_dict

from support.commands import run_cli
from support.marks import one_in
from support.paths import ROOT

x1, x2, y, z, xi = map(ca.SX.sym, ("x1", "x2", "y", "z", "xi"))
SELLER = {"lower": 0, "maximize": True}


def sellers(intercept=100, **randomness):
    """Two leaders and two followers: each leader sells a third of a − c, and each follower a ninth."""
    margin = intercept - 10 - x1 - x2 - y - z
    players = [sc.Player(sales, sales * margin, **SELLER) for sales in (x1, x2, y, z)]
    return sc.NashStackelberg(players[:2], players[2:], **randomness)


@pytest.mark.parametrize("method", one_in(2, ["auto", "gauss-seidel", "jacobi"]))
def test_leaders_and_followers_in_quantities(method):
    result = sc.solve(sellers(), method=method, starts=2)
    assert (result.status, result.certificate) == ("solved", "equilibrium")
    assert [*result.x, *result.y] == pytest.approx([30, 30, 10, 10], abs=1e-3)
    assert [player.objective for player in result.players] == pytest.approx([300, 300], abs=1e-2)
    assert result.largest_gain < 1e-4


def test_followers_respond_in_each_scenario():
    result = sc.solve(sellers(xi, xi=xi, scenarios=[85, 105], probabilities=[0.25, 0.75]), starts=2)
    assert result.x == pytest.approx([30, 30], abs=1e-4)
    assert result.recourse(0) == pytest.approx([5, 5], abs=1e-4)


@pytest.mark.parametrize("method, period", [("auto", 2), ("jacobi", 4)])
def test_a_cycle_is_reported(method, period):
    """One leader chases the other, who flees."""
    chaser = sc.Player(x1, (x1 - y) ** 2, lower=0, upper=1)
    fugitive = sc.Player(x2, (x2 - x1) ** 2, lower=0, upper=1, start=0.2, maximize=True)
    result = sc.solve(sc.NashStackelberg([chaser, fugitive], sc.Player(y, (y - x2) ** 2)), method=method)
    assert (result.status, result.certificate) == ("stalled", "none")
    assert f"cycle of {period} sweeps" in result.message
    assert len({tuple(point.round(4)) for point in result.cycle}) == period
    assert result.largest_gain == pytest.approx(1, abs=1e-5)
    record = json.loads(json.dumps(result.to_dict()))
    assert result_from_dict(record).to_dict() == record


def test_a_local_best_response_is_not_enough():
    wells = sc.Player(x1, (y**2 - 1) ** 2 + y / 2, lower=-2, upper=2, start=1)
    result = sc.solve(sc.NashStackelberg([wells, sc.Player(x2, (x2 - y) ** 2)], sc.Player(y, (y - x1) ** 2)))
    assert result.status == "solved"
    assert result.x == pytest.approx([min(np.roots([4, 0, -4, 0.5]))] * 2, abs=1e-4)


def test_leaders_who_want_different_responses_have_no_equilibrium():
    leaders = [sc.Player(x1, x1**2 + y), sc.Player(x2, x2**2 - y)]
    result = sc.solve(sc.NashStackelberg(leaders, sc.Player(y, 0, lower=0, upper=1)), starts=2)
    assert result.status == "stalled"
    assert "prefer different" in result.message


def test_a_leader_without_a_best_response():
    result = sc.solve(sc.NashStackelberg([sc.Player(x1, y)], sc.Player(y, (y - x1) ** 2)), starts=2)
    assert result.status == "stalled"
    assert "leaders[0] can gain without limit" in result.message


def test_limits_and_resuming(tmp_path):
    assert sc.solve(sellers(), time_limit=0).status == "time_limit"
    options = {"method": "gauss-seidel", "starts": 1}
    first = sc.solve(sellers(), max_iterations=2, checkpoint=tmp_path, **options)
    assert first.status == "iteration_limit"
    assert first.largest_gain > 0.1
    seen = []
    resumed = sc.solve(sellers(), checkpoint=tmp_path, callback=seen.append, **options)
    whole = sc.solve(sellers(), **options)
    assert seen[0].iteration == 3
    assert resumed.iterations == whole.iterations
    assert resumed.x == pytest.approx(whole.x, abs=1e-9)


def market(costs, intercept=100, capacity=None, **keys):
    firms = {f"f{i}": {"node": "n", "cost": cost, "capacity": capacity} for i, cost in enumerate(costs)}
    return sc.Market(
        {"n": {"intercept": intercept, "slope": 1}}, firms, **{"game": "nash-stackelberg"} | keys
    )


@pytest.mark.parametrize("n", one_in(2, [2, 5]))
def test_allaz_vila(n):
    result = sc.solve(market([10] * n, pricing="allaz-vila"), starts=3)
    assert (result.status, result.certificate) == ("solved", "equilibrium")
    assert result.x == pytest.approx([(n - 1) * 90 / (n * n + 1)] * n, abs=1e-4)
    (node,) = result.tables["nodes"]
    assert node["price"] == node["forward_price"] == pytest.approx(10 + 90 / (n * n + 1), abs=1e-4)
    # At the simultaneous equilibrium price is cost. A firm can earn (a − c − the others' positions)² / 4n.
    rest = 90 - (n - 1) * 90 / n
    for firm in result.tables["firms"]:
        assert firm["gain"] < 1e-4
        assert firm["gain_at_start"] == pytest.approx(rest**2 / (4 * n), rel=1e-4)


def test_no_firm_gains_by_a_scan_of_its_position():
    costs = np.array([5, 10, 20])
    intercepts = [70, 100, 140]

    def profits(f):
        def spot(a):
            price = optimize.brentq(lambda p: a - p - np.clip(p - costs + f, 0, 60).sum(), -200, 200)
            return (price - costs) * np.clip(price - costs + f, 0, 60)

        return np.mean([spot(a) for a in intercepts], axis=0)

    result = sc.solve(market(costs.tolist(), intercepts, 60, pricing="allaz-vila"), starts=4)
    assert result.status == "solved"
    assert [firm["profit"] for firm in result.tables["firms"]] == pytest.approx(profits(result.x))
    for i in range(3):
        scan = max(profits(result.x + step * np.eye(3)[i])[i] for step in np.linspace(-60, 60, 241))
        assert scan <= profits(result.x)[i] * (1 + 1e-6)


@pytest.mark.more
def test_jacobi_cycles_among_five_firms():
    result = sc.solve(market([10] * 5, pricing="allaz-vila"), method="jacobi", starts=1)
    assert result.status == "stalled"
    assert result.certificate == "none"
    assert max(firm["gain"] for firm in result.tables["firms"]) > 1


@pytest.mark.parametrize("n", one_in(2, [5, 40]))
def test_on_the_forward_curve_the_simultaneous_equilibrium_stands(n):
    rng = np.random.default_rng(n)
    costs = rng.uniform(0, 2, n).tolist()
    start = rng.uniform(0, 100 / n, n)
    simultaneous = sc.solve(market(costs, game="simultaneous"))
    led = sc.solve(market(costs))
    assert led.status == "solved"
    assert led.x == pytest.approx(simultaneous.x)
    other = sc.solve(market(costs, start=start))
    assert other.status == "solved"
    assert other.x[1:] == pytest.approx(start[1:])
    (node,) = other.tables["nodes"]
    assert node["price"] == pytest.approx(node["forward_price"])
    assert other.tables["firms"][0]["gain_at_start"] is None


def test_a_network_from_a_file(tmp_path):
    loop = (ROOT / "examples" / "markets" / "loop.toml").read_text()
    path = tmp_path / "led.toml"
    path.write_text('game = "nash-stackelberg"\nstart = { wind = { city = 5 } }\n' + loop)
    shown = run_cli("solve", path, "--samples", 30, "--output", tmp_path / "result.json")
    assert shown.returncode == 0
    assert "gain_at_start" in shown.stdout
    record = json.loads((tmp_path / "result.json").read_text())
    for node in record["tables"]["nodes"]:
        assert node["price"] == pytest.approx(node["forward_price"])
    assert result_from_dict(record).to_dict() == record


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: sc.NashStackelberg([], sc.Player(y, y)), "leaders: expected a list"),
        (lambda: sc.NashStackelberg([x1], sc.Player(y, y)), r"leaders\[0\]: expected a scenarist.Player"),
        (lambda: sc.NashStackelberg([sc.Player(x1, z)], sc.Player(y, y)), r"leaders\[0\].objective"),
        (lambda: sc.NashStackelberg([sc.Player(x1, y)], sc.Player(y, y, lower="a")), r"followers\[0\].lower"),
        (lambda: sc.solve(sellers(), method="penalty"), "method: expected auto, gauss-seidel or jacobi"),
        (lambda: market([1], game="simultaneous", pricing="allaz-vila"), "pricing: needs game"),
        (lambda: market([1], pricing="alaz-vila"), "did you mean 'allaz-vila'"),
        (lambda: market([1, 2], start=[1, 2, 3]), "start: expected"),
        (lambda: market([1, 2], start={"f3": 1}), "start.f3: unknown key"),
        (lambda: market([1, 2], start={"f1": {"m": 1}}), "start.f1.m: unknown key"),
        (
            lambda: sc.Market(
                {"n": {"intercept": 9, "slope": 1, "forward_slope": 0.5}},
                {"f": {"node": "n", "cost": 1}},
                game="nash-stackelberg",
            ),
            "nodes.n.forward_slope",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sc.InputError, match=message):
        make()
