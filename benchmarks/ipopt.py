"""Ipopt as a peer: directly on a nonlinear program, and on an MPCC in the homotopy of Scholtes (2001).

The homotopy relaxes each pair 0 ≤ a ⊥ b ≥ 0 to ab ≤ t, and solves again for t = 1, 0.1, 0.01, …
"""

import time
from typing import Any, NamedTuple

import casadi
import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.model import NonlinearModel

COMPLEMENTARITY_TOL = 1e-6  # on the largest |min(a, b)|, at which the homotopy ends
MAX_RELAXATIONS = 15


class IpoptResult(NamedTuple):
    """The last point that Ipopt found, and the effort of all its solves."""

    solved: bool
    objective: float
    iterations: int
    seconds: float  # without building the derivatives
    x: Floats


def solve_with_ipopt(model: NonlinearModel, time_limit: float) -> IpoptResult:
    """Solve a model from its start. A run that takes longer than the limit does not count as solved."""
    x = casadi.SX.sym("x", model.n)
    objective, constraints = model.values(x, [])
    a, b = _pair_slacks(model, casadi.vertcat(x, constraints))
    pair_count = len(model.pairs.signs)
    program = {"x": x, "f": objective, "g": casadi.vertcat(constraints, a * b)}
    solver = casadi.nlpsol("peer", "ipopt", program, _solver_options(time_limit, has_pairs=pair_count > 0))
    complementarity_residual = casadi.Function("residual", [x], [casadi.norm_inf(casadi.fmin(a, b))])
    bounds = {
        "lbx": model.lower[: model.n],
        "ubx": model.upper[: model.n],
        "lbg": np.append(model.lower[model.n :], np.full(pair_count, -np.inf)),
    }

    point = model.start
    iterations = 0
    started = time.perf_counter()
    for t in 10.0 ** -np.arange(MAX_RELAXATIONS if pair_count else 1):
        solution = solver(x0=point, ubg=np.append(model.upper[model.n :], np.full(pair_count, t)), **bounds)
        point = solution["x"].full().ravel()
        stats = solver.stats()
        seconds = time.perf_counter() - started
        iterations += stats["iter_count"]
        solved = stats["success"]
        if solved and pair_count:
            solved = float(complementarity_residual(point)) <= COMPLEMENTARITY_TOL
        if solved or seconds > time_limit:
            break
    return IpoptResult(solved and seconds <= time_limit, float(solution["f"]), iterations, seconds, point)


def _pair_slacks(model: NonlinearModel, quantities: Any) -> tuple[Any, Any]:
    """Return a and b of every pair: the distances of two variables or constraints from their bounds."""
    members, signs = model.pairs
    bounds = np.where(signs > 0, model.lower[members], model.upper[members])

    def slack(side: int) -> Any:
        return (quantities[members[:, side].tolist(), :] - bounds[:, side]) * signs[:, side]

    return slack(0), slack(1)


def _solver_options(time_limit: float, has_pairs: bool) -> dict[str, Any]:
    """Return CasADi's options for an Ipopt that prints nothing."""
    ipopt: dict[str, Any] = {"print_level": 0, "sb": "yes", "max_wall_time": time_limit}
    if has_pairs:
        ipopt |= {"mu_strategy": "adaptive", "bound_relax_factor": 0}
    return {"ipopt": ipopt, "print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
