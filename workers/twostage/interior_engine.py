"""The engine for large second-stage problems, which is an interior-point method in SIMD lanes."""

from functools import cached_property

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.linalg.bordered import factor_pattern
from scenarist.workers.linalg.lanes import LANES, packed, packed_weights
from scenarist.workers.linalg.quasidefinite import QuasidefiniteLdl
from scenarist.workers.twostage.batch import (
    OPTIMAL,
    Batch,
    BatchRequest,
    UncheckedSolutions,
    WarmStarts,
)
from scenarist.workers.twostage.interior.blocks import Blocks, Regularisation
from scenarist.workers.twostage.interior.layout import KktPattern
from scenarist.workers.twostage.interior.separate import SeparateSolves, iterate_length
from scenarist.workers.twostage.interior.structure import Structure

QUANTITIES_PER_BATCH = 2**15  # enough to hide Python's overhead


class InteriorEngine:
    """Solves each scenario from its last iterate, until its duality gap is within the request's ε."""

    compiled = True
    pack_size = LANES
    starts_from_others = False

    def __init__(self, stage: SecondStage) -> None:
        self._stage = stage
        self._kkt = KktPattern(stage)
        # x is fixed, so the iterations leave the border out of the factorisation.
        inner = self._kkt.without_border()
        elimination = inner.elimination()
        self._position = np.append(elimination.position, inner.size + np.arange(len(self._kkt.linked)))
        self._layout = self._kkt.layout(self._position)
        self._matrix = inner.lower_triangle(self._position)
        self._factor = factor_pattern(elimination, inner.rows, inner.columns)
        self.multiplications = elimination.multiplications  # in one factorisation
        self.longest_batch = LANES * max(QUANTITIES_PER_BATCH // (LANES * inner.size), 1)

    def new_warm_starts(self, size: int) -> WarmStarts:
        """Return room for each scenario's iterate, which is NaN unless its last solve succeeded."""
        return np.full((size, iterate_length(self._layout)), np.nan)

    def solve(self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest) -> UncheckedSolutions:
        """Solve each scenario from its iterate, and update that in place."""
        solutions = UncheckedSolutions.blank(self._stage.n, self._stage.m, batch.size)
        blocks = Blocks(self._layout, batch.values, weights=None)
        ldl = QuasidefiniteLdl(self._factor, self._matrix, blocks.values, blocks.weights)
        solves = SeparateSolves(blocks, ldl, batch.size, self._stage.quadratic)
        x = batch.x[self._kkt.linked]
        with np.errstate(all="ignore"):
            if request.cold or request.retry or np.isnan(warm_starts[:, 0]).any():
                solves.start_cold(x)
            else:
                solves.start_warm(x, warm_starts)
            solved = solves.run(request.epsilon, packed(self._stage.field("constant", batch.values)))
        solutions.work = solves.iterations
        warm_starts[:] = np.where(solved[:, None], solves.iterates(), np.nan)
        solutions.status[solved] = OPTIMAL
        y, z = blocks.solutions(self._position, self._stage.n, batch.size)
        solutions.y[:, solved] = y[:, solved]
        solutions.z[:, solved] = z[:, solved]
        if request.hessian_weights is not None and solved.all():
            solutions.hessian = self._weighted_hessian(blocks, solves.regularisation, request.hessian_weights)
        return solutions

    @cached_property
    def _bordered(self) -> Structure:
        """The symbolic factorisation with the border, which only Hessians need."""
        return Structure.of(self._stage, self._kkt, self._kkt.elimination(), scenarios=1)

    def _weighted_hessian(self, blocks: Blocks, regularisation: Regularisation, weights: Floats) -> Floats:
        """Return the weighted sum of the Schur complements at the iterates.

        Each is the Hessian in x of the recourse cost with its barrier terms, which smooth over the kinks.
        """
        bordered, size = self._bordered, self._kkt.size
        blocks.form_diagonal(*regularisation)
        diagonal = np.empty_like(blocks.diagonal)
        diagonal[:, bordered.position[:size]] = blocks.diagonal[:, self._position[:size]]
        ldl = QuasidefiniteLdl(bordered.factor, bordered.matrix, blocks.values, packed_weights(weights))
        terms = ldl.factorise(diagonal, np.min(regularisation), scratch=blocks.right_hand_side)

        hessian = np.zeros((self._stage.n_first, self._stage.n_first))
        rows, columns = bordered.schur_entries()
        hessian[rows, columns] = terms.sparse_values
        hessian[columns, rows] = terms.sparse_values
        hessian[np.ix_(bordered.linked, bordered.linked)] += terms.dense_part()
        return hessian
