"""Lays a second-stage QP out for the active-set kernels."""

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.core import tolerances
from scenarist.workers.twostage import active_set, active_table
from scenarist.workers.twostage.batch import Answers, Batch, Layout, Request, Starts

ACCURACY = 0.1 * tolerances.SOLVER  # to which the optimality conditions are refined


class ActiveSetEngine:
    compiled = True
    longest_batch = 4096

    def __init__(self, stage: SecondStage) -> None:
        layout = Layout.of(stage)
        self._layout, self._space = layout, active_set.Workspace.of(layout)
        self._varies = stage.is_random("D", "W"), stage.is_random("d")
        self._columns_vary = stage.is_random("d", "y_lower", "y_upper")
        self._n_first = stage.n_first
        self._refine = self._varies[0] or bool(active_set.build_gram(layout, self._space))
        tiny = not self._refine and stage.n + stage.m <= active_table.WIDTH
        self._table = active_table.Table.of(layout, self._space.gram) if tiny else None

    def new_starts(self, size: int) -> Starts:
        return np.zeros((size, self._layout.m + self._layout.n), np.int8)

    def solve(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        layout, space = self._layout, self._space
        answers = Answers.blank(layout.n, layout.m, batch.size)
        if request.cold:
            starts[1:] = starts[0]
        posed = batch.values, batch.row_lower, batch.row_upper
        slacks, status, y, z = request.allowed(layout.m + layout.n), answers.status, answers.y, answers.z
        if self._table and not request.retry:
            answers.work = active_table.solve_batch(
                layout, self._table, *posed, self._columns_vary, slacks, starts, status, y, z
            )
        else:
            answers.work = active_set.solve_batch(
                layout, space, *posed, self._varies, self._refine, ACCURACY, slacks, starts, status, y, z
            )
        if request.curvature_weights is not None:
            answers.curvature = self._curvature(batch, starts, request.curvature_weights)
        return answers

    def _curvature(self, batch: Batch, starts: Starts, weights: Floats) -> Floats:
        layout, n = self._layout, self._n_first
        curvature, responses = np.zeros((n, n)), np.zeros((n, layout.n + layout.m))
        active_set.add_curvature(
            layout, self._space, batch.values, self._varies[0], starts, weights, responses, curvature
        )
        return curvature
