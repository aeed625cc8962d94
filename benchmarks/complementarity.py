"""Stochastic LCPs: rounds, what subsets of scenarios save, and a market against QP solvers."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import scenarist as sc
from benchmarks.measure import median_run, one_core, solve_checked, total_solves
from benchmarks.peers import TOLERANCE
from benchmarks.tables import duration, print_header, print_row
from scenarist.master.run.options import SUBSETS
from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.markets.generators import network_market

EXAMPLES = Path(__file__).resolve().parents[1] / "examples" / "markets"
# The keywords of `planted_lcp`, by the name of the set of problems.
PLANTED_LCPS: dict[str, dict[str, Any]] = {
    "M positive definite, not symmetric": {},
    "The same, with random M and N and free variables": {"varying": "MN", "free": 2},
    "The same, with bounds on f and 30% degenerate": {"bounded": True, "degenerate": 0.3},
    "B = 0": {"first_rank": 0, "skew": 0},
    "M semidefinite, not symmetric": {"rank": 5},
    "M symmetric, of half rank": {"rank": 10, "skew": 0},
}
SUBSET_RULES = [rule for rule in SUBSETS if rule != "all"]
SALES_TOL = 1e-3  # within which a peer's expected sales must match Scenarist's


def two_node_market(firm_count: int) -> sc.Market:
    """Return a market in which firms of increasing cost sell over one line to a town with random demand."""
    nodes = {"plant": {"intercept": 0, "slope": 1}, "town": {"intercept": {"normal": [100, 20]}, "slope": 1}}
    firms = {i: {"node": "plant", "cost": 10 + i} for i in range(firm_count)}
    return sc.Market(nodes, firms, [{"from": "plant", "to": "town"}], samples=200)


def rounds() -> None:
    """Print the rounds that the default method takes on each set of problems."""
    print_header("Problems", "Rounds: median", "Most")
    problem_sets: dict[str, list[Any]] = {
        "Settings S1 to S4": [sc.read(EXAMPLES / f"s{k}.toml") for k in range(1, 5)],
        "Two nodes, 2 to 40 firms": [two_node_market(firms) for firms in (2, 5, 10, 20, 40)],
        "3 to 8 nodes with noise": [
            network_market(250, nodes, capacity) for nodes in (3, 5, 8) for capacity in (1, 3)
        ],
    }
    for name, keywords in PLANTED_LCPS.items():
        problem_sets[name] = [planted_lcp(1000, 20, 6, seed=seed, **keywords).problem for seed in range(10)]
    for name, problems in problem_sets.items():
        counts = [solve_checked(problem, tol=1e-8, workers=0).iterations for problem in problems]
        print_row(name, f"{np.median(counts):g}", max(counts))


def subsets() -> None:
    """Print the share of plain splitting's subproblems that each rule for choosing subsets saves."""
    print_header("Problems", "Rounds of plain splitting", *SUBSET_RULES)
    problem_sets: dict[str, list[Any]] = {
        "3 nodes, 90 to 250 scenarios": [network_market(count, 3) for count in range(90, 251, 20)],
        "The same, with capacity 3": [network_market(count, 3, 3) for count in range(90, 251, 20)],
        "6 nodes, 2,000 scenarios": [network_market(2000, 6)],
        "Two nodes, 2 to 10 firms": [two_node_market(firms) for firms in (2, 5, 10)],
        "Planted, 1,000 scenarios": [planted_lcp(1000, seed=seed).problem for seed in range(5)],
    }
    for name, problems in problem_sets.items():
        runs = {rule: [_solve_by_splitting(problem, rule) for problem in problems] for rule in SUBSETS}
        solves = {rule: sum(map(total_solves, results)) for rule, results in runs.items()}
        plain_rounds = np.mean([result.iterations for result in runs["all"]])
        savings = [1 - solves[rule] / solves["all"] for rule in SUBSET_RULES]
        print_row(name, f"{plain_rounds:.0f}", *(f"{saving:.0%}" for saving in savings))


def _solve_by_splitting(problem: Any, subset: str) -> sc.Result:
    return solve_checked(problem, method="splitting", tol=1e-5, subset=subset, workers=0)


