"""The engine for small second-stage QPs, which prepares their data for the active-set kernels."""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core import tolerances
from scenarist.workers.twostage import active_set, active_set_table
from scenarist.workers.twostage.batch import Batch, BatchRequest, StageLayout, UncheckedSolutions, WarmStarts

REFINEMENT_TOLERANCE = 0.1 * tolerances.SOLVER  # the KKT residual at which iterative refinement stops


class ActiveSetEngine:
    """Solves QPs by the dual active-set method, or by a table of active sets if they are tiny."""

    compiled = True
    pack_size = 1
    starts_from_others = True
    longest_batch = 4096

    def __init__(self, stage: SecondStage) -> None:
        self._layout = StageLayout.of(stage)
        self._workspace = active_set.ActiveSetWorkspace.of(self._layout)
        self._n_first = stage.n_first
        self._gram_varies = stage.is_random("D", "W")
        self._cost_varies = stage.is_random("d")
        self._columns_vary = stage.is_random("d", "y_lower", "y_upper")
        self._refine = True
        if not self._gram_varies:  # then one Gram matrix serves every scenario
            self._refine = bool(active_set.build_gram(self._layout, self._workspace))
        self.table: active_set_table.ActiveSetTable | None = None
        if not self._refine and stage.n + stage.m <= active_set_table.MAX_CONSTRAINTS:
            self.table = active_set_table.ActiveSetTable.of(self._layout, self._workspace.gram)

    def new_warm_starts(self, size: int) -> WarmStarts:
        """Return an empty active set for each scenario."""
        return np.zeros((size, self._layout.m + self._layout.n), np.int8)

    def solve(self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest) -> UncheckedSolutions:
        """Solve each scenario from its active set, and update that in place."""
        layout = self._layout
        solutions = UncheckedSolutions.blank(layout.n, layout.m, batch.size)
        allowed_violations = request.allowed_violations(layout.m + layout.n)
        if request.cold:
            warm_starts[1:] = warm_starts[0]
        if self.table is not None and not request.retry:
            solutions.work = active_set_table.solve_batch(
                layout=layout,
                table=self.table,
                values=batch.values,
                row_lower=batch.row_lower,
                row_upper=batch.row_upper,
                columns_vary=self._columns_vary,
                allowed_violations=allowed_violations,
                warm_starts=warm_starts,
                status=solutions.status,
                y=solutions.y,
                z=solutions.z,
            )
        else:
            solutions.work = active_set.solve_batch(
                layout=layout,
                space=self._workspace,
                values=batch.values,
                row_lower=batch.row_lower,
                row_upper=batch.row_upper,
                gram_varies=self._gram_varies,
                cost_varies=self._cost_varies,
                refine=self._refine,
                tolerance=REFINEMENT_TOLERANCE,
                allowed_violations=allowed_violations,
                warm_starts=warm_starts,
                status=solutions.status,
                y=solutions.y,
                z=solutions.z,
            )
        if request.hessian_weights is not None:
            solutions.hessian = self._weighted_hessian(batch, warm_starts, request.hessian_weights)
        return solutions

    def _weighted_hessian(self, batch: Batch, active_sets: WarmStarts, weights: Floats) -> Floats:
        """Return the weighted sum of the Hessians in x of the scenarios' recourse costs."""
        hessian = np.zeros((self._n_first, self._n_first))
        active_set.add_hessians(
            layout=self._layout,
            space=self._workspace,
            values=batch.values,
            gram_varies=self._gram_varies,
            active_sets=active_sets,
            weights=weights,
            solved_columns=np.zeros((self._n_first, self._layout.n + self._layout.m)),
            hessian=hessian,
        )
        return hessian
