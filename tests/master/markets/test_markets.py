"""Markets whose firms move at once: published and closed-form equilibria, a CVXPY oracle, and bad files."""

import json
import re
import tomllib

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import scenarist as sc

from support.commands import run_cli
from support.paths import ROOT

MARKETS = ROOT / "examples" / "markets"
STUDY = {  # prices, generation and profits
    1: ([30] * 6, [1] * 6, [20] * 6),
    2: ([95 / 3] * 6, [1, 1, 0, 1, 1, 1], [65 / 3, 65 / 3, 0, 65 / 3, 65 / 3, 65 / 3]),
    3: ([32.5] * 6, [0.5, 1, 0, 1, 1, 1], [11.25, 22.5, 0, 22.5, 22.5, 22.5]),
    4: ([34.5] + [30.1] * 5, [0.5, 1, 1, 1, 1, 1], [12.25, 20.1, 15.1, 20.1, 20.1, 20.1]),
}


def column(result, table, name):
    return np.array([row[name] for row in result.tables[table]])


@pytest.mark.parametrize("setting", STUDY)
@pytest.mark.parametrize("method", ["newton", "splitting"])
def test_the_six_node_study(setting, method):
    path = MARKETS / f"s{setting}.toml"
    deterministic = sc.Market(
        **tomllib.loads(re.sub(r"\{ normal = \[([\d.]+), [\d.]+\] \}", r"\1", path.read_text()))
    )
    for market, error in ((deterministic, 1e-4), (sc.read(path), 0.03)):
        result = sc.solve(market, method)
        found = (
            column(result, "nodes", "price"),
            *(column(result, "firms", name) for name in ("generation", "profit")),
        )
        assert np.array(found) == pytest.approx(np.array(STUDY[setting]), abs=error)


@pytest.mark.parametrize("n", [1, 2, 20])
def test_equal_firms_meet_the_closed_forms(n):
    # With g = (a − c + f) / (n + 1) and a − ng = forward intercept − nf.
    firms = {i: {"node": "only", "cost": 10} for i in range(n)}
    nodes = {"only": {"intercept": [90, 110], "slope": 1, "forward_intercept": 99}}
    result = sc.solve(sc.Market(nodes, firms))
    f = (90 - (n + 1) / n) / n
    assert result.x == pytest.approx([f] * n)
    assert column(result, "firms", "generation") == pytest.approx((90 + f) / (n + 1))
    cournot = sc.solve(sc.Market(nodes, firms, split="none"))
    assert not cournot.x.any()
    assert column(cournot, "nodes", "price") == pytest.approx(10 + 90 / (n + 1))


# A market of four nodes, firms and lines, in four scenarios.
PLANT_NODES = [0, 0, 1, 3]
LINE_ENDS = [(0, 1), (1, 2), (2, 0), (3, 2)]
REACTANCES = [0.1, 0.3, 0.2, 0.5]


def unit_flows_and_sales_limits(network):
    """Return the flows on the lines when firm i sells one unit at node j, and the most that it may sell."""
    incidence = np.array([np.eye(4)[start] - np.eye(4)[end] for start, end in LINE_ENDS])
    admittance = incidence / np.c_[REACTANCES]
    flows = np.zeros((4, 4, 4))
    limits = np.full((4, 4), 1e4)
    limits[0] = 9
    limits[1, 0] = 3
    for i, j in np.ndindex(4, 4):
        injection = np.eye(4)[PLANT_NODES[i]] - np.eye(4)[j]
        if network == "dc":
            flows[i, j] = admittance @ np.linalg.pinv(incidence.T @ admittance) @ injection
        else:
            flows[i, j] = np.trunc(incidence @ injection / 2)
            if j != PLANT_NODES[i] and not flows[i, j].any():
                limits[i, j] = 0
    return flows, limits


def by_firm_and_node(values, names, quantity):
    named = dict(zip(names, values, strict=True))
    return np.array([[named.get(f"{quantity}[{i},{j}]", 0) for j in range(4)] for i in range(4)])


