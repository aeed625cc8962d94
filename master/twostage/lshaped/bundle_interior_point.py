"""A predictor-corrector interior-point method (Mehrotra, 1992) for bundle problems with many groups of cuts.

The variables are the step u from the centre, and an epigraph variable θ for each group. Each θ appears only
in its group's cuts, so eliminating them all leaves a dense system in u alone. A general solver pays far more
for the same thousands of dense rows. See `bundle` for the problem.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from scenarist.master.twostage.lshaped.bundle import (
    FEASIBILITY_TOLERANCE,
    AccuracyTest,
    Bundle,
    BundleSolution,
)
from scenarist.problems.core.arrays import Floats
from scenarist.workers.linalg.gram import WeightedGram

MAX_ITERATIONS = 80
PROGRESS_FACTOR = 0.9  # an iteration makes progress if its error is below this share of the least so far
MAX_WITHOUT_PROGRESS = 8  # iterations in a row
ACCEPTABLE_SHARE = 0.1  # if progress ends, a point will do if this share of its error passes the test
FRACTION_TO_BOUNDARY = 0.995
MIN_CENTRING = 1e-4  # the floor on Mehrotra's σ = (gap after the predictor / gap)²
REGULARISATION = 1e-11  # added to each slack / multiplier, relative to the likely step
DIAGONAL_SHIFTS = (0, 1e-15, 1e-12, 1e-9)  # relative; tried in turn until the normal equations factorise
# At the start, θ and the rows' slacks are at least these shares of what a step of the likely size would use.
START_THETA, START_SLACK = 0.5, 0.3
MIN_START = 1e-12  # keeps the first slacks and multipliers positive


class _Iterate(NamedTuple):
    """A primal-dual point. Its constraints are the cuts, then the rows, then θ ≥ 0."""

    u: Floats
    theta: Floats
    slacks: Floats
    multipliers: Floats
    primal_residual: Floats  # each constraint's value less its slack


class _DualResidual(NamedTuple):
    """The gradient of the Lagrangian."""

    in_u: Floats
    in_theta: Floats


class _NormalEquations(NamedTuple):
    """The Newton system at an iterate, once the slacks, the multipliers and θ are eliminated."""

    scaling: Floats  # multiplier / slack, for each constraint
    theta_pivots: Floats  # the diagonal block of θ
    coupling: Floats  # the block between θ and u
    factor: Floats  # the Cholesky factor of the Schur complement in u


class _NewtonDirection(NamedTuple):
    """A change in each part of an iterate, and how far the primal and the dual parts can follow it."""

    u: Floats
    theta: Floats
    constraints: Floats  # the change in their values
    slacks: Floats
    multipliers: Floats
    primal_length: float
    dual_length: float


class BundleInteriorPoint:
    """Solves one bundle problem that has no equalities."""

    def __init__(self, bundle: Bundle, likely_step: float) -> None:
        """Set up the constraints. `likely_step` is the likely size of the entries of u."""
        self._bundle = bundle
        self._likely_step = likely_step
        self._is_linear = not bundle.hessian.any()
        self._group_of = bundle.group_of
        self._groups = bundle.groups
        self._matrix = np.vstack([-bundle.slopes, bundle.rows])  # the coefficients of u in the cuts and rows
        self._gram = WeightedGram(self._matrix)

        cuts = len(bundle.group_of)
        height = len(self._matrix)
        self._cuts = slice(cuts)
        self._rows = slice(cuts, height)
        self._cuts_and_rows = slice(height)
        self._theta_bounds = slice(height, None)
        # A row for each group, with an entry for each of its cuts. The values are set in each iteration.
        starts = np.searchsorted(bundle.group_of, np.arange(self._groups + 1))
        self._cut_scalings = sparse.csr_array(
            (np.ones(cuts), np.arange(cuts), starts), (self._groups, height)
        )

    def solve(self, is_accurate: AccuracyTest) -> BundleSolution | None:
        """Return the first feasible iterate that `is_accurate`, or else one that nearly is, or None."""
        bundle = self._bundle
        point = self._starting_point()
        acceptable = None
        least_error = np.inf
        without_progress = 0
        for _ in range(MAX_ITERATIONS):
            hessian_times_u = bundle.hessian @ point.u
            gap = float(point.slacks @ point.multipliers)
            residual = _DualResidual(
                in_u=bundle.gradient
                + hessian_times_u
                - point.multipliers[self._cuts_and_rows] @ self._matrix,
                in_theta=1 - self._sum_by_group(point.multipliers),
            )
            if np.abs(point.primal_residual[self._rows]).max() <= FEASIBILITY_TOLERANCE:
                objective = float(point.u @ (bundle.gradient + 0.5 * hessian_times_u) + point.theta.sum())
                error = gap + self._likely_step * float(np.abs(residual.in_u).sum())
                solution = self._solution(point, residual)
                if is_accurate(objective, error):
                    return solution
                if error < PROGRESS_FACTOR * least_error:
                    without_progress = 0
                else:
                    without_progress += 1
                if error < least_error:
                    least_error = error
                    acceptable = solution if is_accurate(objective, ACCEPTABLE_SHARE * error) else None
                if without_progress == MAX_WITHOUT_PROGRESS:
                    break
            next_point = self._step(point, residual, gap)
            if next_point is None:
                break
            point = next_point
        return acceptable

    def _constraint_values(self, u: Floats, theta: Floats) -> Floats:
        """Return the linear part of every constraint."""
        values = np.concatenate([self._matrix @ u, theta])
        values[self._cuts] += theta[self._group_of]
        return values

    def _sum_by_group(self, v: Floats) -> Floats:
        """Return the sum of a vector over the constraints in which each θ appears."""
        return np.asarray(np.bincount(self._group_of, v[self._cuts], self._groups) + v[self._theta_bounds])

    def _starting_point(self) -> _Iterate:
        """Return an iterate at u = 0, with slacks that a step of the likely size would not use up."""
        bundle = self._bundle
        matrix = self._matrix
        cuts, rows = self._cuts, self._rows
        has_cuts = self._groups > 0
        likely_changes = self._likely_step * np.sqrt(np.einsum("ij,ij->i", matrix, matrix)) + MIN_START
        u = np.zeros(matrix.shape[1])
        theta = np.full(self._groups, START_THETA * likely_changes[cuts].mean() if has_cuts else 0.0)
        constants = np.concatenate([bundle.errors, bundle.row_slacks, np.zeros(self._groups)])
        values = self._constraint_values(u, theta) + constants
        slacks = values.copy()
        slacks[rows] = np.maximum(slacks[rows], START_SLACK * likely_changes[rows])

        # Multipliers are inverse to the slacks. Each group's add up to one, which is dual feasible in θ.
        multipliers = 1 / slacks
        normalisers = 1 / self._sum_by_group(multipliers)
        multipliers[cuts] *= normalisers[self._group_of]
        multipliers[self._theta_bounds] *= normalisers
        gradient_size = np.abs(bundle.gradient - multipliers[cuts] @ matrix[cuts]).mean()
        complementarity = normalisers.mean() if has_cuts else 0.0
        multipliers[rows] *= max(complementarity, gradient_size * self._likely_step, MIN_START)
        return _Iterate(u, theta, slacks, multipliers, primal_residual=values - slacks)

    def _solution(self, point: _Iterate, residual: _DualResidual) -> BundleSolution:
        """Return an iterate as a solution. Each group's multipliers, with that of θ ≥ 0, sum to one."""
        group_sums = 1 - residual.in_theta[self._group_of]
        return BundleSolution(
            point.u, point.multipliers[self._cuts] / group_sums, point.multipliers[self._rows]
        )

    def _step(self, point: _Iterate, residual: _DualResidual, gap: float) -> _Iterate | None:
        """Return the iterate after a predictor and a corrector, or None if the linear algebra breaks down."""
        system = self._factorise(point)
        if system is None:
            return None
        target = -point.slacks * point.multipliers  # the affine-scaling direction aims at a gap of zero
        predictor = self._direction(point, residual, system, target)

        predicted_slacks = point.slacks + predictor.primal_length * predictor.slacks
        predicted_multipliers = point.multipliers + predictor.dual_length * predictor.multipliers
        centring = (float(predicted_slacks @ predicted_multipliers) / gap) ** 2
        centring = min(max(centring, MIN_CENTRING), 1)
        length_product = predictor.primal_length * predictor.dual_length
        second_order = length_product * predictor.slacks * predictor.multipliers
        target += centring * gap / len(point.slacks) - second_order
        step = self._direction(point, residual, system, target)

        if not np.isfinite(step.primal_length + step.dual_length + step.u.sum()):
            return None
        return _Iterate(
            u=point.u + step.primal_length * step.u,
            theta=point.theta + step.primal_length * step.theta,
            slacks=point.slacks + step.primal_length * step.slacks,
            multipliers=point.multipliers + step.dual_length * step.multipliers,
            primal_residual=point.primal_residual + step.primal_length * (step.constraints - step.slacks),
        )

    def _factorise(self, point: _Iterate) -> _NormalEquations | None:
        """Form the Schur complement in u and factorise it. Return None if it is not positive definite."""
        scaling = 1 / (point.slacks / point.multipliers + REGULARISATION * self._likely_step)
        theta_pivots = self._sum_by_group(scaling)
        self._cut_scalings.data = scaling[self._cuts]
        coupling = self._cut_scalings @ self._matrix
        normal = self._gram.upper_triangle(scaling[self._cuts_and_rows])
        diagonal = normal.diagonal().copy()  # before the cancellation that eliminating θ brings
        if self._groups:
            scaled_coupling = coupling / np.sqrt(theta_pivots)[:, None]
            normal = blas.dsyrk(-1.0, scaled_coupling.T, beta=1.0, c=normal, overwrite_c=True)
        normal += self._bundle.hessian.T  # which has the same layout in memory
        unshifted = normal.diagonal().copy()
        for shift in DIAGONAL_SHIFTS:
            np.fill_diagonal(normal, unshifted + shift * diagonal)
            factor, failed = lapack.dpotrf(normal, clean=False)
            if not failed:
                return _NormalEquations(scaling, theta_pivots, coupling, factor)
        return None

    def _direction(
        self, point: _Iterate, residual: _DualResidual, system: _NormalEquations, target: Floats
    ) -> _NewtonDirection:
        """Return the Newton direction that changes each slack × multiplier by `target`, to first order."""
        # The change in the multipliers is offset − scaling × (the change in the constraints' values).
        offset = system.scaling * (target / point.multipliers - point.primal_residual)
        theta_at_fixed_u = (self._sum_by_group(offset) - residual.in_theta) / system.theta_pivots
        right_side = (
            offset[self._cuts_and_rows] @ self._matrix - residual.in_u - theta_at_fixed_u @ system.coupling
        )
        u, _ = lapack.dpotrs(system.factor, right_side)
        theta = theta_at_fixed_u - system.coupling @ u / system.theta_pivots
        constraints = self._constraint_values(u, theta)
        multipliers = offset - system.scaling * constraints
        slacks = (target - point.slacks * multipliers) / point.multipliers

        primal_length = _step_length(point.slacks, slacks)
        dual_length = _step_length(point.multipliers, multipliers)
        if not self._is_linear:  # the Hessian ties the dual residual to u
            primal_length = dual_length = min(primal_length, dual_length)
        return _NewtonDirection(u, theta, constraints, slacks, multipliers, primal_length, dual_length)


def _step_length(values: Floats, changes: Floats) -> float:
    """Return the longest step, of at most one, that the fraction-to-the-boundary rule allows."""
    largest_relative_decrease = -(changes / values).min()
    return float(1 / max(largest_relative_decrease / FRACTION_TO_BOUNDARY, 1))
