"""A run of each loop, long enough for a fault to land in, and a check of its answer that uses no solver."""

import math

import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.problems.twostage.generators import planted_qp

LOOPS = ("lshaped", "sampled", "cut-sampling", "newton", "splitting", "interior")


def newsvendors(count):
    """Each buys at 1 and sells at 3, so it buys the 2/3 quantile of its lognormal demand."""
    one, spreads = np.eye(count), np.linspace(0.3, 0.8, count)
    demands = [stats.lognorm(spread) for spread in spreads]
    problem = sc.TwoStageQP(
        c=np.ones(count), d=np.full(count, -3), T=np.vstack([-one, 0 * one]), W=np.vstack([one, one]),
        h_upper=[0] * count + demands,
    )  # fmt: skip
    return problem, -3 * (np.exp(spreads**2 / 2) * stats.norm.cdf(stats.norm.ppf(2 / 3) - spreads)).sum()


def case(loop, seed=0):
    """The problem, its options, and a function that tells whether a result is right."""
    if loop == "lshaped":
        qp = planted_qp(8000, (8, 12), (10, 12), condition=(100, 100), varying="DT", seed=seed)
        options = {"method": loop, "tol": 1e-9}
        return qp.problem, options, lambda own: math.isclose(own.objective, qp.objective, rel_tol=1e-7)
    if loop in ("sampled", "cut-sampling"):
        problem, optimum = newsvendors(12)
        options = {"method": loop, "tol": 4e-3, "seed": seed, "confidence": 0.9999, "sampling": "monte-carlo"}
        return problem, options, lambda own: own.interval[0] <= optimum <= own.interval[1]
    if loop in ("newton", "splitting"):
        lcp = planted_lcp(6000, 12, varying="MN", seed=seed)
        return lcp.problem, {"method": loop}, lambda own: own.x == pytest.approx(lcp.f, abs=1e-6)
    mpcc = planted_sqpcc(3000, margin=0.1, seed=seed)
    planted = mpcc.cost(mpcc.x, mpcc.y)
    return mpcc.problem(), {}, lambda own: own.objective <= planted + 1e-6 * abs(planted)
