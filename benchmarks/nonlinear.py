"""The interior-point presets beside Ipopt, on the public sets and on generated problems."""

import csv
import math
from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import scenarist as sc
from benchmarks.ipopt import solve_with_ipopt
from benchmarks.measure import DATA, Unavailable, is_close, one_core, total_work
from benchmarks.tables import duration, print_header, print_row
from scenarist.master.nonlinear.presets import PRESETS
from scenarist.problems.nonlinear.generators import obstacle, planted_qpcc

PUBLIC_SETS = ("macmpec", "nlp", "lcp")
TIME_LIMIT = 5.0  # for each public problem
REACHED_TOL = 1e-4  # how close an objective must be to the best known one, to count as reaching it
PROFILE_FACTORS = (1, 2, 4, 16)
MIN_EFFORT = 1e-9  # stands for no iterations or no time, in a profile
STARTS = 20  # of a multistart
QPCC_METHODS = ("auto", "linear-slow", "linear-fast", "curvilinear-slow", "curvilinear-fast")


class Score(NamedTuple):
    """How one method did on one problem."""

    solved: bool
    reached: bool  # whether it is solved, at the best known objective
    iterations: int
    seconds: float


def _build_derivatives(problem: sc.MPCC) -> None:
    """Build a problem's derivatives now, so that this is not timed. They are cached on first use."""
    assert problem.numerical_model.derivatives
    if problem.kinks:
        assert problem.kinks.smooth.derivatives


def _public_problems(set_name: str) -> Iterator[tuple[sc.MPCC, float]]:
    """Yield each problem of a public set with its best known objective, which is NaN if it is infeasible."""
    folder = DATA / set_name
    if not folder.is_dir():
        raise Unavailable(f"{set_name} is not in {DATA}; set SCENARIST_DATA")
    with (folder / "optima.csv").open() as file:
        for entry in csv.DictReader(file):
            problem = sc.read(folder / f"{entry['name']}.nl")
            assert isinstance(problem, sc.MPCC)
            _build_derivatives(problem)
            yield problem, float(entry["best_known_objective"] or "nan")


def _score(problem: sc.MPCC, best: float, method: str) -> Score:
    """Solve a problem by one of Scenarist's methods, or by "Ipopt"."""
    if method == "Ipopt":
        peer = solve_with_ipopt(problem.numerical_model, TIME_LIMIT)
        objective = -peer.objective if problem.maximize else peer.objective
        reached = peer.solved and is_close(objective, best, REACHED_TOL)
        return Score(peer.solved, reached, peer.iterations, peer.seconds)
    result = sc.solve(problem, method=method, workers=0, time_limit=TIME_LIMIT)
    solved = result.status == "solved"
    reached = solved and is_close(result.objective, best, REACHED_TOL)
    return Score(solved, reached, result.iterations, result.seconds)


def _profiles(scores: dict[str, list[Score]], effort_of: Callable[[Score], float]) -> dict[str, str]:
    """Return each method's performance profile (Dolan and Moré, 2002), as text.

    That is the percentage of problems that it reached within each factor of the least effort of any method.
    """

    def effort(score: Score) -> float:
        return max(effort_of(score), MIN_EFFORT) if score.reached else math.inf

    efforts_by_method = {method: np.array(list(map(effort, runs))) for method, runs in scores.items()}
    least = np.min(list(efforts_by_method.values()), axis=0)
    profiles = {}
    for method, efforts in efforts_by_method.items():
        shares = [np.mean(np.isfinite(efforts) & (efforts <= factor * least)) for factor in PROFILE_FACTORS]
        profiles[method] = " / ".join(f"{100 * share:.0f}" for share in shares)
    return profiles


