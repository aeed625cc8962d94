"""Scenarist beside other solvers on two-stage problems, and its inexact cuts beside its exact ones."""

import json

import numpy as np

from benchmarks import decomposition_peers, peers
from benchmarks.measure import (
    DATA,
    LANDS3_OPTIMUM,
    PLANTED_QPS,
    Peer,
    TwoStageCase,
    Unavailable,
    check_objective,
    median_run,
    one_core,
    solve_checked,
    time_peer,
    time_scenarist,
    total_solves,
    total_work,
    warm_kernels,
)
from benchmarks.tables import duration, more_than_if, print_header, print_row

PLANTED_CASES = [TwoStageCase(name) for name in PLANTED_QPS]
SAMPLED_CASES = [TwoStageCase(name, 1000) for name in ("ssn", "storm", "20term")]
MARGIN = 1.1  # a peer is stopped once it is this far past the target ratio ...
MIN_TIME_LIMIT = 20.0  # ... but not before this many seconds
MIN_SCENARIOS = 500  # a public problem needs more, to be used for comparing inexact and exact cuts


def _compare(target_ratios: dict[TwoStageCase, float], named_peers: dict[str, Peer]) -> None:
    """Print the time of Scenarist and of each peer, and the ratio of the fastest peer's to Scenarist's."""
    print_header("Problem", "Scenarist", *named_peers, "Ratio to the fastest", "Target")
    for case, target in target_ratios.items():
        result = time_scenarist(case)
        time_limit = max(MARGIN * target * result.seconds, MIN_TIME_LIMIT)
        timings = []
        for peer in named_peers.values():
            timing = time_peer(peer, case, time_limit, result.objective)
            timings.append(timing)
            time_limit = min(time_limit, MARGIN * timing.seconds)  # only the fastest matters
        fastest = min(timings, key=lambda timing: timing.seconds)
        if fastest.failure:
            ratio = "none ran"
        else:
            ratio = more_than_if(fastest.timed_out, f"{fastest.seconds / result.seconds:.3g}×")
        print_row(case, duration(result.seconds), *timings, ratio, f"{target:g}×")


def quadratic() -> None:
    """Compare with QP solvers on the extensive forms of the planted QPs."""
    target_ratios = dict(zip(PLANTED_CASES, (50, 10, 5), strict=True))
    _compare(target_ratios, {"PIQP": peers.piqp, "Clarabel": peers.clarabel, "OSQP": peers.osqp})


def linear() -> None:
    """Compare with general solvers on the extensive forms of sampled public LPs."""
    named_peers = {
        "PIQP": peers.piqp,
        "HiGHS simplex": peers.highs_simplex,
        "HiGHS interior point": peers.highs_interior_point,
    }
    _compare(dict.fromkeys(SAMPLED_CASES, 25), named_peers)


def decomposition() -> None:
    """Compare with other implementations of Benders decomposition on sampled public LPs."""
    named_peers = {"SCIP Benders": decomposition_peers.scip_benders, "mpi-sppy": decomposition_peers.mpi_sppy}
    # A run that times out shows no objective, so the peers' models are first checked on a small problem.
    small = TwoStageCase("lands2")
    objective = solve_checked(small.problem()).objective
    times = [f"{name} {time_peer(peer, small, 120, objective)}" for name, peer in named_peers.items()]
    print(f"On lands2: {', '.join(times)}\n")
    _compare(dict.fromkeys(SAMPLED_CASES, 1), named_peers)


def bunching() -> None:
    """Compare bunching with one LP solve per scenario, on all the million scenarios of lands3."""
    case = TwoStageCase("lands3")
    check_objective(solve_checked(case.problem(), workers=0).objective, LANDS3_OPTIMUM)
    _compare({case: 100}, {"A warm HiGHS solve per scenario and round": decomposition_peers.warm_highs})


def inexact() -> None:
    """Print the effort of the L-shaped method with inexact cuts, relative to that with exact ones."""
    cases = [*PLANTED_CASES, *SAMPLED_CASES, TwoStageCase("lands3"), *_larger_public_cases()]
    print_header("Problem", "Subproblems", "Pivots", "Time")
    all_ratios = []
    for case in cases:
        ratios = _inexact_over_exact(case)
        all_ratios.append(ratios)
        print_row(case, *(f"{ratio:.2f}" for ratio in ratios))
    print_row("Geometric mean", *(f"{ratio:.2f}" for ratio in np.exp(np.log(all_ratios).mean(axis=0))))
    print_row("Target", "", "0.60", "below 1")


def _larger_public_cases() -> list[TwoStageCase]:
    if not (DATA / "smps").is_dir():
        raise Unavailable(f"there are no problems in {DATA}; set SCENARIST_DATA")
    references = json.loads((DATA / "smps" / "optima.json").read_text())
    cases = [TwoStageCase(name) for name, entry in references.items() if entry["expect"] == "solve"]
    return [case for case in cases if (case.problem().scenario_count or 0) > MIN_SCENARIOS]


def _inexact_over_exact(case: TwoStageCase) -> np.ndarray:
    """Return the ratios of subproblems, pivots and time, between the median runs of each kind."""
    problem = case.problem()
    options = {"method": "lshaped", "samples": case.samples, "workers": 0}
    warm_kernels(problem)
    exact_runs = []
    inexact_runs = []
    with one_core():
        for _ in range(3):  # in turns, so that a drift in the machine's speed falls on both
            exact_runs.append(solve_checked(problem, inexact=False, **options))
            inexact_runs.append(solve_checked(problem, inexact=True, **options))
    exact_run, inexact_run = median_run(exact_runs), median_run(inexact_runs)
    check_objective(inexact_run.objective, exact_run.objective)
    return np.divide(
        [total_solves(inexact_run), total_work(inexact_run), inexact_run.seconds],
        [total_solves(exact_run), total_work(exact_run), exact_run.seconds],
    )