class _SpotQP(NamedTuple):
    """min ½s'Ps + c's  subject to  Gs ≤ h, s ≥ 0, where s holds the sales of every scenario."""

    P: Sparse  # its upper triangle
    c: Floats
    G: Sparse
    h: Floats


def _spot_qp(problem: sc.Market, result: sc.Result) -> _SpotQP:
    """Return the convex QP that the spot market is at a result's forward positions.

    Each scenario's LCP is the KKT system of its part. Its first variables are the sales, one for each forward
    position, and the rest are multipliers.
    """
    model = problem.numerical_model
    data = model.data
    count = result.scenarios
    xi, _ = model.scenarios.sample(count, 0, "monte-carlo").block(0, count)
    q = data.field("q", data.realise(xi)).T
    M = data.matrix("M", data.base)
    N = data.matrix("N", data.base)
    forward_totals = [node["forward"] for node in result.tables["nodes"]]
    sales = slice(None, len(problem.x_names))
    multipliers = slice(len(problem.x_names), None)

    def in_every_scenario(block: Sparse) -> Sparse:
        return sparse.kron(sparse.eye_array(count), block, format="csc")

    return _SpotQP(
        P=sparse.csc_matrix(sparse.triu(in_every_scenario(M[sales, sales]))),
        c=(q[:, sales] + (N @ forward_totals)[sales]).ravel(),
        G=sparse.csc_matrix(in_every_scenario(-M[multipliers, sales])),
        h=q[:, multipliers].ravel(),
    )


def _spot_solvers(qp: _SpotQP) -> dict[str, Callable[[], Floats]]:
    """Return, by name, functions that solve the QP and give its sales. Their imports are done by then."""
    import clarabel
    import piqp

    zeros = np.zeros(len(qp.c))

    def by_piqp() -> Floats:
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = TOLERANCE
        solver.setup(qp.P, qp.c, G=qp.G, h_u=qp.h, x_l=zeros)
        solver.solve()
        return solver.result.x

    def by_clarabel() -> Floats:
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
        rows = sparse.vstack([qp.G, -sparse.eye(len(qp.c))], format="csc")
        cones = [clarabel.NonnegativeConeT(rows.shape[0])]
        solver = clarabel.DefaultSolver(qp.P, qp.c, rows, np.append(qp.h, zeros), cones, settings)
        return np.array(solver.solve().x)

    return {"PIQP": by_piqp, "Clarabel": by_clarabel}


def _time_spot_solvers(problem: sc.Market, result: sc.Result) -> dict[str, float]:
    """Return each peer's seconds for one solve of the spot market, and check its expected sales."""
    expected_sales = [position["sales"] for position in result.tables["positions"]]
    seconds = {}
    for name, solve in _spot_solvers(_spot_qp(problem, result)).items():
        started = time.perf_counter()
        sales = solve()
        seconds[name] = time.perf_counter() - started
        error = np.abs(sales.reshape(result.scenarios, -1).mean(axis=0) - expected_sales).max()
        if error > SALES_TOL:
            raise AssertionError(f"{name}'s expected sales differ by {error:.1e}")
    return seconds


def market() -> None:
    """Print the time of a six-node market's whole equilibrium, beside peers' times for its spot market."""
    problem = network_market(10_000, 6)
    solve_checked(problem, samples=10)  # loads the kernels
    with one_core():
        base = median_run(solve_checked(problem, samples=10_000, workers=0) for _ in range(3))
        larger = median_run(solve_checked(problem, samples=100_000, workers=0) for _ in range(3))
        peer_seconds = _time_spot_solvers(problem, base)
    print_header(
        "Equilibrium",
        *(f"{name}, one spot solve" for name in peer_seconds),
        "Ratio to the fastest",
        "100,000 scenarios",
        "Growth",
    )
    print_row(
        f"{duration(base.seconds)}, {base.iterations} rounds",
        *map(duration, peer_seconds.values()),
        f"{min(peer_seconds.values()) / base.seconds:.1f}×",
        f"{duration(larger.seconds)}, {larger.iterations} rounds",
        f"{larger.seconds / base.seconds:.1f}×",
    )
