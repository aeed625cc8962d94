"""Strategic bidding, against enumeration, a linear program, a bilevel program and closed forms."""

import itertools
import json

import numpy as np
import pytest
from scipy import optimize, stats

import scenarist as sc
from scenarist.master.bidding import search
from scenarist.problems.bidding.generators import random_bidding
from scenarist.reports.stored import result_from_dict

from support.marks import one_in


def one_unit_case(demand, **more):
    """A free unit of capacity 40, against four rivals of capacity 30."""
    return sc.Bidding(0, 40, [10, 20, 30, 50], 30, demand, **more)


def small_case(seed, units=3):
    """Whole numbers, so that bids tie and demand often ends exactly at the end of an offer."""
    rng = np.random.default_rng(seed)
    return {
        "cost": rng.integers(-1, 6, units),
        "capacity": rng.integers(0, 5, (4, units)),
        "rival_bids": rng.integers(-2, 10, (4, 3)),
        "rival_capacity": rng.integers(0, 6, (4, 3)),
        "demand": rng.integers(0, 14, 4),
        "price_cap": 8,
        "probabilities": rng.dirichlet(np.ones(4)),
    }


def profit_by_hand(case, bids):
    """The expected profit, from going through each scenario's offers one at a time."""
    firm, rival, cap = 0, 1, 2  # in their order at equal bids
    total = 0.0
    for k, probability in enumerate(case["probabilities"]):
        units = zip(bids, case["cost"], case["capacity"][k], strict=True)
        rivals = zip(case["rival_bids"][k], case["rival_capacity"][k], strict=True)
        offers = [(bid, firm, cost, size) for bid, cost, size in units]
        offers += [(bid, rival, 0, size) for bid, size in rivals]
        offers.append((case["price_cap"], cap, 0, 1e9))
        residual = case["demand"][k]
        sold = []
        for bid, bidder, cost, size in sorted(offers):
            if bidder == firm:
                sold.append((cost, min(residual, size)))
            residual -= size
            if residual < 0:
                total += probability * sum((bid - cost) * amount for cost, amount in sold)
                break
    return total


@pytest.mark.parametrize(
    ("demand", "bid", "profit"), [(95, 30, 1050), (115, 50, 1250), ([95, 115], 30, 1125)]
)
def test_one_unit_against_four_rivals(demand, bid, profit):
    result = sc.solve(one_unit_case(demand))
    assert (result.status, result.certificate, result.x.tolist()) == ("solved", "global", [bid])
    assert result.objective == pytest.approx(profit) == result.upper_bound


def test_the_result_gives_the_distribution_and_each_dispatch(tmp_path):
    result = sc.solve(one_unit_case([95, 115], unit_names=["gas"]))
    profit, price = result.tables["distribution"]
    assert [profit[key] for key in ("mean", "deviation", "0%", "100%")] == [1125, 75, 1050, 1200]
    assert price["mean"] == 30
    assert result.tables["units"] == [{"unit": "gas", "cost": 0, "bid": 30, "output": 37.5, "profit": 1125}]
    assert [result.recourse(k).tolist() for k in (0, 1)] == [[35], [40]]
    result.outcomes_to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().splitlines()[2] == "1,0.5,1200.0,30.0,40.0"
    assert result_from_dict(json.loads(json.dumps(result.to_dict()))).to_dict() == result.to_dict()


@pytest.mark.parametrize("seed", one_in(2, range(40)))
def test_small_instances_match_enumeration(seed):
    case = small_case(seed)
    grids = [np.arange(cost, 8.1, 0.5 if seed < 5 else 1) for cost in case["cost"]]
    best = max(profit_by_hand(case, bids) for bids in itertools.product(*grids))
    result = sc.solve(sc.Bidding(**case))
    assert result.certificate == "global"
    assert result.objective == pytest.approx(best) == profit_by_hand(case, result.x)


def test_the_merit_order_solves_the_dispatch_lp():
    problem = random_bidding(scenarios=20, seed=1)
    bids = np.array([55.0, 61, 72, 90, 110])
    auctions = problem.numerical_model.auctions(problem.numerical_model.scenarios)
    cleared = auctions.clear(bids)
    for k in range(20):
        sizes = np.append(auctions.capacity[k], auctions.rival_capacity[k])
        lp = optimize.linprog(
            np.append(bids, auctions.rival_bids[k]),
            A_eq=np.ones((1, len(sizes))),
            b_eq=auctions.demand[[k]],
            bounds=[(0, size) for size in sizes],
        )
        assert cleared.price[k] == pytest.approx(lp.eqlin.marginals[0])
        assert cleared.output[k] == pytest.approx(lp.x[:5])


