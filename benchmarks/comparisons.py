"""Scenarist beside other solvers, and its inexact cuts beside its exact ones."""

import json

import numpy as np

from benchmarks import decomposition_peers, peers
from benchmarks.measure import (
    DATA,
    PLANTED,
    Case,
    Peer,
    Timing,
    Unavailable,
    check_equal,
    duration,
    median,
    one_core,
    row,
    solved,
    time_peer,
    time_scenarist,
    warm_kernels,
)

SAMPLED = [Case(name, 1000) for name in ("ssn", "storm", "20term")]
MARGIN = 1.1  # a peer is stopped once it is this far past the target ratio ...
SHORTEST_CAP = 20.0  # ... but not before this many seconds


def _compare(targets: dict[Case, float], rivals: dict[str, Peer]) -> None:
    row("Problem", "Scenarist", *rivals, "Ratio to the fastest", "Target", header=True)
    for case, target in targets.items():
        ours = time_scenarist(case)
        cap, timings = max(MARGIN * target * ours.seconds, SHORTEST_CAP), list[Timing]()
        for peer in rivals.values():
            timings.append(time_peer(peer, case, cap, ours.objective))
            cap = min(cap, MARGIN * timings[-1].seconds)  # only the fastest matters
        best = min(timings, key=lambda timing: timing.seconds)
        ratio = (
            "none ran" if best.failure else f"{'more than ' * best.capped}{best.seconds / ours.seconds:.3g}×"
        )
        row(case, duration(ours.seconds), *timings, ratio, f"{target:g}×")


def quadratic() -> None:
    targets = dict(zip(map(Case, PLANTED), (50, 10, 5), strict=True))
    _compare(targets, {"PIQP": peers.piqp, "Clarabel": peers.clarabel, "OSQP": peers.osqp})


def linear() -> None:
    rivals = {"HiGHS simplex": peers.highs_simplex, "HiGHS interior point": peers.highs_interior_point}
    _compare(dict.fromkeys(SAMPLED, 25), rivals)


def decomposition() -> None:
    rivals = {"SCIP Benders": decomposition_peers.scip_benders, "mpi-sppy": decomposition_peers.mpi_sppy}
    # A capped run shows no objective, so the peers' models are first checked on a problem they finish.
    small = Case("lands2")
    objective = solved(small.problem()).objective
    print(
        "On lands2:",
        ", ".join(f"{name} {time_peer(peer, small, 120, objective)}" for name, peer in rivals.items()),
    )
    print()
    _compare(dict.fromkeys(SAMPLED, 1), rivals)


def bunching() -> None:
    check_equal(solved(Case("lands3").problem(), workers=0).objective, 225.6294001)
    _compare(
        {Case("lands3"): 100}, {"A warm HiGHS solve per scenario and round": decomposition_peers.warm_highs}
    )


def inexact() -> None:
    if not (DATA / "smps").is_dir():
        raise Unavailable(f"there are no problems in {DATA}; set SCENARIST_DATA")
    reference = json.loads((DATA / "smps" / "optima.json").read_text())
    public = [Case(name) for name, entry in reference.items() if entry["expect"] == "solve"]
    larger = [case for case in public if (case.problem().scenario_count or 0) > 500]
    row("Problem", "Subproblems", "Pivots", "Time", header=True)
    ratios = []
    for case in [*map(Case, PLANTED), *SAMPLED, Case("lands3"), *larger]:
        problem, options = case.problem(), {"method": "lshaped", "samples": case.samples, "workers": 0}
        warm_kernels(problem)
        with one_core():  # in turns, so that a drift in the machine's speed falls on both
            runs = [solved(problem, inexact=bool(turn % 2), **options) for turn in range(6)]
        pair = median(runs[1::2]), median(runs[::2])
        check_equal(pair[0].objective, pair[1].objective)
        totals = [
            [*np.sum([(entry.solves, entry.work) for entry in run.history], axis=0), run.seconds]
            for run in pair
        ]
        ratios.append(np.divide(*totals))
        row(case, *(f"{ratio:.2f}" for ratio in ratios[-1]))
    row("Geometric mean", *(f"{ratio:.2f}" for ratio in np.exp(np.log(ratios).mean(axis=0))))
    row("Target", "", "0.60", "below 1")
