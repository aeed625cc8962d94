"""How often the confidence intervals hold, how good the decisions are, and which scheme samples best."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import stats

import scenarist as sc
from benchmarks.measure import LANDS3_OPTIMUM, TwoStageCase, solve_checked
from benchmarks.tables import duration, print_header, print_row
from scenarist.master.run.options import SCHEMES
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.generators import planted_qp

STATISTICAL_METHODS = ("sampled", "cut-sampling")
SAMPLING_SCHEMES = [scheme for scheme in SCHEMES if scheme != "auto"]
# The runs whose coverage is counted.
COVERAGE_SEEDS = 200
COVERAGE_FIRST_SAMPLE = 256
COVERAGE_TOL = 0.02
# Linderoth, Shapiro and Wright (2006): the outer ends of their 95% intervals for the two bounds.
PUBLISHED_INTERVALS = {
    "ssn": (9.74, 9.935),
    "storm": (15498583.9, 15498758.52),
    "20term": (254259.83, 254317.11),
}


def skewed_newsvendor(sigma: float = 1.0, shortage_cost: float = 10.0) -> tuple[sc.TwoStageQP, float]:
    """Return a newsvendor with lognormal demand and a unit cost of 1, and its least expected cost."""
    demand = stats.lognorm(sigma, scale=100)
    problem = sc.TwoStageQP(c=[1], d=[shortage_cost], T=[[1]], W=[[1]], h_lower=[demand])
    optimum = shortage_cost * demand.mean() * stats.norm.cdf(sigma - stats.norm.isf(1 / shortage_cost))
    return problem, optimum


@cache
def _problem_and_optimum(name: str) -> tuple[sc.TwoStageQP, float]:
    """Return "planted QP", "newsvendor" or "lands3", with its known optimum."""
    if name == "planted QP":
        planted = planted_qp(2**20, seed=1)
        return planted.problem, planted.objective
    if name == "newsvendor":
        return skewed_newsvendor()
    return TwoStageCase("lands3").problem(), LANDS3_OPTIMUM


def _interval_holds_optimum(name: str, method: str, scheme: str, seed: int) -> bool:
    problem, optimum = _problem_and_optimum(name)
    with warnings.catch_warnings(action="ignore", category=sc.InputWarning):
        result = solve_checked(
            problem,
            method=method,
            tol=COVERAGE_TOL,
            sampling=scheme,
            samples=COVERAGE_FIRST_SAMPLE,
            seed=seed,
            workers=0,
        )
    return result.lower_bound <= optimum <= result.upper_bound


def coverage() -> None:
    """Print the share of seeds whose 95% confidence interval holds the optimum."""
    _problem_and_optimum("lands3")  # raises Unavailable before anything is printed
    columns = list(product(STATISTICAL_METHODS, ("lands3", "planted QP", "newsvendor")))
    print_header("Scheme", *(f"{name}, {method}" for method, name in columns))
    with ProcessPoolExecutor() as pool:
        for scheme in SAMPLING_SCHEMES:
            shares = []
            for method, name in columns:
                holds = pool.map(
                    partial(_interval_holds_optimum, name, method, scheme), range(COVERAGE_SEEDS)
                )
                shares.append(np.mean(list(holds)))
            print_row(scheme, *(f"{share:.1%}" for share in shares))


def decisions() -> None:
    """Print the relative optimality gap of decisions from samples of 5,000, over 20 planted QPs."""
    print_header("Scenarios", *(f"{method}: median, worst" for method in STATISTICAL_METHODS))
    for scenarios in (8192, 32768, 131072):
        cells = []
        for method in STATISTICAL_METHODS:
            gaps = [_true_gap(scenarios, method, seed) for seed in range(20)]
            cells.append(f"{np.median(gaps):.4%}, {max(gaps):.4%}")
        print_row(f"{scenarios:,}", *cells)


def _true_gap(scenarios: int, method: str, seed: int) -> float:
    """Return the relative optimality gap, over all scenarios, of the first decision that has an interval."""

    def has_interval(entry: sc.Iteration) -> bool:
        return math.isfinite(entry.gap)  # stopping here keeps the samples at their first size

    planted = planted_qp(scenarios, seed=seed)
    result = sc.solve(
        planted.problem, method=method, samples=5000, seed=seed, workers=0, callback=has_interval
    )
    return abs(sc.evaluate(planted.problem, result).mean / planted.objective - 1)


def schemes() -> None:
    """Print the variance of a sample's mean cost at a good decision, as a share of Monte Carlo's."""
    public = ("lands3", "transship", "baa99-20", *PUBLISHED_INTERVALS)
    problems = {name: TwoStageCase(name).problem() for name in public}
    for name in ("planted QP", "newsvendor"):
        problems[name], _ = _problem_and_optimum(name)
    problems["rare outage"] = sc.TwoStageQP(
        c=[1], d=[3, 1e5], T=[[1], [0]], W=np.eye(2), h_lower=[stats.norm(100, 20), stats.bernoulli(1e-3 / 2)]
    )
    other_schemes = [scheme for scheme in SAMPLING_SCHEMES if scheme != "monte-carlo"]
    print_header("Problem", *other_schemes)
    for name, problem in problems.items():
        x = solve_checked(problem, samples=256, sampling="auto", workers=0).x
        baseline = _squared_width(problem, x, "monte-carlo")
        print_row(name, *(f"{_squared_width(problem, x, scheme) / baseline:.2g}" for scheme in other_schemes))


def _squared_width(problem: sc.TwoStageQP, x: Floats, scheme: str) -> float:
    """Return the squared width of the confidence interval for the cost of x, which measures its variance."""
    with warnings.catch_warnings(action="ignore", category=sc.InputWarning):
        lower, upper = sc.evaluate(problem, x, samples=2**15, sampling=scheme, workers=0).interval
    return (upper - lower) ** 2


def published() -> None:
    """Print the time to reach intervals as narrow as the published ones, and check that the two overlap."""
    print_header("Problem", "Interval", "Width", "Published", "Its width", "Time on two workers")
    for name, (lower, upper) in PUBLISHED_INTERVALS.items():
        problem = TwoStageCase(name).problem()
        result = solve_checked(problem, tol=1e-9, abs_tol=upper - lower, sampling="auto", workers=2)
        if result.lower_bound > upper or result.upper_bound < lower:
            raise AssertionError(f"{name}: {result.interval} misses the published interval")
        decimals = 3 if name == "ssn" else 1
        print_row(
            name,
            *_interval_and_width(result.lower_bound, result.upper_bound, decimals),
            *_interval_and_width(lower, upper, decimals),
            duration(result.seconds),
        )


def _interval_and_width(lower: float, upper: float, decimals: int) -> tuple[str, str]:
    return f"[{lower:,.{decimals}f}, {upper:,.{decimals}f}]", f"{upper - lower:.{decimals}f}"
