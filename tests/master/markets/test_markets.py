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
    calm = sc.Market(**tomllib.loads(re.sub(r"\{ normal = \[([\d.]+), [\d.]+\] \}", r"\1", path.read_text())))
    for market, error in ((calm, 1e-4), (sc.read(path), 0.03)):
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
    result, f = sc.solve(sc.Market(nodes, firms)), (90 - (n + 1) / n) / n
    assert result.x == pytest.approx([f] * n) and column(result, "firms", "generation") == pytest.approx(
        (90 + f) / (n + 1)
    )
    cournot = sc.solve(sc.Market(nodes, firms, split="none"))
    assert not cournot.x.any() and column(cournot, "nodes", "price") == pytest.approx(10 + 90 / (n + 1))


@pytest.mark.parametrize(
    "network, split", [("transport", "equal"), ("dc", "equal"), ("dc", "sales"), ("transport", "none")]
)
def test_no_firm_gains_by_cvxpy_and_the_market_clears(network, split):
    rng, count, homes, ends = np.random.default_rng(3), 4, [0, 0, 1, 3], [(0, 1), (1, 2), (2, 0), (3, 2)]
    a, m, c, d, G, t = (
        rng.uniform(*span, (4, count)) for span in ((40, 90), (0.5, 2), (5, 25), (0, 0.4), (8, 60), (2, 14))
    )
    reactances, p = [0.1, 0.3, 0.2, 0.5], rng.dirichlet(np.ones(count))
    nodes = {
        j: {"intercept": a[j], "slope": m[j], "forward_intercept": 60, "forward_slope": 1.5} for j in range(4)
    }
    firms = {i: {"node": homes[i], "cost": c[i], "quadratic_cost": d[i], "capacity": G[i]} for i in range(4)}
    firms[0]["sales_limit"], firms[1]["sales_limits"] = 9, {0: 3}
    lines = [
        {"from": u, "to": v, "capacity": t[k], "reactance": reactances[k]} for k, (u, v) in enumerate(ends)
    ]
    market = sc.Market(nodes, firms, lines, network=network, split=split, probabilities=p)
    result = sc.solve(market)

    # The flows of a unit sold by firm i at node j.
    incidence, flows, limits = (
        np.array([np.eye(4)[u] - np.eye(4)[v] for u, v in ends]),
        np.zeros((4, 4, 4)),
        np.full((4, 4), 1e4),
    )
    limits[0], limits[1, 0], admittance = 9, 3, incidence / np.c_[reactances]
    for i, j in np.ndindex(4, 4):
        injection = np.eye(4)[homes[i]] - np.eye(4)[j]
        if network == "dc":
            flows[i, j] = admittance @ np.linalg.pinv(incidence.T @ admittance) @ injection
        else:
            flows[i, j] = np.trunc(incidence @ injection / 2)
            limits[i, j] *= flows[i, j].any() or j == homes[i]

    def spread(values, names, what):
        named = dict(zip(names, values, strict=True))
        return np.array([[named.get(f"{what}[{i},{j}]", 0) for j in range(4)] for i in range(4)])

    f, means = (
        spread(result.x, result.x_names, "forward"),
        dict.fromkeys(("sales", "price", "profit", "flow", "revenue"), 0),
    )
    for k in range(count):
        z = result.recourse(k)
        s, (forth, back) = spread(z, market.z_names, "sales"), z[-8:].reshape(2, 4)
        charges, flow, price = (
            flows @ (forth - back),
            np.einsum("ijl,ij->l", flows, s),
            a[:, k] - m[:, k] * s.sum(axis=0),
        )
        assert (abs(flow) <= t[:, k] + 1e-8).all() and (forth - back) @ flow == pytest.approx(
            abs(forth - back) @ t[:, k]
        )
        for i in range(4):
            own, left = cp.Variable(4, nonneg=True), price + m[:, k] * s[i]
            revenue = left @ (own - f[i]) - m[:, k] @ cp.square(own) + (m[:, k] * f[i]) @ own
            profit = revenue - charges[i] @ own - c[i, k] * cp.sum(own) - d[i, k] / 2 * cp.square(cp.sum(own))
            constraints = [cp.sum(own) <= G[i, k], own <= limits[i]]
            best, own.value = cp.Problem(cp.Maximize(profit), constraints).solve(solver="CLARABEL"), s[i]
            assert profit.value == pytest.approx(best, abs=1e-5) and all(
                own.value(1e-8) for own in constraints
            )
            means["profit"] += p[k] * (profit.value + price @ f[i]) * np.eye(4)[i]
        for name, value in {
            "sales": s,
            "price": price,
            "flow": flow,
            "revenue": (forth - back) * flow,
        }.items():
            means[name] += p[k] * value

    assert means["revenue"].max() > 1
    for table, name in (("nodes", "price"), ("firms", "profit"), ("lines", "flow"), ("lines", "revenue")):
        assert column(result, table, name) == pytest.approx(means[name], abs=1e-7)
    assert column(result, "firms", "congestion_charges").sum() == pytest.approx(means["revenue"].sum())
    if split != "none":
        assert 60 - 1.5 * f.sum(axis=0) == pytest.approx(means["price"])
        shared = np.ma.array(f - (split == "sales") * means["sales"], mask=limits == 0)
        assert np.ma.ptp(shared, axis=0).max() < 1e-7


def test_a_normal_capacity_stops_at_zero():
    firm = {"node": 0, "cost": 0, "capacity": stats.norm(0, 1)}
    result = sc.solve(sc.Market({0: {"intercept": 100, "slope": 1}}, {"wind": firm}, samples=4096))
    assert column(result, "firms", "generation") == pytest.approx(stats.norm.pdf(0), abs=1e-3)


def test_the_command_prints_tables_and_json():
    done, record = (
        run_cli("solve", MARKETS / "loop.toml", *flags) for flags in ((), ("--json", "--samples", 64))
    )
    assert (
        done.returncode == 0
        and "shared equally" in done.stdout
        and re.search(r"north +city +14\d", done.stdout)
    )
    record = json.loads(record.stdout)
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
