"""How often the confidence intervals hold, how good the decisions are, and which scheme samples best."""

import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
from scipy import stats

import scenarist as sc
from benchmarks.measure import Case, duration, row, solved
from scenarist.master.run.options import SCHEMES
from scenarist.problems.twostage.generators import planted_qp

STATISTICAL = ("sampled", "cut-sampling")

SEEDS, FIRST_SAMPLE, TOL = 200, 256, 0.02
LANDS3 = 225.6294001
# Linderoth, Shapiro and Wright (2006): the outer ends of their 95% intervals for the two bounds.
PUBLISHED = {"ssn": (9.74, 9.935), "storm": (15498583.9, 15498758.52), "20term": (254259.83, 254317.11)}


def skewed_newsvendor(sigma: float = 1.0, shortage: float = 10.0) -> tuple[sc.TwoStageQP, float]:
    """Stock costs 1 and a shortage more; demand is lognormal. Also returns the least expected cost."""
    demand = stats.lognorm(sigma, scale=100)
    problem = sc.TwoStageQP(c=[1], d=[shortage], T=[[1]], W=[[1]], h_lower=[demand])
    return problem, shortage * demand.mean() * stats.norm.cdf(sigma - stats.norm.isf(1 / shortage))


@cache
def _known(name: str) -> tuple[sc.TwoStageQP, float]:
    if name == "planted QP":
        planted = planted_qp(2**20, seed=1)
        return planted.problem, planted.objective
    return skewed_newsvendor() if name == "newsvendor" else (Case(name).problem(), LANDS3)


def _covers(name: str, method: str, scheme: str, seed: int) -> bool:
    problem, optimum = _known(name)
    with warnings.catch_warnings(action="ignore", category=sc.InputWarning):
        result = solved(
            problem, method=method, tol=TOL, sampling=scheme, samples=FIRST_SAMPLE, seed=seed, workers=0
        )
    return result.lower_bound <= optimum <= result.upper_bound


def coverage() -> None:
    names = ("lands3", "planted QP", "newsvendor")
    _known("lands3")
    row("Scheme", *(f"{name}, {method}" for method in STATISTICAL for name in names), header=True)
    with ProcessPoolExecutor() as pool:
        for scheme in SCHEMES[1:]:
            runs = (partial(_covers, name, method, scheme) for method in STATISTICAL for name in names)
            row(scheme, *(f"{np.mean(list(pool.map(run, range(SEEDS)))):.1%}" for run in runs))


def decisions() -> None:
    row("Scenarios", *(f"{method}: median, worst" for method in STATISTICAL), header=True)
    for count in (8192, 32768, 131072):
        cells = []
        for method in STATISTICAL:
            losses = []
            for seed in range(20):
                planted = planted_qp(count, seed=seed)
                # Stop at the first interval, so that no sample grows past 5,000.
                first = {"samples": 5000, "callback": lambda entry: math.isfinite(entry.gap)}
                result = sc.solve(planted.problem, method=method, seed=seed, workers=0, **first)
                losses.append(abs(sc.evaluate(planted.problem, result).mean / planted.objective - 1))
            cells.append(f"{np.median(losses):.4%}, {max(losses):.4%}")
        row(f"{count:,}", *cells)


def schemes() -> None:
    """The variance of a sample's mean cost, at a good decision, as a share of Monte Carlo's."""
    rare = sc.TwoStageQP(
        c=[1], d=[3, 1e5], T=[[1], [0]], W=np.eye(2), h_lower=[stats.norm(100, 20), stats.bernoulli(1e-3 / 2)]
    )
    problems = {name: Case(name).problem() for name in ("lands3", "transship", "baa99-20", *PUBLISHED)}
    problems |= {name: _known(name)[0] for name in ("planted QP", "newsvendor")} | {"rare outage": rare}
    row("Problem", *SCHEMES[2:], header=True)
    for name, problem in problems.items():
        x = solved(problem, samples=256, sampling="auto", workers=0).x
        variances = []
        for scheme in SCHEMES[1:]:
            with warnings.catch_warnings(action="ignore", category=sc.InputWarning):
                lower, upper = sc.evaluate(problem, x, samples=2**15, sampling=scheme, workers=0).interval
            variances.append((upper - lower) ** 2)
        row(name, *(f"{variance / variances[0]:.2g}" for variance in variances[1:]))


def published() -> None:
    row("Problem", "Interval", "Width", "Published", "Its width", "Time on two workers", header=True)
    for name, (lower, upper) in PUBLISHED.items():
        result = solved(Case(name).problem(), tol=1e-9, abs_tol=upper - lower, sampling="auto", workers=2)
        ours = result.lower_bound, result.upper_bound
        if ours[0] > upper or ours[1] < lower:
            raise AssertionError(f"{name}: {ours} misses the published interval")
        digits = 3 if name == "ssn" else 1
        cells = [
            (f"[{a:,.{digits}f}, {b:,.{digits}f}]", f"{b - a:.{digits}f}") for a, b in (ours, (lower, upper))
        ]
        row(name, *cells[0], *cells[1], duration(result.seconds))
