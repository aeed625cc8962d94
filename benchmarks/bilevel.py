"""Bilevel programs, strategic bidding, and games of leaders."""

import csv
import statistics
import time

import numpy as np

import scenarist as sc
from benchmarks.measure import DATA, Unavailable, check_objective, is_close
from benchmarks.tables import duration, print_header, print_row
from scenarist.problems.bidding.generators import random_bidding
from scenarist.problems.bilevel.generators import calamai_vicente
from scenarist.problems.core.arrays import Floats

SEEDS = 10  # for each small problem
STARTS_PER_RUN = 20  # the default for a bilevel program
# How close an objective must be to the best known one, to count as reaching it.
SMALL_TOL = 1e-4
PUBLIC_TOL = 1e-2
RANDOM_BIDS = 20_000
DEMAND_INTERCEPT = 100  # of the market in which firms lead


def _reached(result: sc.Result, best: float, tol: float) -> bool:
    return result.status == "solved" and is_close(result.objective, best, tol)


def small() -> None:
    """Print how often each method finds the global optimum of the small problems from the literature."""
    from tests.support.bilevel_cases import SMALL

    print_header("Options", "Runs that reach the global value", "Single starts that do", "Median time")
    for method in ("auto", "interior", "penalty"):
        seconds = []
        successful_runs = 0
        successful_starts = 0
        for problem, best in SMALL.values():
            for seed in range(SEEDS):
                result = sc.solve(problem, method, seed=seed, workers=0)
                seconds.append(result.seconds)
                if _reached(result, best, SMALL_TOL):
                    successful_runs += 1
                for solution in result.local_solutions:
                    if is_close(solution.objective, best, SMALL_TOL):
                        successful_starts += solution.starts
        runs = len(seconds)
        print_row(
            method,
            f"{successful_runs} of {runs}",
            f"{successful_starts / (STARTS_PER_RUN * runs):.0%}",
            duration(statistics.median(seconds)),
        )


def generated() -> None:
    """Print the objectives found for the problems of Calamai and Vicente, beside their known optima."""
    print_header("Variables", "Coupled", "Objective", "Formula", "Certificate", "Time")
    for mixed in (False, True):
        for size in (10, 25, 50):
            problem, optimum = calamai_vicente(size, mixed=mixed)
            result = sc.solve(problem, workers=0)
            print_row(
                f"{size} × {size}",
                "yes" if mixed else "no",
                f"{result.objective:.7g}",
                f"{optimum:.7g}",
                result.certificate,
                duration(result.seconds),
            )


def public() -> None:
    """Print how many of the public bilevel problems reach their published values."""
    optima = DATA / "bilevel" / "optima.csv"
    if not optima.exists():
        raise Unavailable(f"{optima} is missing")
    with optima.open() as file:
        entries = list(csv.DictReader(file))
    with_nlp = [entry["name"] for entry in entries if "NLP" in entry["problem_class"]]
    without_nlp = [entry["name"] for entry in entries if entry["name"] not in with_nlp]

    print_header("Method", "No NLP part", "The rest", "Proved global", "Time in all", "Missed")
    for method in ("auto", "penalty"):
        results = []
        missed = []
        for entry in entries:
            result = sc.solve(sc.read(optima.with_name(f"{entry['name']}.nl")), method, workers=0)
            results.append(result)
            if not _reached(result, float(entry["best_known_objective"]), PUBLIC_TOL):
                missed.append(entry["name"])
        print_row(
            method,
            *(f"{len(set(names) - set(missed))} of {len(names)}" for names in (without_nlp, with_nlp)),
            sum(result.certificate == "global" for result in results),
            duration(sum(result.seconds for result in results)),
            ", ".join(missed),
        )


def bidding() -> None:
    """Print the profit of the optimised bids, beside that of a random search where there is time for one."""
    print_header(
        "Units",
        "Scenarios",
        "Profit",
        "Certificate",
        "Time",
        f"Best of {RANDOM_BIDS:,} random bids",
        "Its time",
    )
    for units, scenarios in ((5, 1000), (5, 20_000), (10, 1000), (30, 1000)):
        problem = random_bidding(units, 20, scenarios)
        result = sc.solve(problem)
        search_cells = ["", ""]
        if scenarios == 1000:
            profit, seconds = _random_search(problem, units)
            search_cells = [f"{profit:,.1f}", duration(seconds)]
        print_row(
            units,
            f"{scenarios:,}",
            f"{result.objective:,.1f}",
            result.certificate,
            duration(result.seconds),
            *search_cells,
        )


def _random_search(problem: sc.Bidding, units: int) -> tuple[float, float]:
    """Return the best profit of random bids between cost and the price cap, and the seconds taken."""
    rng = np.random.default_rng(0)
    model = problem.numerical_model
    auctions = model.auctions(model.scenarios)
    started = time.perf_counter()
    markups = rng.random((RANDOM_BIDS, units)) ** 2 * (model.price_cap - model.cost)
    profit = max(map(auctions.expected_profit, model.cost + markups))
    return profit, time.perf_counter() - started


def _solve_one_node_market(costs: Floats, **settings: object) -> sc.Result:
    firms = {i: {"node": "hub", "cost": cost} for i, cost in enumerate(costs.tolist())}
    market = sc.Market({"hub": {"intercept": DEMAND_INTERCEPT, "slope": 1}}, firms, **settings)
    return sc.solve(market, workers=0)


def leaders() -> None:
    """Print tables 5.1 and 5.2 of Shanbhag (2005), and the same firms under Allaz and Vila's pricing."""
    print_header(
        "Firms",
        "Costs",
        "Simultaneous",
        "Curve, from there",
        "Curve, from a random start",
        "Allaz-Vila",
        "Its price",
    )
    # These two compile the kernels.
    _solve_one_node_market(np.zeros(2))
    _solve_one_node_market(np.zeros(2), game="nash-stackelberg", pricing="allaz-vila")
    for random_costs in (False, True):
        for firms in range(5, 41, 5):
            _print_leaders_row(firms, random_costs)


def _print_leaders_row(firms: int, random_costs: bool) -> None:
    """Print how far each Nash-Stackelberg equilibrium of one market is from the simultaneous one."""
    rng = np.random.default_rng(firms)
    costs = rng.uniform(0, 2, firms)  # drawn in either case, so that both have the same start
    start = rng.uniform(0, DEMAND_INTERCEPT / firms, firms)
    if not random_costs:
        costs = np.zeros(firms)
    simultaneous = _solve_one_node_market(costs)
    curve = _solve_one_node_market(costs, game="nash-stackelberg")
    curve_from_random = _solve_one_node_market(costs, game="nash-stackelberg", start=start)
    allaz_vila = _solve_one_node_market(costs, game="nash-stackelberg", pricing="allaz-vila")

    def distance_and_time(result: sc.Result) -> str:
        distance = np.linalg.norm(result.x - simultaneous.x) / np.linalg.norm(simultaneous.x)
        text = f"{distance:.2g} in {duration(result.seconds)}"
        return text if result.status == "solved" else f"{text}, {result.status}"

    price = allaz_vila.tables["nodes"][0]["price"]
    if not random_costs:
        check_objective(price, DEMAND_INTERCEPT / (firms**2 + 1), tol=1e-4)  # the closed form
    print_row(
        firms,
        "random" if random_costs else "zero",
        duration(simultaneous.seconds),
        *map(distance_and_time, (curve, curve_from_random, allaz_vila)),
        f"{price:.4f}",
    )
