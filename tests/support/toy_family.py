"""A whole problem family in one file, as the development page describes it.

The problem is to find the point nearest to some targets, min Σ (x − tᵢ)², by bisection on the slope.
"""

from dataclasses import dataclass

import numpy as np

from scenarist.master.run.driver import Algorithm, drive
from scenarist.master.run.family import BASIC_OPTIONS, Family, Method
from scenarist.master.run.result import Result
from scenarist.master.run.stopping import STOPPING_EXCEPTIONS, Stop


@dataclass(frozen=True)
class NearestPoint:
    targets: np.ndarray
    x_names = ("x",)


@dataclass(frozen=True, kw_only=True)
class NearestPointResult(Result):
    KIND = "nearest-point"


class Bisection(Algorithm):
    STORED = {"left": "_left", "right": "_right"}

    def __init__(self, problem, progress):
        self._targets = problem.targets
        self._progress = progress
        self._left, self._right = -np.inf, np.inf

    def initialise(self):
        self._left, self._right = self._targets.min(), self._targets.max()

    def step(self, report):
        x = (self._left + self._right) / 2
        value = float(((x - self._targets) ** 2).sum())
        slope = 2 * float((x - self._targets).sum())
        if slope > 0:
            self._right = x
        else:
            self._left = x
        self._progress.update_incumbent(np.array([x]), value)
        self._progress.update_lower_bound(value - abs(slope) * (self._right - self._left))
        report.add(solves=1)


def solve_nearest_point(problem, run):
    progress = run.progress(1.0, problem.targets)
    try:
        drive(run.method.build(problem, progress), progress)
    except STOPPING_EXCEPTIONS as ending:
        stop = Stop.from_exception(ending)
    return NearestPointResult(
        x=progress.incumbent.x,
        x_names=problem.x_names,
        method=run.method.name,
        certificate="global" if stop.status == "solved" else "feasible",
        **progress.run_fields(stop),
        **progress.bound_fields(),
    )


def describe(problem):
    sizes = {"rows": 0, "variables": 1, "nonzeros": len(problem.targets)}
    return {"name": "nearest point", "sense": "minimize", "first_stage": sizes}


NEAREST_POINT = Family(
    noun="a nearest-point problem",
    problem_type=f"{__name__}:NearestPoint",
    result_type=f"{__name__}:NearestPointResult",
    methods=(Method("bisection", BASIC_OPTIONS | {"max_iterations"}, Bisection),),
    choose_method=lambda problem, options: "bisection",
    solver=solve_nearest_point,
    describe=describe,
    has_scenarios=False,
)
