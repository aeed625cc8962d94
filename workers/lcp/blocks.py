"""Solves a batch of scenario LCPs: small ones in the kernel, large ones by sparse factorisations."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from scenarist.problems.affine import AffineData
from scenarist.problems.arrays import Flags, Floats
from scenarist.workers.lcp import lemke
from scenarist.workers.lcp.sparse_path import solve_sparse

LARGEST_DENSE, LARGEST_PIVOTED = 250, 3000  # rows up to which the kernel comes first, and is used at all
FILLED = 0.02  # a larger M with this share of nonzeros has dense factors, so the kernel comes first too
ATTEMPTS, RESTARTS = 4, 200  # the restarts, from random bases, are for an M that is not monotone
OPEN = 1e25  # stands in for an infinite q, that of a row which is absent in some scenarios


@dataclass
class State:
    """Each scenario's basis and solution, a row each."""

    bases: lemke.Sides
    z: Floats

    @classmethod
    def cold(cls, size: int, n: int) -> "State":
        return cls(np.full((size, n), -1, np.int8), np.zeros((size, n)))


@dataclass
class Answers:
    w: Floats
    wz: Floats
    jacobian: Floats
    work: int
    failed: int | None = None  # the first scenario that was not solved; later ones may not have been tried


class Blocks:
    def __init__(self, data: AffineData, free: Flags) -> None:
        self._data, self._n, spans = data, len(free), data.spans
        starts = {
            field: spans[field].start + np.searchsorted(own.columns, np.arange(own.shape[1] + 1))
            for field, own in data.patterns.items()
        }
        rows = np.concatenate([own.rows for own in data.patterns.values()])
        self._layout = lemke.Layout(
            starts["M"], starts["N"], starts["W"], spans["q"].start, rows, data.positions.copy(), free.copy()
        )
        self._flat = np.minimum(data.base, OPEN)

    @cached_property
    def _space(self) -> lemke.Workspace:
        return lemke.Workspace.of(self._n, self._n <= LARGEST_PIVOTED)

    @cached_property
    def _randoms(self) -> Floats:
        return np.random.default_rng(0).uniform(
            1, 2, (RESTARTS if self._n <= LARGEST_DENSE else ATTEMPTS, self._n)
        )

    def realise(self, xi: Floats) -> Floats:
        return np.minimum(self._data.realise(xi), OPEN, order="C")

    def look(self, values: Floats, f: Floats, state: State) -> Answers:
        """w and Wz of the stored solutions, at this f."""
        none = np.zeros(len(state.z), bool)
        return self._pivot(values, f, 0.0, state.z, state, none, None, 0)[0]

    def solve(
        self,
        values: Floats,
        f: Floats,
        delta: float,
        centres: Floats,
        state: State,
        chosen: Flags,
        weights: Floats | None = None,
        deadline: float = math.inf,
    ) -> Answers:
        """Updates `state`. With `weights`, the answers have the weighted sum of W dz/df."""
        filled = len(self._data.patterns["M"].rows) >= FILLED * self._n**2
        dense = self._n <= (LARGEST_PIVOTED if filled else LARGEST_DENSE)
        answers, solved = self._pivot(values, f, delta, centres, state, chosen, weights, ATTEMPTS * dense)
        for s in (left := np.flatnonzero(chosen & ~solved).tolist()):
            if time.monotonic() > deadline or not self._solve_one(
                s, values, f, delta, centres, state, weights, answers, deadline
            ):
                answers.failed = s
                break
        if left:
            final = self.look(values, f, state)
            answers.w, answers.wz = final.w, final.wz
        return answers

    def _solve_one(
        self,
        s: int,
        values: Floats,
        f: Floats,
        delta: float,
        centres: Floats,
        state: State,
        weights: Floats | None,
        answers: Answers,
        deadline: float,
    ) -> bool:
        data = np.minimum(self._data.data(values[:, s]), OPEN)
        M, N, W = (self._data.matrix(field, data) for field in "MNW")
        r = data[self._data.spans["q"]] + N @ f - delta * centres[s]
        basis = state.bases[s - 1 if state.bases[s, 0] < 0 < s else s] > 0
        with np.errstate(all="ignore"):
            found = solve_sparse(
                sparse.csc_array(M + delta * sparse.eye_array(self._n)), r, self._layout.free, basis, deadline
            )
        if found:
            state.z[s], state.bases[s] = found.z, found.basis
            answers.work += found.work
            if weights is not None:
                answers.jacobian += weights[s] * (W @ found.response(N.toarray()))
            return True
        if self._n > LARGEST_PIVOTED:
            return False
        only = np.arange(len(state.z)) == s
        again, solved = self._pivot(values, f, delta, centres, state, only, weights, len(self._randoms))
        answers.work, answers.jacobian = answers.work + again.work, answers.jacobian + again.jacobian
        return bool(solved[s])

    def _pivot(
        self,
        values: Floats,
        f: Floats,
        delta: float,
        centres: Floats,
        state: State,
        chosen: Flags,
        weights: Floats | None,
        attempts: int,
    ) -> tuple[Answers, Flags]:
        size, solved = len(chosen), np.zeros(len(chosen), bool)
        jacobian = np.zeros((0, 0) if weights is None else (len(f), len(f)))
        answers = Answers(np.empty((size, self._n)), np.zeros((size, len(f))), jacobian, 0)
        answers.work = lemke.solve_batch(
            self._layout,
            self._flat,
            self._space,
            values,
            np.array(f, np.float64),
            float(delta),
            centres,
            chosen,
            self._randoms[:attempts],
            state.bases,
            np.zeros(size) if weights is None else np.array(weights),
            jacobian,
            solved,
            state.z,
            answers.w,
            answers.wz,
        )
        return answers, solved