def _compare_with_ipopt(methods: tuple[str, ...]) -> None:
    """Print a table for each public set, with a row for Ipopt and for each of these methods."""
    for method in methods:
        sc.solve(planted_qpcc(2, 4).problem(), method=method)  # loads the kernels
    for set_name in PUBLIC_SETS:
        scores: dict[str, list[Score]] = {method: [] for method in ("Ipopt", *methods)}
        with one_core():
            for problem, best in _public_problems(set_name):
                for method in scores:
                    scores[method].append(_score(problem, best, method))
        _print_scores(set_name, scores)
        print()


def _print_scores(set_name: str, scores: dict[str, list[Score]]) -> None:
    factors = " / ".join(map(str, PROFILE_FACTORS))
    print_header(
        f"{set_name}, {len(scores['Ipopt'])}",
        "Solved",
        "Reached",
        "Iterations",
        "Time / Ipopt's",
        f"% within {factors}× of the best iterations",
        f"% within {factors}× of the best time",
    )
    iteration_profiles = _profiles(scores, lambda score: score.iterations)
    time_profiles = _profiles(scores, lambda score: score.seconds)
    for method, runs in scores.items():
        time_ratios = [run.seconds / peer.seconds for run, peer in zip(runs, scores["Ipopt"], strict=True)]
        print_row(
            method,
            f"{sum(run.solved for run in runs):,}",
            f"{sum(run.reached for run in runs):,}",
            f"{sum(run.iterations for run in runs):,}",
            f"{geometric_mean(time_ratios):.2f}",
            iteration_profiles[method],
            time_profiles[method],
        )


def default() -> None:
    """Compare the default method with Ipopt on the public sets."""
    _compare_with_ipopt(("auto",))


def presets() -> None:
    """Compare the default method and every preset with Ipopt on the public sets."""
    _compare_with_ipopt(("auto", *PRESETS))


def starts() -> None:
    """Print how many of MacMPEC's problems a multistart solves, and how many at their best known values."""
    print_header("Starts", "Solved", "Reached", "Better than the best known", "Time")
    solved = 0
    reached = 0
    improved = []
    seconds = 0.0
    for problem, best in _public_problems("macmpec"):
        result = sc.solve(problem, starts=STARTS)
        seconds += result.seconds
        if result.status != "solved":
            continue
        solved += 1
        if is_close(result.objective, best, REACHED_TOL):
            reached += 1
        elif (result.objective > best) == problem.maximize:
            improved.append(problem.problem_name)
    print_row(STARTS, solved, reached, ", ".join(improved) or "none", duration(seconds))


def generated() -> None:
    """Print the iterations that each method takes on planted QPCCs of the sizes in Shanbhag (2005)."""
    problems = [planted_qpcc(10, pairs, seed=pairs).problem() for pairs in range(5, 101, 5)]
    print_header("Method", "Residual within 1e-8", "Iterations, least to most")
    for method in QPCC_METHODS:
        results = [sc.solve(problem, method=method, tol=1e-8) for problem in problems]
        solved = sum(result.status == "solved" for result in results)
        iterations = [result.iterations for result in results]
        print_row(method, f"{solved} of {len(problems)}", f"{min(iterations)} to {max(iterations)}")


def preconditioners() -> None:
    """Print the effort of each way to compute a step, on a large obstacle problem."""
    problem = obstacle(200)
    sc.solve(obstacle(5), step="cg-cholesky")  # loads the kernels
    _build_derivatives(problem)
    print_header("Step, 40,000 variables", "Objective", "Iterations", "CG iterations", "Time")
    with one_core():
        for step in ("sparse", "cg-projection", "cg-diagonal", "cg-cholesky"):
            result = sc.solve(problem, step=step)
            assert result.status == "solved", result.message
            print_row(
                step,
                f"{result.objective:.8g}",
                result.iterations,
                f"{total_work(result):,}",
                duration(result.seconds),
            )
        peer = solve_with_ipopt(problem.numerical_model, time_limit=600)
        print_row("Ipopt", f"{peer.objective:.8g}", peer.iterations, 0, duration(peer.seconds))
