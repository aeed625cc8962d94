"""Proves bounds on the recourse cost from any solver's solutions, by calling the kernels in `duality`."""

import numpy as np

from scenarist.problems.core.arrays import MIN_DIVISOR, Floats, Ints
from scenarist.problems.twostage.model import SecondStage
from scenarist.problems.twostage.separable import RecourseBlocks
from scenarist.workers.core import tolerances
from scenarist.workers.twostage import duality
from scenarist.workers.twostage.batch import Batch, StageLayout


class Certifier:
    """Computes bounds, cuts and proofs of infeasibility from the scenarios' data, trusting no solver.

    Throughout, y holds second-stage solutions and z their row multipliers, with a column for each scenario.
    """

    def __init__(self, stage: SecondStage) -> None:
        self._layout = StageLayout.of(stage)
        self._n_first = stage.n_first
        self._in_one_block = np.zeros(max(stage.n, stage.m), np.int64)

    def batch_at(self, values: Floats, x: Floats) -> Batch:
        """Return the problems that scenarios with these random entries pose at x."""
        row_lower, row_upper = np.empty((2, self._layout.m, values.shape[1]))
        duality.shift_row_bounds(self._layout, values, np.array(x), row_lower, row_upper)
        return Batch(x, values, row_lower, row_upper)

    def lower_bounds(self, batch: Batch, y: Floats, z: Floats) -> Floats:
        """Return each scenario's dual objective, which is the value of its cut, or −∞ if there is no cut.

        Multipliers of absent bounds are set to zero in z.
        """
        return self._dual_objectives(batch, y, z, with_costs=True, dual_tolerance=tolerances.DUAL).ravel()

    def block_lower_bounds(self, batch: Batch, y: Floats, z: Floats, blocks: RecourseBlocks) -> Floats:
        """Return the terms of `lower_bounds`, with a row for each block of the recourse."""
        return self._dual_objectives(
            batch, y, z, with_costs=True, dual_tolerance=tolerances.DUAL, blocks=blocks
        )

    def upper_bounds(self, batch: Batch, y: Floats, z: Floats) -> Floats:
        """Return the cost of each y, or +∞ where it is infeasible. y is moved within its bounds in place."""
        costs = np.empty(batch.size)
        activity, term_sizes = np.empty((2, *z.shape))
        duality.primal_objectives(
            layout=self._layout,
            values=batch.values,
            row_lower=batch.row_lower,
            row_upper=batch.row_upper,
            y=y,
            z=z,
            tolerance=tolerances.PRIMAL,
            activity=activity,
            term_sizes=term_sizes,
            scratch=np.zeros((duality.SCRATCH_ROWS, batch.size)),
            objectives=costs,
        )
        costs[~np.isfinite(costs)] = np.inf
        return costs

    def proven_violations(self, batch: Batch, rays: Floats, dual_tolerance: float) -> Floats:
        """Return the violation of the rows that each Farkas ray proves to be unavoidable.

        The rays are scaled to unit 1-norm in place.
        """
        rays /= np.maximum(np.abs(rays).sum(axis=0), MIN_DIVISOR)
        zero_y = np.zeros((self._layout.n, batch.size))
        return self._dual_objectives(
            batch, zero_y, rays, with_costs=False, dual_tolerance=dual_tolerance
        ).ravel()

    def row_activity(self, batch: Batch, y: Floats) -> Floats:
        """Return Wy for each scenario."""
        activity, term_sizes = np.empty((2, self._layout.m, batch.size))
        duality.row_activity(self._layout, batch.values, y, activity, term_sizes)
        return np.asarray(activity)

    def cut_slopes(
        self, values: Floats, z: Floats, weights: Floats, edges: Ints, blocks: RecourseBlocks | None = None
    ) -> Floats:
        """Return the weighted sum of −T'z over each group g of scenarios edges[g] … edges[g + 1] − 1.

        With `blocks`, a group's row holds their slope entries.
        """
        layout = self._layout
        columns = layout.columns[layout.T : layout.W] if blocks is None else blocks.slope_of_T
        slopes = np.zeros((len(edges) - 1, self._n_first if blocks is None else len(blocks.slope_columns)))
        duality.add_cut_slopes(layout, values, z, weights, edges, columns, slopes)
        return slopes

    def _dual_objectives(
        self,
        batch: Batch,
        y: Floats,
        z: Floats,
        with_costs: bool,
        dual_tolerance: float,
        blocks: RecourseBlocks | None = None,
    ) -> Floats:
        objectives = np.zeros((blocks.count if blocks else 1, batch.size))
        duality.dual_objectives(
            layout=self._layout,
            values=batch.values,
            row_lower=batch.row_lower,
            row_upper=batch.row_upper,
            y=y,
            z=z,
            with_costs=with_costs,
            tolerances=duality.DualTolerances(
                multiplier=tolerances.SOLVER,
                reduced_cost=dual_tolerance,
                floor=tolerances.DUAL_FLOOR,
                cap=tolerances.DUAL_CAP,
                rounding=tolerances.ROUNDING,
                far_bound=tolerances.FAR_BOUND,
            ),
            block_of_variable=blocks.of_variable if blocks else self._in_one_block,
            block_of_row=blocks.of_row if blocks else self._in_one_block,
            scratch=np.empty((duality.SCRATCH_ROWS, batch.size)),
            block_objectives=objectives,
        )
        objectives[~np.isfinite(objectives)] = -np.inf
        return objectives
