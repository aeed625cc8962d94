"""Proven bounds for a batch's answers: the array-level face of the duality kernels."""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core import tolerances
from scenarist.workers.twostage import duality
from scenarist.workers.twostage.batch import Batch, Layout

_LIMITS = (tolerances.DUAL_FLOOR, tolerances.DUAL_CAP, tolerances.ROUNDING, tolerances.FAR_BOUND)


class Certifier:
    def __init__(self, stage: SecondStage) -> None:
        self.layout = Layout.of(stage)
        self._n_first = stage.n_first

    def pose(self, values: Floats, x: Floats) -> Batch:
        lower, upper = np.empty((2, self.layout.m, values.shape[1]))
        duality.shift_rows(self.layout, values, np.array(x), lower, upper)
        return Batch(values, lower, upper)

    def lower(
        self, batch: Batch, y: Floats, z: Floats, priced: bool = True, zero: float = tolerances.DUAL
    ) -> Floats:
        """The value of the cut that (y, z) gives, −∞ if none. Tidies z in place."""
        lower, scratch = np.empty(batch.size), np.empty((duality.SCRATCH_ROWS, batch.size))
        rows = batch.row_lower, batch.row_upper
        duality.dual_values(
            self.layout,
            batch.values,
            *rows,
            y,
            z,
            priced,
            (tolerances.SOLVER, zero, *_LIMITS),
            scratch,
            lower,
        )
        lower[~np.isfinite(lower)] = -np.inf
        return lower

    def upper(self, batch: Batch, y: Floats, z: Floats) -> Floats:
        """The cost of y, +∞ if it is infeasible. Moves y within its bounds."""
        upper, scratch = np.empty(batch.size), np.zeros((duality.SCRATCH_ROWS, batch.size))
        rows, (activity, sizes) = (batch.row_lower, batch.row_upper), np.empty((2, *z.shape))
        duality.primal_values(
            self.layout, batch.values, *rows, y, z, tolerances.PRIMAL, activity, sizes, scratch, upper
        )
        upper[~np.isfinite(upper)] = np.inf
        return upper

    def depth(self, batch: Batch, rays: Floats, zero: float) -> Floats:
        """By how much each ray proves the rows must be breached. Scales the rays to unit 1-norm."""
        rays /= np.maximum(np.abs(rays).sum(axis=0), 1e-300)
        return self.lower(batch, np.zeros((self.layout.n, batch.size)), rays, priced=False, zero=zero)

    def activity(self, batch: Batch, y: Floats) -> Floats:
        activity, sizes = np.empty((2, self.layout.m, batch.size))
        duality.row_activity(self.layout, batch.values, y, activity, sizes)
        return np.asarray(activity)

    def slopes(self, values: Floats, z: Floats, weights: Floats, edges: Ints) -> Floats:
        slopes = np.zeros((len(edges) - 1, self._n_first))
        duality.add_slopes(self.layout, values, z, weights, edges, slopes)
        return slopes
