"""One follower's best responses, found with no use of its KKT conditions, and its multipliers and cuts.

A convex QP goes to a solver whose answer is checked by duality, many scenarios at once. Any other problem is
left to a multistart search. `points` has a row of v = (x, y) for each scenario, and `xi` a row of its data.
"""

import math

import numpy as np
from scipy import optimize, sparse

from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import FollowerColumns, ValueFunctionCut
from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.workers.bilevel.functions import FollowerFunctions, Linearisation, SparsityPattern
from scenarist.workers.bilevel.multistart import search_for_response
from scenarist.workers.solvers.continuous import solve_continuous

ACTIVE_TOLERANCE = 1e-6  # a constraint with no more slack than this is active
RANK_TOLERANCE = 1e-6  # the active constraints' singular values count as zero below this share of the largest
NONZEROS_PER_BATCH = 20_000  # the size of the one QP into which several scenarios' QPs are joined
MIN_OBJECTIVE_SCALE = 1e-300  # keeps an objective that is zero from being divided by zero
NNLS_ITERATIONS = 30  # for each row and column of a nonnegative least-squares problem


class Follower:
    """Solves the problem of a model's follower with this `number`, given the other players' variables."""

    def __init__(self, model: BilevelModel, number: int) -> None:
        self.number = number
        self.functions = FollowerFunctions(model, number)
        self.columns = self.functions.columns
        # These three hold places within y, and not within v.
        in_v = FollowerColumns.of(model, model.followers[number])
        self._unfixed = np.searchsorted(self.columns, in_v.unfixed)
        self._bounded_below = np.searchsorted(self.columns, in_v.bounded_below)
        self._bounded_above = np.searchsorted(self.columns, in_v.bounded_above)

    def best_responses(
        self, points: Floats, xi: Floats, solves: int, seed: int, deadline: float = math.inf
    ) -> tuple[Floats, Floats]:
        """Return the points with the best y found in each, and the follower's objectives there.

        An objective is ∞ if no y is feasible, and −∞ if a QP is unbounded. A search makes this many local
        `solves`, and raises TimeoutError if it passes the deadline.
        """
        functions = self.functions
        responses = points.copy()
        values = np.full(len(points), np.nan)  # until a scenario is solved
        if functions.is_qp:
            nonzeros = len(functions.jacobian_pattern[0]) + len(functions.hessian_pattern[0])
            batch_size = max(NONZEROS_PER_BATCH // (len(self.columns) + nonzeros), 1)
            for first in range(0, len(points), batch_size):
                batch = np.arange(first, min(first + batch_size, len(points)))
                self._solve_convex_qps(batch, responses, xi, values)
        for k in np.flatnonzero(np.isnan(values)):
            rng = np.random.default_rng([seed, int(k)])
            responses[k], values[k] = search_for_response(functions, points[k], xi[k], solves, rng, deadline)
        return responses, values

    def _solve_convex_qps(self, batch: Ints, points: Floats, xi: Floats, values: Floats) -> None:
        """Solve a batch of scenarios as one QP, and write the answers into `points` and `values`.

        A batch with no optimum is halved until the scenario at fault is found. Scenarios that are not convex,
        or on which the solver fails, are left as they were.
        """
        functions = self.functions
        linearisation = functions.linearise(points[batch], xi[batch])
        if not all(np.isfinite(part).all() for part in linearisation):
            return
        if not functions.is_convex_qp(points[batch], xi[batch]):
            return
        y = points[np.ix_(batch, self.columns)]
        solution = solve_continuous(
            self._qp_of_steps(y, linearisation, functions.hessian(points[batch], xi[batch]))
        )
        if solution.outcome == "optimal":
            y = np.clip(y + solution.x.reshape(y.shape), functions.lower, functions.upper)
            points[np.ix_(batch, self.columns)] = y
            values[batch], _ = functions.values(points[batch], xi[batch])
        elif len(batch) > 1:
            for half in np.array_split(batch, 2):
                self._solve_convex_qps(half, points, xi, values)
        elif solution.outcome != "failed":
            values[batch] = np.inf if solution.outcome == "infeasible" else -np.inf

    def _qp_of_steps(self, y: Floats, linearisation: Linearisation, hessians: Floats) -> Program:
        """Return the block-diagonal QP in the steps from each row of y, with each objective scaled to one."""
        functions = self.functions
        gradients, constraints = linearisation.gradient, linearisation.constraints
        n, m = len(self.columns), constraints.shape[1]
        is_equality = np.arange(m) >= functions.inequality_count
        largest = np.abs(np.hstack([gradients, hessians])).max(axis=1, keepdims=True)
        scale = 1 / np.maximum(largest, MIN_OBJECTIVE_SCALE)
        return Program(
            cost=(scale * gradients).ravel(),
            hessian=_block_diagonal(scale * hessians, functions.hessian_pattern, (n, n)),
            matrix=_block_diagonal(linearisation.jacobian, functions.jacobian_pattern, (m, n)),
            row_lower=np.where(is_equality, -constraints, -np.inf).ravel(),
            row_upper=-constraints.ravel(),
            lower=(functions.lower - y).ravel(),
            upper=(functions.upper - y).ravel(),
            integer=np.zeros(y.size, bool),
        )

    def multipliers(self, points: Floats, xi: Floats) -> Floats:
        """Return for each point the multipliers (λ, α, β, ν) that come closest to stationarity.

        They are those of g, the lower bounds, the upper bounds and h, and are zero on inactive constraints.
        """
        at_points = self.functions.linearise(points, xi)
        fitted = [
            self._fit_multipliers(y, at_points.constraints[k], at_points.gradient[k], at_points.jacobian[k])
            for k, y in enumerate(points[:, self.columns])
        ]
        return np.array(fitted).reshape(len(points), -1)

    def _fit_multipliers(self, y: Floats, constraints: Floats, gradient: Floats, nonzeros: Floats) -> Floats:
        """Return one point's multipliers by nonnegative least squares, with ν split as ν⁺ − ν⁻."""
        functions, below, above = self.functions, self._bounded_below, self._bounded_above
        inequalities, equalities = functions.inequality_count, functions.equality_count
        g_normals, h_normals = np.split(functions.dense_jacobian(nonzeros), [inequalities])
        identity = np.eye(len(y))
        normals = np.vstack([g_normals, -identity[below], identity[above], h_normals, -h_normals])
        slacks = np.concatenate(
            [
                -constraints[:inequalities],
                (y - functions.lower)[below],
                (functions.upper - y)[above],
                np.zeros(2 * equalities),
            ]
        )
        active = slacks <= ACTIVE_TOLERANCE
        matrix = normals[np.ix_(active, self._unfixed)].T
        rhs = -gradient[self._unfixed]
        weights = np.zeros(len(normals))
        if matrix.size and np.isfinite(matrix).all() and np.isfinite(rhs).all():
            weights[active] = optimize.nnls(matrix, rhs, maxiter=NNLS_ITERATIONS * sum(matrix.shape))[0]
        multipliers, negative_parts = np.split(weights, [len(weights) - equalities])
        multipliers[len(multipliers) - equalities :] -= negative_parts
        return multipliers

    def cut(self, points: Floats, xi: Floats, slack: Floats) -> ValueFunctionCut:
        """Return the cut which says that the follower does no worse than by its responses in these points."""
        functions = self.functions
        y = points[:, self.columns]
        if not functions.has_coupled_constraints:
            empty = np.zeros((len(points), 0))
            return ValueFunctionCut(self.number, y, slopes=empty, multipliers=empty, slack=slack[:, None])
        constraints = functions.linearise(points, xi).constraints
        slopes = [self._response_slopes(point, xi[k], constraints[k]) for k, point in enumerate(points)]
        multipliers = self.multipliers(points, xi)
        of_g = multipliers[:, : functions.inequality_count]
        of_h = multipliers[:, multipliers.shape[1] - functions.equality_count :]
        return ValueFunctionCut(
            follower=self.number,
            intercepts=y - np.einsum("kij,kj->ki", slopes, points),
            slopes=np.transpose(slopes, (0, 2, 1)).reshape(len(y), -1),
            multipliers=np.hstack([of_g, of_h]),
            slack=slack[:, None],
        )

    def _response_slopes(self, point: Floats, xi: Floats, constraints: Floats) -> Floats:
        """Return the least dy/dv that keeps the active constraints and bounds active as the others move."""
        functions = self.functions
        y = point[self.columns]
        is_equality = np.arange(len(constraints)) >= functions.inequality_count
        active = (constraints >= -ACTIVE_TOLERANCE) | is_equality
        off_bounds = np.minimum(y - functions.lower, functions.upper - y) > ACTIVE_TOLERANCE
        jacobian = np.nan_to_num(functions.jacobian_in_v(point, xi)[active])
        inverse = np.linalg.pinv(jacobian[:, self.columns[off_bounds]], rcond=RANK_TOLERANCE)
        slopes = np.zeros((len(y), len(point)))
        slopes[off_bounds] = -inverse @ jacobian
        slopes[:, self.columns] = 0.0
        return slopes


def _block_diagonal(nonzeros: Floats, pattern: SparsityPattern, block_shape: tuple[int, int]) -> Sparse:
    """Return the block-diagonal matrix that has a block of this pattern for each row of `nonzeros`."""
    rows, columns = pattern
    height, width = block_shape
    count = len(nonzeros)
    blocks = np.arange(count)[:, None]
    places = (rows + height * blocks).ravel(), (columns + width * blocks).ravel()
    matrix = sparse.csc_array((nonzeros.ravel(), places), (count * height, count * width))
    matrix.eliminate_zeros()
    return matrix