@pytest.mark.parametrize(
    "network, split", [("transport", "equal"), ("dc", "equal"), ("dc", "sales"), ("transport", "none")]
)
def test_no_firm_gains_by_cvxpy_and_the_market_clears(network, split):
    rng = np.random.default_rng(3)
    # Intercepts, slopes, costs, quadratic costs, and the capacities of firms and of lines.
    ranges = (40, 90), (0.5, 2), (5, 25), (0, 0.4), (8, 60), (2, 14)
    a, m, c, d, G, t = (rng.uniform(low, high, (4, 4)) for low, high in ranges)
    probabilities = rng.dirichlet(np.ones(4))
    nodes = {
        j: {"intercept": a[j], "slope": m[j], "forward_intercept": 60, "forward_slope": 1.5} for j in range(4)
    }
    firms = {
        i: {"node": PLANT_NODES[i], "cost": c[i], "quadratic_cost": d[i], "capacity": G[i]} for i in range(4)
    }
    firms[0]["sales_limit"] = 9
    firms[1]["sales_limits"] = {0: 3}
    lines = [
        {"from": start, "to": end, "capacity": t[k], "reactance": REACTANCES[k]}
        for k, (start, end) in enumerate(LINE_ENDS)
    ]
    market = sc.Market(nodes, firms, lines, network=network, split=split, probabilities=probabilities)
    result = sc.solve(market)

    flows, limits = unit_flows_and_sales_limits(network)
    f = by_firm_and_node(result.x, result.x_names, "forward")
    means = dict.fromkeys(("sales", "price", "profit", "flow", "revenue"), 0)
    for k, probability in enumerate(probabilities):
        z = result.recourse(k)
        s = by_firm_and_node(z, market.z_names, "sales")
        forth, back = z[-8:].reshape(2, 4)
        line_prices = forth - back
        charges = flows @ line_prices
        flow = np.einsum("ijl,ij->l", flows, s)
        price = a[:, k] - m[:, k] * s.sum(axis=0)
        assert (abs(flow) <= t[:, k] + 1e-8).all()
        assert line_prices @ flow == pytest.approx(abs(line_prices) @ t[:, k])
        profits = np.zeros(4)
        for i in range(4):
            sales = cp.Variable(4, nonneg=True)
            generation = cp.sum(sales)
            residual_intercept = price + m[:, k] * s[i]
            revenue = (
                residual_intercept @ (sales - f[i]) - m[:, k] @ cp.square(sales) + (m[:, k] * f[i]) @ sales
            )
            profit = revenue - charges[i] @ sales - c[i, k] * generation - d[i, k] / 2 * cp.square(generation)
            constraints = [generation <= G[i, k], sales <= limits[i]]
            best = cp.Problem(cp.Maximize(profit), constraints).solve(solver="CLARABEL")
            sales.value = s[i]
            assert profit.value == pytest.approx(best, abs=1e-5)
            assert all(constraint.value(1e-8) for constraint in constraints)
            profits[i] = profit.value + price @ f[i]
        outcomes = {
            "sales": s,
            "price": price,
            "profit": profits,
            "flow": flow,
            "revenue": line_prices * flow,
        }
        for name, value in outcomes.items():
            means[name] += probability * value

    assert means["revenue"].max() > 1
    for table, name in (("nodes", "price"), ("firms", "profit"), ("lines", "flow"), ("lines", "revenue")):
        assert column(result, table, name) == pytest.approx(means[name], abs=1e-7)
    assert column(result, "firms", "congestion_charges").sum() == pytest.approx(means["revenue"].sum())
    if split != "none":
        assert 60 - 1.5 * f.sum(axis=0) == pytest.approx(means["price"])
        equal_shares = f - means["sales"] if split == "sales" else f
        assert np.ma.ptp(np.ma.array(equal_shares, mask=limits == 0), axis=0).max() < 1e-7


def test_a_normal_capacity_stops_at_zero():
    firm = {"node": 0, "cost": 0, "capacity": stats.norm(0, 1)}
    result = sc.solve(sc.Market({0: {"intercept": 100, "slope": 1}}, {"wind": firm}, samples=4096))
    assert column(result, "firms", "generation") == pytest.approx(stats.norm.pdf(0), abs=1e-3)


def test_the_command_prints_tables_and_json():
    printed = run_cli("solve", MARKETS / "loop.toml")
    assert printed.returncode == 0
    assert "shared equally" in printed.stdout
    assert re.search(r"north +city +14\d", printed.stdout)
    record = json.loads(run_cli("solve", MARKETS / "loop.toml", "--json", "--samples", 64).stdout)
    assert (record["scenarios"], record["split"], record["objective"]) == (64, "equal", None)
    assert record["x"]["forward[wind,north]"] == record["tables"]["positions"][0]["forward"]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("capacity = 250", "capcity = 250", "firms.coal.capcity: unknown key; did you mean 'capacity'"),
        ("samples", "sample", "sample: unknown key"),
        (
            'node = "south"',
            'node = "suoth"',
            "firms.coal.node: 'suoth' is not a defined node; did you mean 'south'",
        ),
        ('to = "south"', 'to = "west"', r"lines\[1\].to: 'west' is not a defined node"),
        ('to = "south"', 'to = "north"', r"lines\[1\]: joins north to itself"),
        (
            "cost = 25,",
            "sales_limits = { east = 1 }, cost = 25,",
            "firms.coal.sales_limits.east: 'east' is not",
        ),
        ("cost = 25,", "", "firms.coal.cost: is required"),
        ("cost = 25", 'cost = "cheap"', "firms.coal.cost: expected real numbers"),
        ("reactance = 0.2", "", r"lines\[2\].reactance: is required"),
        ("reactance = 0.2", "reactance = 0", r"lines\[2\].reactance: expected a fixed positive number"),
        ("capacity = 250", "capacity = [250, -1]", "firms.coal.capacity: must be at least zero"),
        ("slope = 0.5", "slope = 0", "nodes.north.slope: must be positive"),
        ("lognormal", "normal", "nodes.city.slope: must be positive"),
        ("uniform", "unifrom", "firms.wind.capacity.unifrom: unknown key"),
        ("[120, 15]", "[120]", "nodes.city.intercept.normal: expected"),
        ("0.95", "0.5", "firms.gas.capacity.probabilities sum to 0.55"),
        ('"dc"', '"ac"', "network: 'ac' is not a kind of network"),
        ("[firms]", "[firms", "line 10"),
    ],
)
def test_a_mistake_is_named_by_its_place(tmp_path, old, new, message):
    (tmp_path / "market.toml").write_text((MARKETS / "loop.toml").read_text().replace(old, new))
    with pytest.raises(sc.InputError, match="market.toml: .*" + message):
        sc.read(tmp_path / "market.toml")
