"""How promptly every class and method returns at its time limit, on problems too large to finish."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import stats

import scenarist as sc
from benchmarks.measure import duration, one_core, row
from scenarist.master.nonlinear.recipe import RECIPES
from scenarist.problems.bidding.generators import random_bidding
from scenarist.problems.bilevel.generators import calamai_vicente
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.markets.generators import network_market
from scenarist.problems.nonlinear.generators import obstacle, planted_qpcc
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.problems.twostage.generators import planted_qp

LIMIT = 2.0


def sparse_qp(size: int) -> sc.TwoStageQP:
    return planted_qp(30 * size, (10, 20), (size, size + 20), density=0.1).problem


def stocking(size: int, demand: Any = None, integer: bool = False) -> sc.TwoStageQP:
    """Each product's stock serves a few markets, and what is short costs more."""
    rng = np.random.default_rng(0)
    serves = np.eye(size) + (rng.random((size, size)) < 0.2) * rng.random((size, size))
    root = rng.normal(size=(size, size))
    return sc.TwoStageQP(
        c=rng.uniform(1, 2, size),
        Q=0.01 * root @ root.T,
        d=rng.uniform(4, 8, size),
        T=serves,
        W=np.eye(size),
        h_lower=rng.uniform(5, 15, (20 * size, size)) if demand is None else [demand] * size,
        x_upper=20,
        integer=integer,
    )


def game(size: int, symmetric: bool) -> sc.NashGame:
    coupling = 0.001 * np.eye(20)
    return sc.NashGame(
        [sparse_qp(size)] * 2, {(0, 1): coupling, (1, 0): coupling if symmetric else -coupling}
    )


def leading_firms(size: int) -> sc.Market:
    firms = {i: {"node": "hub", "cost": 1 + i / size, "capacity": 5} for i in range(size)}
    hub = {"intercept": np.linspace(80, 120, 3 * size).tolist(), "slope": 1}
    return sc.Market({"hub": hub}, firms, game="nash-stackelberg", pricing="allaz-vila")


def sellers(size: int) -> sc.NashStackelberg:
    sales, intercept = ca.SX.sym("sales", size), ca.SX.sym("intercept")
    price = intercept - ca.sum1(sales)
    players = [
        sc.Player(sales[i], sales[i] * (price - 1 - i / size), lower=0, maximize=True) for i in range(size)
    ]
    return sc.NashStackelberg(players[::2], players[1::2], intercept, np.linspace(80, 120, 3 * size))


def _methods(*names: str) -> list[dict[str, Any]]:
    return [{"method": name} for name in names]


# By name: how the problem is built, a size that loads the kernels, one that cannot finish, and the options.
CASES: dict[str, tuple[Callable[[int], Any], int, int, list[dict[str, Any]]]] = {
    "Two-stage QP": (sparse_qp, 4, 200, _methods("auto", "lshaped", "extensive")),
    "Small scenarios": (lambda size: planted_qp(size).problem, 99, 2**18, _methods("lshaped", "extensive")),
    "Integer QP": (
        lambda size: stocking(size, integer=True),
        2,
        60,
        _methods("auto", "lshaped", "extensive"),
    ),
    "Continuous demand": (
        lambda size: stocking(size, stats.lognorm(0.5, scale=8)),
        2,
        100,
        [{"method": name, "tol": 1e-5} for name in ("sampled", "cut-sampling")],
    ),
    "Potential game": (lambda size: game(size, True), 4, 100, _methods("auto")),
    "Game": (lambda size: game(size, False), 4, 100, _methods("newton", "splitting")),
    "LCP": (lambda size: planted_lcp(50 * size, size).problem, 4, 200, _methods("newton", "splitting")),
    "Market": (lambda size: network_market(500 * size, size), 2, 10, _methods("newton", "splitting")),
    "Obstacle problem": (obstacle, 4, 250, _methods("auto", *RECIPES)),
    "QPCC": (lambda size: planted_qpcc(10, size).problem(), 4, 300, [{}, {"starts": 20}]),
    "Stochastic QPCC": (
        lambda size: planted_sqpcc(size).problem(),
        8,
        50_000,
        [{}, {"starts": 4}, {"subset": "monte-carlo"}],
    ),
    "Bilevel program": (
        lambda size: calamai_vicente(size, mixed=True).problem,
        2,
        60,
        _methods("auto", "interior", "penalty", "branch-and-bound"),
    ),
    "Leaders": (sellers, 2, 20, _methods("auto", "gauss-seidel", "jacobi")),
    "Leading firms": (leading_firms, 2, 30, _methods("auto")),
    "Bidding": (lambda size: random_bidding(size, 20, 5000 * size), 2, 20, _methods("auto")),
}


def report() -> None:
    row("Problem", "Options", "Status", f"Returned, with a limit of {LIMIT:g} s", header=True)
    for name, (build, small, large, choices) in CASES.items():
        problem = build(large)
        for options in choices:
            with one_core(), warnings.catch_warnings(action="ignore", category=sc.InputWarning):
                sc.solve(build(small), workers=0, time_limit=30, **options | {"tol": 0.05})
                started = time.perf_counter()
                result = sc.solve(problem, workers=0, time_limit=LIMIT, **options)
            seconds = time.perf_counter() - started
            row(name, ", ".join(map(str, options.values())) or "auto", result.status, duration(seconds))
