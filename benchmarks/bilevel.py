"""Bilevel programs and games of leaders."""

import csv
import statistics
import sys
import time
from pathlib import Path

import numpy as np

import scenarist as sc
from benchmarks.measure import DATA, Unavailable, check_equal, duration, row
from scenarist.problems.bidding.generators import random_bidding
from scenarist.problems.bilevel.generators import calamai_vicente


def _reached(result: sc.Result, best: float, tolerance: float) -> bool:
    return result.status == "solved" and abs(result.objective - best) <= tolerance * max(1, abs(best))


def small() -> None:
    sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
    from support.bilevel_cases import SMALL

    row("Options", "Runs that reach the global value", "Single starts that do", "Median time", header=True)
    for options in ({}, {"method": "interior"}, {"method": "penalty"}):
        runs = [
            (sc.solve(problem, seed=seed, workers=0, **options), best)
            for problem, best in SMALL.values()
            for seed in range(10)
        ]
        starts = [
            own.starts * (abs(own.objective - best) <= 1e-4 * max(1, abs(best)))
            for result, best in runs
            for own in result.local_solutions
        ]
        reached, seconds = sum(_reached(*run, 1e-4) for run in runs), [result.seconds for result, _ in runs]
        share = f"{sum(starts) / (20 * len(runs)):.0%}"
        row(
            options.get("method", "auto"),
            f"{reached} of {len(runs)}",
            share,
            duration(statistics.median(seconds)),
        )


def generated() -> None:
    row("Variables", "Coupled", "Objective", "Formula", "Certificate", "Time", header=True)
    for mixed in (False, True):
        for size in (10, 25, 50):
            problem, best = calamai_vicente(size, mixed=mixed)
            result = sc.solve(problem, workers=0)
            figures = f"{result.objective:.7g}", f"{best:.7g}", result.certificate, duration(result.seconds)
            row(f"{size} × {size}", "yes" if mixed else "no", *figures)


def public() -> None:
    if not (optima := DATA / "bilevel" / "optima.csv").exists():
        raise Unavailable(f"{optima} is missing")
    with optima.open() as file:
        entries = list(csv.DictReader(file))
    row("Method", "No NLP part", "The rest", "Proved global", "Time in all", "Missed", header=True)
    for method in ("auto", "penalty"):
        hits, missed, results = {False: [], True: []}, [], []
        for entry in entries:
            results.append(sc.solve(sc.read(optima.with_name(f"{entry['name']}.nl")), method, workers=0))
            hit = _reached(results[-1], float(entry["best_known_objective"]), 1e-2)
            hits["NLP" in entry["problem_class"]].append(hit)
            missed += [entry["name"]] * (not hit)
        proved, seconds = (
            sum(own.certificate == "global" for own in results),
            sum(own.seconds for own in results),
        )
        row(
            method,
            *(f"{sum(own)} of {len(own)}" for own in hits.values()),
            proved,
            duration(seconds),
            ", ".join(missed),
        )


def bidding() -> None:
    row(
        "Units",
        "Scenarios",
        "Profit",
        "Certificate",
        "Time",
        "Best of 20,000 random bids",
        "Its time",
        header=True,
    )
    for units, scenarios in ((5, 1000), (5, 20_000), (10, 1000), (30, 1000)):
        problem, rng, cells = random_bidding(units, 20, scenarios), np.random.default_rng(0), ["", ""]
        result, model = sc.solve(problem), problem.numerical_model
        if scenarios == 1000:
            auctions, started = model.auctions(model.scenarios), time.perf_counter()
            markups = rng.random((20_000, units)) ** 2 * (model.price_cap - model.cost)
            found = max(map(auctions.profit, model.cost + markups))
            cells = [f"{found:,.1f}", duration(time.perf_counter() - started)]
        row(
            units,
            f"{scenarios:,}",
            f"{result.objective:,.1f}",
            result.certificate,
            duration(result.seconds),
            *cells,
        )


def _market(costs: np.ndarray, **keys: object) -> sc.Market:
    firms = {i: {"node": "hub", "cost": cost} for i, cost in enumerate(costs.tolist())}
    return sc.Market({"hub": {"intercept": 100, "slope": 1}}, firms, **keys)


def leaders() -> None:
    """Tables 5.1 and 5.2 of Shanbhag (2005), and the same firms under Allaz and Vila's pricing."""
    led = {"game": "nash-stackelberg"}
    row(
        "Firms", "Costs", "Simultaneous", "Curve, from there", "Curve, from a random start",
        "Allaz-Vila", "Its price", header=True,
    )  # fmt: skip
    for keys in ({}, led | {"pricing": "allaz-vila"}):  # compiles the kernels
        sc.solve(_market(np.zeros(2), **keys), workers=0)
    for random in (False, True):
        for n in range(5, 41, 5):
            rng = np.random.default_rng(n)
            costs, start = random * rng.uniform(0, 2, n), rng.uniform(0, 100 / n, n)
            first, cells = sc.solve(_market(costs), workers=0), []
            for keys in (led, led | {"start": start}, led | {"pricing": "allaz-vila"}):
                result = sc.solve(_market(costs, **keys), workers=0)
                distance = np.linalg.norm(result.x - first.x) / np.linalg.norm(first.x)
                ending = "" if result.status == "solved" else f", {result.status}"
                cells.append(f"{distance:.2g} in {duration(result.seconds)}{ending}")
            price = result.tables["nodes"][0]["price"]
            if not random:
                check_equal(price, 100 / (n * n + 1), 1e-4)
            row(n, "random" if random else "zero", duration(first.seconds), *cells, f"{price:.4f}")
