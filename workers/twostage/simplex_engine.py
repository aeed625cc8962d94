"""Lays a second-stage LP out for the simplex kernel."""

import numpy as np

from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.twostage import simplex
from scenarist.workers.twostage.batch import Answers, Batch, Request, Starts

PERTURBATION = 2e-7  # relative; far below most nonzero reduced costs, so the optimal basis stays optimal
POOL_SIZE = 32


class SimplexEngine:
    compiled = True
    longest_batch = 4096

    def __init__(self, stage: SecondStage) -> None:
        n, m = self._n, self._m = stage.n, stage.m
        total, spans = n + m, stage.spans
        rows = np.concatenate([stage.patterns["W"].rows, np.arange(m)])
        columns = np.concatenate([stage.patterns["W"].columns, n + np.arange(m)])
        by_row, entries = np.argsort(rows, kind="stable"), len(rows)
        values, none = np.concatenate([stage.base[spans["W"]], np.ones(m)]), np.zeros(m)
        parts = [part for field in ("d", "y_lower", "y_upper") for part in (stage.base[spans[field]], none)]
        self._data = np.concatenate([*parts, values, values[by_row]])
        self._matrix = simplex.Matrix(
            np.searchsorted(columns, np.arange(total + 1)).astype(np.uint32),
            rows.astype(np.uint32),
            self._data[3 * total : 3 * total + entries],
            np.searchsorted(rows[by_row], np.arange(m + 1)).astype(np.uint32),
            columns[by_row].astype(np.uint32),
            self._data[3 * total + entries :],
        )

        random = stage.random_entries
        targets = [
            (field, k * total + random(field)) for k, field in enumerate(("d", "y_lower", "y_upper", "W"))
        ]
        targets.append(("W", 3 * total + entries + np.argsort(by_row)[random("W")]))
        slots = [np.arange(len(stage.positions))[stage.random_spans[field]] for field, _ in targets]
        moving = np.unique(
            np.concatenate([random("h_lower"), random("h_upper"), stage.patterns["T"].rows[random("T")]])
        )
        # A slack's lower bound is minus its row's upper bound.
        finite = [np.isfinite(stage.base[spans[field]]) for field in ("h_upper", "h_lower")]
        bounds = [random("y_lower"), total + random("y_upper"), n + moving[finite[0][moving]]]
        bounds.append(total + n + moving[finite[1][moving]])
        self._variation = simplex.Variation(
            np.concatenate([target for _, target in targets]),
            np.concatenate(slots),
            moving,
            np.concatenate(bounds),
        )

        self._pooled = not stage.is_random("d", "W")
        count = POOL_SIZE if self._pooled else 1
        capacity = entries + 4 * m + 8 + min(m * (m + simplex.MAX_UPDATES), 20 * entries + 40 * m)
        self._bases = simplex.Bases(
            np.zeros((count, 3), np.int64),
            np.zeros((count, 2 * m + simplex.MAX_UPDATES + 1, 2), np.uint32),
            np.empty((count, capacity), np.uint32),
            np.empty((count, capacity)),
            np.zeros((count, m), np.uint32),
            np.zeros((count, total), np.int8),
            np.zeros((count, total)),
            np.zeros((count, m)),
            np.zeros(count, np.int64),
            np.zeros((len(self._variation.bounds) + 1, count)),
            np.zeros(count),
        )
        # Only a one-sided variable's cost can be shifted without risk of making the LP unbounded.
        rng = np.random.default_rng(0)
        below, above = np.isfinite(stage.base[spans["y_lower"]]), np.isfinite(stage.base[spans["y_upper"]])
        push = np.concatenate([np.where(below, 1.0, -1.0 * above), 1.0 * finite[0] - finite[1]])
        self._perturbation = PERTURBATION * push * rng.uniform(1, 2, total)
        self._mixers = rng.integers(2**62, size=total)
        self._scratch = np.zeros((6, m)), np.zeros((3, total)), np.zeros((8, total + 1), np.int64)

    def new_starts(self, size: int) -> Starts:
        starts = np.zeros((size, self._n + self._m), np.int8)
        starts[0, : self._n] = 1
        return starts

    def solve(self, batch: Batch, starts: Starts, request: Request) -> Answers:
        answers = Answers.blank(self._n, self._m, batch.size)
        allowed = request.allowed(self._m + self._n)
        answers.work = simplex.solve_batch(
            self._matrix,
            self._data,
            self._variation,
            self._bases,
            0 * self._perturbation if request.retry else self._perturbation,
            self._mixers,
            *self._scratch,
            batch.values,
            batch.row_lower,
            batch.row_upper,
            self._pooled and not request.retry,
            np.hstack([allowed[:, self._m :], allowed[::-1, : self._m]]),
            request.cold,
            starts,
            answers.status,
            answers.y,
            answers.z,
        )
        return answers