@pytest.mark.more
def test_the_bilevel_program_has_the_same_optimum():
    import casadi as ca

    bid = ca.SX.sym("bid")
    y = ca.SX.sym("y", 6)  # the dispatch's dual: the price, and each unit's rent
    offers = ca.vertcat(bid, 10, 20, 30, 50)
    sizes = ca.DM([40, 30, 30, 30, 30])
    output = ca.SX.sym("output", 5)
    problem = sc.Bilevel(
        bid,
        ca.vertcat(y, output),
        leader=y[0] * output[0],
        maximize=True,
        x_lower=0,
        x_upper=60,
        follower=ca.dot(offers, output) + ca.dot(sizes, y[1:]) - 95 * y[0],
        follower_constraints=ca.vertcat(y[0] - y[1:] - offers, output - sizes),
        follower_equalities=ca.sum1(output) - 95,
        y_lower=0,
    )
    assert sc.solve(problem, workers=0).objective == pytest.approx(
        sc.solve(one_unit_case(95)).objective, 1e-5
    )


def test_a_thousand_scenarios_beat_a_random_search():
    problem = random_bidding()
    rng = np.random.default_rng(0)
    result = sc.solve(problem)
    auctions = problem.numerical_model.auctions(problem.numerical_model.scenarios)
    assert result.certificate == "global"
    trials = [rng.uniform(auctions.cost, 200) for _ in range(300)]
    trials += [np.clip(result.x + rng.normal(0, 1, 5), auctions.cost, 200) for _ in range(300)]
    assert max(map(auctions.expected_profit, trials)) <= result.objective == sc.evaluate(problem, result).mean


def test_many_units_get_a_local_optimum_and_a_true_bound(monkeypatch):
    problem = random_bidding(units=8, scenarios=60, seed=3)
    best = sc.solve(problem)
    monkeypatch.setattr(search, "MAX_EXACT_NUMBERS", 1)
    result = sc.solve(problem)
    assert (best.certificate, result.status, result.certificate) == ("global", "solved", "stationary")
    assert 0.99 * best.objective <= result.objective <= best.objective + 1e-6 < result.upper_bound
    auctions = problem.numerical_model.auctions(problem.numerical_model.scenarios)
    for unit, bid in itertools.product(range(8), np.unique(auctions.rival_bids)[::10]):
        moved = np.where(np.arange(8) == unit, max(bid, auctions.cost[unit]), result.x)
        assert auctions.expected_profit(moved) <= result.objective + 1e-6


def test_a_distribution_gives_an_interval_around_the_closed_form():
    # A bid b sells 1 if the rival's, uniform on [0, 10], is above it: the profit b(1 − b/10) peaks at 2.5.
    problem = sc.Bidding(0, 2, stats.uniform(0, 10), 2, 1)
    result = sc.solve(problem)
    assert (result.status, result.certificate) == ("solved", "statistical")
    assert result.interval[0] <= 2.5 <= result.interval[1] <= 1.011 * result.interval[0]
    assert (result.scenarios, result.sampling) == (result.history[-1].samples, "sobol")
    assert len(result.recourse(result.scenarios - 1)) == 1
    low, high = sc.evaluate(problem, [2]).interval
    assert low <= 1.6 <= high < low + 0.01
    sample = sc.solve(problem, samples=100)
    assert sample.certificate == "global"
    assert "sample-average" in sample.message


def test_supply_that_meets_demand_but_for_rounding_leaves_the_higher_price():
    problem = sc.Bidding(0, 0.1, [1, 5], [0.2, 1], 0.3)
    assert sc.evaluate(problem, [0]).mean == pytest.approx(0.5)


def test_a_shortage_is_priced_at_the_cap():
    assert sc.solve(one_unit_case(200, price_cap=100)).objective == 4000


def test_limits_return_the_best_bids_so_far(tmp_path):
    problem = random_bidding(scenarios=100, seed=2)
    best = sc.solve(problem)
    first = sc.solve(problem, max_iterations=1, checkpoint=tmp_path)
    assert (first.status, first.certificate) == ("iteration_limit", "feasible")
    assert first.objective <= best.objective <= first.upper_bound
    assert sc.solve(problem, checkpoint=tmp_path).objective == pytest.approx(best.objective)
    assert sc.solve(problem, time_limit=0).x.tolist() == problem.numerical_model.cost.tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: one_unit_case([95, 130]), "rivals cannot cover demand in scenario 1: they offer 120 of 130"),
        (lambda: one_unit_case(stats.norm(90, 1)), "cannot always cover demand.*without limit.*price_cap"),
        (lambda: one_unit_case(stats.uniform(0, 125)), "fall short by 5"),
        (lambda: one_unit_case([95, -1]), "demand is negative in scenario 1"),
        (lambda: one_unit_case(95, price_cap=-1), r"cost\[0\] is above price_cap"),
        (lambda: one_unit_case(None), "demand: is missing"),
        (lambda: sc.Bidding([1, 2], [1, 2, 3], 5, 9, 1), r"capacity: expected shape \(2,\)"),
        (lambda: sc.solve(one_unit_case(95), method="lshaped"), "method: expected auto"),
        (lambda: sc.evaluate(one_unit_case(95), [-1]), "below that unit's cost"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(sc.InputError, match=message):
        make()
