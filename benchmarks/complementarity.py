"""Stochastic LCPs: rounds, what subsets save, and the market against one extensive spot solve."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import scenarist as sc
from benchmarks.measure import duration, median, one_core, row, solved
from scenarist.master.run.options import SUBSETS
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.markets.generators import network_market

EXAMPLES = Path(__file__).resolve().parents[1] / "examples" / "markets"
PLANTED: dict[str, dict[str, Any]] = {
    "M positive definite, not symmetric": {},
    "The same, with random M and N and free variables": {"varying": "MN", "free": 2},
    "The same, with bounds on f and 30% degenerate": {"bounded": True, "degenerate": 0.3},
    "B = 0": {"first_rank": 0, "skew": 0},
    "M semidefinite, not symmetric": {"rank": 5},
    "M symmetric, of half rank": {"rank": 10, "skew": 0},
}


def two_node_market(n: int) -> sc.Market:
    nodes = {"plant": {"intercept": 0, "slope": 1}, "town": {"intercept": {"normal": [100, 20]}, "slope": 1}}
    firms = {i: {"node": "plant", "cost": 10 + i} for i in range(n)}
    return sc.Market(nodes, firms, [{"from": "plant", "to": "town"}], samples=200)


def rounds() -> None:
    row("Problems", "Rounds: median", "Most", header=True)
    families: dict[str, list[Any]] = {
        "Settings S1 to S4": [sc.read(EXAMPLES / f"s{k}.toml") for k in range(1, 5)],
        "Two nodes, 2 to 40 firms": [two_node_market(n) for n in (2, 5, 10, 20, 40)],
        "3 to 8 nodes with noise": [
            network_market(250, n, capacity) for n in (3, 5, 8) for capacity in (1, 3)
        ],
    }
    for name, kind in PLANTED.items():
        families[name] = [planted_lcp(1000, 20, 6, seed=seed, **kind).problem for seed in range(10)]
    for name, problems in families.items():
        counts = [solved(problem, tol=1e-8, workers=0).iterations for problem in problems]
        row(name, f"{np.median(counts):g}", max(counts))


def subsets() -> None:
    row("Problems", "Rounds of plain splitting", *SUBSETS[1:], header=True)
    families: dict[str, list[Any]] = {
        "3 nodes, 90 to 250 scenarios": [network_market(count, 3) for count in range(90, 251, 20)],
        "The same, with capacity 3": [network_market(count, 3, 3) for count in range(90, 251, 20)],
        "6 nodes, 2,000 scenarios": [network_market(2000, 6)],
        "Two nodes, 2 to 10 firms": [two_node_market(n) for n in (2, 5, 10)],
        "Planted, 1,000 scenarios": [planted_lcp(1000, seed=seed).problem for seed in range(5)],
    }
    for name, problems in families.items():
        runs = [
            [solved(own, method="splitting", tol=1e-5, subset=subset, workers=0) for own in problems]
            for subset in SUBSETS
        ]
        solves = [sum(entry.solves for run in own for entry in run.history) for own in runs]
        row(
            name,
            f"{np.mean([run.iterations for run in runs[0]]):.0f}",
            *(f"{1 - own / solves[0]:.0%}" for own in solves[1:]),
        )


def _spot_solvers(market: sc.Market, result: sc.Result) -> dict[str, Any]:
    """At fixed f the spot market is one convex QP in all scenarios' sales."""
    import clarabel
    import piqp

    data, pairs, count = market.numerical_model.data, len(market.x_names), result.scenarios
    xi = market.numerical_model.scenarios.drawn(count, 0, "monte-carlo").block(0, count)[0]
    q, M, N = data.field("q", data.realise(xi)).T, data.matrix("M", data.base), data.matrix("N", data.base)
    totals = [node["forward"] for node in result.tables["nodes"]]
    P, G = (
        sparse.kron(sparse.eye_array(count), block, format="csc")
        for block in (M[:pairs, :pairs], -M[pairs:, :pairs])
    )
    c, h = (q[:, :pairs] + (N @ totals)[:pairs]).ravel(), q[:, pairs:].ravel()
    P, G = sparse.csc_matrix(sparse.triu(P)), sparse.csc_matrix(G)

    def by_piqp() -> Any:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-6
        solver.setup(P, c, G=G, h_u=h, x_l=np.zeros(len(c)))
        solver.solve()
        return solver.result.x

    def by_clarabel() -> Any:
        settings, rows = clarabel.DefaultSettings(), sparse.vstack([G, -sparse.eye(len(c))], format="csc")
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
            False,
            1e-6,
            1e-6,
            1e-6,
        )
        cones = [clarabel.NonnegativeConeT(rows.shape[0])]
        return np.array(clarabel.DefaultSolver(P, c, rows, np.append(h, 0 * c), cones, settings).solve().x)

    return {"PIQP": by_piqp, "Clarabel": by_clarabel}


def market() -> None:
    six, times = network_market(10_000, 6), {}
    solved(six, samples=10)
    with one_core():
        ours, larger = (
            median([solved(six, samples=count, workers=0) for _ in range(3)]) for count in (10**4, 10**5)
        )
        for name, solve in _spot_solvers(six, ours).items():
            started, sales = time.perf_counter(), solve()
            times[name] = time.perf_counter() - started
            error = sales.reshape(ours.scenarios, -1).mean(axis=0) - [
                own["sales"] for own in ours.tables["positions"]
            ]
            if np.abs(error).max() > 1e-3:
                raise AssertionError(f"{name}'s expected sales differ by {np.abs(error).max():.1e}")
    row(
        "Equilibrium",
        *(f"{name}, one spot solve" for name in times),
        "Ratio to the fastest",
        "100,000 scenarios",
        "Growth",
        header=True,
    )
    ratios = min(times.values()) / ours.seconds, larger.seconds / ours.seconds
    own = (f"{duration(run.seconds)}, {run.iterations} rounds" for run in (ours, larger))
    row(next(own), *map(duration, times.values()), f"{ratios[0]:.1f}×", next(own), f"{ratios[1]:.1f}×")
