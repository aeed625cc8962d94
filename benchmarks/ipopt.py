"""Ipopt as a peer: directly on a nonlinear program, and on an MPCC in the homotopy of Scholtes (2001)."""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel

FEASIBLE = 1e-6


class Run(NamedTuple):
    solved: bool
    objective: float
    iterations: int
    seconds: float  # without building the derivatives
    x: Floats


def solve_with_ipopt(model: NonlinearModel, cap: float) -> Run:
    x = casadi.SX.sym("x", model.n)
    f, g = model.values(x, [])
    members, signs = model.pairs
    bounds, quantities = np.where(signs > 0, model.lower[members], model.upper[members]), casadi.vertcat(x, g)
    a, b = ((quantities[members[:, i].tolist(), :] - bounds[:, i]) * signs[:, i] for i in range(2))
    count, options = len(signs), dict[str, Any](print_level=0, sb="yes", max_wall_time=cap)
    if count:
        options |= {"mu_strategy": "adaptive", "bound_relax_factor": 0}
    program = {"x": x, "f": f, "g": casadi.vertcat(g, a * b)}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = casadi.nlpsol("peer", "ipopt", program, {"ipopt": options} | quiet)
    overlap = casadi.Function("overlap", [x], [casadi.norm_inf(casadi.fmin(a, b))])
    limits = {"lbx": model.lower[: model.n], "ubx": model.upper[: model.n]}
    limits["lbg"] = np.append(model.lower[model.n :], np.full(count, -np.inf))
    point, iterations, started = model.start, 0, time.perf_counter()
    for t in 10.0 ** -np.arange(15 if count else 1):
        found = solver(x0=point, ubg=np.append(model.upper[model.n :], np.full(count, t)), **limits)
        point, stats, seconds = found["x"].full().ravel(), solver.stats(), time.perf_counter() - started
        iterations += stats["iter_count"]
        solved = stats["success"] and (not count or float(overlap(point)) <= FEASIBLE)
        if solved or seconds > cap:
            break
    return Run(solved and seconds <= cap, float(found["f"]), iterations, seconds, point)
