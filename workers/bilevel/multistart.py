"""A search for the best response of a follower whose problem may not be convex.

It samples y over a wide range, and runs SLSQP from the best samples. That is a search, and not a proof.
"""

import time
import warnings

import numpy as np
from scipy import optimize

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.bilevel.functions import FollowerFunctions, Linearisation

FEASIBILITY_TOLERANCE = 1e-9  # of a response that counts
SAMPLES_PER_SOLVE = 64
MIN_START_DISTANCE = 0.05  # between two starts in some variable, relative to 1 + its size
RANDOM_START_EVERY = 3  # of the starts, one in so many is a random sample and not the best that is left

RADIUS_EXPONENTS = (-1, 2)  # a sample's box has a radius of 10 to such a power, times 1 + the size of y
MAX_BOUNDS_WIDTH = 1e6  # bounds that are further apart are not used as a box to sample from
BOUNDS_RADIUS = 0.6  # of that box, relative to its width; above ½, so that some samples fall on a bound
NEARBY_RADIUS = 1e-2  # of the one sample that is kept close to the present y

MIN_GRADIENT_SCALE = 1e-3  # SLSQP's objective is divided by the size of its first gradient, or by this
SLSQP_TOLERANCE = 1e-13
SLSQP_ITERATIONS, SLSQP_ITERATIONS_PER_VARIABLE = 60, 5


def search_for_response(
    functions: FollowerFunctions,
    point: Floats,
    xi: Floats,
    solves: int,
    rng: np.random.Generator,
    deadline: float,
) -> tuple[Floats, float]:
    """Return one scenario's point with the best y found in it, and the follower's objective there.

    The objective is ∞ if no feasible y is found. A search that passes the deadline raises TimeoutError.
    """

    def values_and_violations(points: Floats) -> tuple[Floats, Floats]:
        values, constraints = functions.values(points, np.broadcast_to(xi, (len(points), len(xi))))
        return values, functions.violation(constraints)

    responses = _sample_responses(functions, point[functions.columns], SAMPLES_PER_SOLVE * solves, rng)
    samples = functions.with_responses(point, responses)
    values, violations = values_and_violations(samples)
    ranking = np.lexsort((np.nan_to_num(values, nan=np.inf), violations))

    starts = _choose_starts(samples, ranking, solves, rng)
    local_minima = [_local_minimum(functions, samples[start], xi, deadline) for start in starts]
    candidates = np.array([*local_minima, samples[ranking[0]]])
    values, violations = values_and_violations(candidates)
    values = np.where((violations <= FEASIBILITY_TOLERANCE) & ~np.isnan(values), values, np.inf)
    return candidates[values.argmin()], float(values.min())


def _sample_responses(
    functions: FollowerFunctions, y: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Return y, a point near it, and random points within the bounds.

    The random ones come from the box of the bounds, and from boxes of many sizes around y and the origin.
    """
    lower, upper = functions.lower, functions.upper
    width = upper - lower
    centres = np.where(rng.random((count, 1)) < 0.5, y, np.clip(0, lower, upper))
    radii = (1 + np.abs(centres)) * 10 ** rng.uniform(*RADIUS_EXPONENTS, (count, 1))
    offsets = rng.uniform(-1, 1, (count, len(y)))
    from_bounds = (rng.random((count, 1)) < 0.5) & (width < MAX_BOUNDS_WIDTH)
    with np.errstate(invalid="ignore"):
        within_bounds = lower + width * (0.5 + BOUNDS_RADIUS * offsets)
        samples = np.where(from_bounds, within_bounds, centres + radii * offsets)
    samples[0] = y
    samples[1] = y + NEARBY_RADIUS * (1 + np.abs(y)) * offsets[1]
    return np.clip(samples, lower, upper)


def _choose_starts(samples: Floats, ranking: Ints, count: int, rng: np.random.Generator) -> list[int]:
    """Return the numbers of the samples to start from: the first two, and good or random ones far apart."""
    starts = [0, 1]
    remaining = ranking
    while len(starts) < count and len(remaining):
        start = remaining[0] if len(starts) % RANDOM_START_EVERY else rng.choice(remaining)
        starts.append(start)
        distances = np.abs(samples[remaining] - samples[start]) / (1 + np.abs(samples[remaining]))
        remaining = remaining[distances.max(axis=1) > MIN_START_DISTANCE]
    return starts


def _local_minimum(functions: FollowerFunctions, point: Floats, xi: Floats, deadline: float) -> Floats:
    """Return the point with the y at which SLSQP ends, whether or not it has converged."""
    latest: dict[bytes, Linearisation] = {}  # SLSQP asks for each function in turn at the same y

    def at(y: Floats) -> Linearisation:
        if time.monotonic() > deadline:
            raise TimeoutError
        key = y.tobytes()
        if key not in latest:
            latest.clear()
            latest[key] = functions.linearise(functions.with_responses(point, y[None]), xi[None])
        return latest[key]

    def slsqp_constraint(kind: str, rows: slice) -> dict[str, object]:
        """Return some rows of (g, h) negated, as SLSQP's inequalities mean ≥ 0."""
        return {
            "type": kind,
            "fun": lambda y: -at(y).constraints[0, rows],
            "jac": lambda y: -functions.dense_jacobian(at(y).jacobian[0])[rows],
        }

    start = point[functions.columns]
    at_start = at(start)
    scale = 1 / max(np.abs(np.nan_to_num(at_start.gradient)).max(), MIN_GRADIENT_SCALE)

    def objective_and_gradient(y: Floats) -> tuple[float, Floats]:
        here = at(y)
        return scale * (here.objective[0] - at_start.objective[0]), scale * here.gradient[0]

    constraints = []
    if functions.inequality_count:
        constraints.append(slsqp_constraint("ineq", slice(functions.inequality_count)))
    if functions.equality_count:
        constraints.append(slsqp_constraint("eq", slice(functions.inequality_count, None)))
    max_iterations = SLSQP_ITERATIONS + SLSQP_ITERATIONS_PER_VARIABLE * len(start)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        result = optimize.minimize(
            objective_and_gradient,
            start,
            method="SLSQP",
            jac=True,
            bounds=optimize.Bounds(functions.lower, functions.upper),
            constraints=constraints,
            options={"ftol": SLSQP_TOLERANCE, "maxiter": max_iterations},
        )
    y = np.clip(np.nan_to_num(result.x), functions.lower, functions.upper)
    return functions.with_responses(point, y[None])[0]
