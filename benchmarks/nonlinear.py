"""The interior-point presets beside Ipopt, on the public sets and on generated problems."""

import csv
import math
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

import scenarist as sc
from benchmarks.ipopt import solve_with_ipopt
from benchmarks.measure import DATA, Unavailable, duration, one_core, row
from scenarist.master.nonlinear.recipe import RECIPES
from scenarist.problems.nonlinear.generators import obstacle, planted_qpcc

SETS, CAP, FACTORS = ("macmpec", "nlp", "lcp"), 5.0, (1, 2, 4, 16)


class Score(NamedTuple):
    solved: bool
    reached: bool
    iterations: int
    seconds: float


def public_problems(name: str) -> Iterator[tuple[sc.MPCC, float]]:
    """Each with its derivatives built, and its best known value; NaN if it is infeasible."""
    if not (DATA / name).is_dir():
        raise Unavailable(f"{name} is not in {DATA}; set SCENARIST_DATA")
    with (DATA / name / "optima.csv").open() as file:
        for entry in csv.DictReader(file):
            problem = sc.read(DATA / name / f"{entry['name']}.nl")
            assert isinstance(problem, sc.MPCC) and problem.numerical_model.derivatives
            assert not problem.kinks or problem.kinks.smooth.derivatives
            yield problem, float(entry["best_known_objective"] or "nan")


def reaches(value: float | None, best: float) -> bool:
    return value is not None and abs(value - best) <= 1e-4 * max(1, abs(best))


def score(problem: sc.MPCC, best: float, method: str, **options: Any) -> Score:
    if method == "Ipopt":
        solved, value, iterations, seconds, _ = solve_with_ipopt(problem.numerical_model, CAP)
        return Score(
            solved, solved and reaches(-value if problem.maximize else value, best), iterations, seconds
        )
    result = sc.solve(problem, method=method, workers=0, **{"time_limit": CAP} | options)
    solved = result.status == "solved"
    return Score(solved, solved and reaches(result.objective, best), result.iterations, result.seconds)


def profile(scores: dict[str, list[Score]], method: str, measure: str) -> str:
    """The share of problems reached within each factor of the best effort (Dolan and Moré, 2002)."""
    efforts = {
        name: np.array([max(getattr(one, measure), 1e-9) if one.reached else math.inf for one in own])
        for name, own in scores.items()
    }
    own, least = efforts[method], np.min(list(efforts.values()), axis=0)
    return " / ".join(
        f"{100 * np.mean(np.isfinite(own) & (own <= factor * least)):.0f}" for factor in FACTORS
    )


def compare(methods: tuple[str, ...]) -> None:
    for method in methods:
        sc.solve(planted_qpcc(2, 4).problem(), method=method)
    factors = " / ".join(map(str, FACTORS))
    for name in SETS:
        scores: dict[str, list[Score]] = {method: [] for method in ("Ipopt", *methods)}
        with one_core():
            for problem, best in public_problems(name):
                for method, own in scores.items():
                    own.append(score(problem, best, method))
        profiles = (f"% within {factors}× of the best {measure}" for measure in ("iterations", "time"))
        row(
            f"{name}, {len(scores['Ipopt'])}",
            "Solved",
            "Reached",
            "Iterations",
            "Time / Ipopt's",
            *profiles,
            header=True,
        )
        for method, own in scores.items():
            ratio = geometric_mean(a.seconds / b.seconds for a, b in zip(own, scores["Ipopt"], strict=True))
            totals = (f"{sum(column):,}" for column in list(zip(*own, strict=True))[:3])
            row(
                method,
                *totals,
                f"{ratio:.2f}",
                *(profile(scores, method, own) for own in ("iterations", "seconds")),
            )
        print()


def default() -> None:
    compare(("auto",))


def presets() -> None:
    compare(("auto", *RECIPES))


def starts() -> None:
    row("Starts", "Solved", "Reached", "Better than the best known", "Time", header=True)
    runs = [(problem, best, sc.solve(problem, starts=20)) for problem, best in public_problems("macmpec")]
    solved = [
        (problem, best, result.objective) for problem, best, result in runs if result.status == "solved"
    ]
    missed = [
        (own, best, value) for own, best, value in solved if value is not None and not reaches(value, best)
    ]
    better = [own.problem_name for own, best, value in missed if (value > best) == own.maximize]
    row(
        20,
        len(solved),
        len(solved) - len(missed),
        ", ".join(better) or "none",
        duration(sum(run[2].seconds for run in runs)),
    )


def generated() -> None:
    problems = [planted_qpcc(10, m, seed=m).problem() for m in range(5, 101, 5)]
    row("Method", "Residual within 1e-8", "Iterations, least to most", header=True)
    for method in ("auto", *list(RECIPES)[1:5]):
        results = [sc.solve(problem, method=method, tol=1e-8) for problem in problems]
        counts = [result.iterations for result in results]
        row(
            method,
            f"{sum(result.status == 'solved' for result in results)} of 20",
            f"{min(counts)} to {max(counts)}",
        )


def preconditioners() -> None:
    problem = obstacle(200)
    sc.solve(obstacle(5), step="cg-cholesky")
    assert problem.numerical_model.derivatives and not problem.kinks
    row("Step, 40,000 variables", "Objective", "Iterations", "CG iterations", "Time", header=True)
    with one_core():
        for step in ("sparse", "cg-projection", "cg-diagonal", "cg-cholesky"):
            result = sc.solve(problem, step=step)
            assert result.status == "solved", result.message
            work = sum(entry.work for entry in result.history)
            row(step, f"{result.objective:.8g}", result.iterations, f"{work:,}", duration(result.seconds))
        peer = solve_with_ipopt(problem.numerical_model, 600)
        row("Ipopt", f"{peer.objective:.8g}", peer.iterations, 0, duration(peer.seconds))
