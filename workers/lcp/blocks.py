"""Solves a batch of scenario LCPs: small ones in the kernel, large ones by sparse factorisations."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.uncertainty.affine import AffineData
from scenarist.workers.lcp import lemke
from scenarist.workers.lcp.sparse_path import solve_sparse

LARGEST_DENSE, LARGEST_PIVOTED = 250, 3000  # rows up to which the kernel comes first, and is used at all
FILLED = 0.02  # a larger M with this share of nonzeros has dense factors, so the kernel comes first too
ATTEMPTS, RESTARTS = 4, 200  # the restarts, from random bases, are for an M that is not monotone
STILL_SOLVED = 1e-12
OPEN = 1e25  # stands in for an infinite q, that of a row which is absent in some scenarios


@dataclass
class State:
    """Each scenario's basis and solution, a row each.

    `responses`, where memory is set aside for it, holds dz/df at `f`. While a basis stays feasible, that
    gives the next z with no factorisation.
    """

    bases: lemke.Sides
    z: Floats
    responses: Floats | None = None
    f: Floats | None = None

    @classmethod
    def cold(cls, size: int, n: int) -> "State":
        return cls(np.full((size, n), -1, np.int8), np.zeros((size, n)))


@dataclass(frozen=True)
class Posed:
    """Scenarios at one f, with M + δI and q − δ × centre. `weights` ask for the weighted sum of W dz/df."""

    values: Floats
    f: Floats
    delta: float = 0.0
    centres: Floats | None = None
    weights: Floats | None = None


@dataclass
class Answers:
    w: Floats
    wz: Floats
    jacobian: Floats
    solved: Flags
    work: int = 0
    failed: int | None = None  # the first scenario that was not solved; later ones may not have been tried


class Blocks:
    def __init__(self, data: AffineData, free: Flags, mean: Floats | None = None) -> None:
        """The solution for `mean`, a typical ξ, is where scenarios without a basis start."""
        self._data, self._n, self._mean, spans = data, len(free), mean, data.spans
        starts = [
            spans[field].start + np.searchsorted(own.columns, np.arange(own.shape[1] + 1))
            for field, own in ((field, data.patterns[field]) for field in "MNW")
        ]
        rows = np.concatenate([own.rows for own in data.patterns.values()])
        M, N, W, rows = (own.astype(np.uint32) for own in (*starts, rows))
        fixed = np.array([not data.is_random("M"), not data.is_random("M", "N")])
        self._layout = lemke.Layout(
            M, N, W, spans["q"].start, rows, data.positions.copy(), free.copy(), fixed
        )
        self._flat = np.minimum(data.base, OPEN)
        self._reference: tuple[bytes, lemke.Sides] = b"", free.astype(np.int8)

    @cached_property
    def _space(self) -> lemke.Workspace:
        return lemke.Workspace.of(self._n, len(self._layout.N) - 1, self._n <= LARGEST_PIVOTED)

    @cached_property
    def _randoms(self) -> Floats:
        return np.random.default_rng(0).uniform(
            1, 2, (RESTARTS if self._n <= LARGEST_DENSE else ATTEMPTS, self._n)
        )

    def realise(self, xi: Floats) -> Floats:
        return np.minimum(self._data.realise(xi), OPEN, order="C")

    def breaches(self, z: Floats, w: Floats) -> Floats:
        free = self._layout.free
        return np.abs(np.minimum(np.where(free, w, z) if free.any() else z, w))

    def look(self, values: Floats, f: Floats, state: State) -> Answers:
        """w and Wz of the stored solutions, at this f."""
        return self._pivot(Posed(values, f), state, np.zeros(len(state.z), bool), 0)

    def solve(
        self, posed: Posed, state: State, chosen: Flags | None = None, deadline: float = math.inf
    ) -> Answers:
        """Solves the chosen scenarios, by default all, and updates `state`."""
        chosen = np.ones(len(state.z), bool) if chosen is None else chosen
        if (state.bases[chosen, 0] < 0).any():
            self._find_reference(posed, deadline)
        exact, still = not posed.delta and posed.weights is not None, np.zeros(len(chosen), bool)
        if exact and state.responses is not None and state.f is not None:
            state.z += np.einsum("sji,j->si", state.responses, posed.f - state.f)
            np.maximum(state.z, np.where(self._layout.free, -np.inf, 0.0), out=state.z)
            still = (
                self.breaches(state.z, self.look(posed.values, posed.f, state).w).max(axis=1) <= STILL_SOLVED
            )
        filled = len(self._data.patterns["M"].rows) >= FILLED * self._n**2
        dense = self._n <= (LARGEST_PIVOTED if filled else LARGEST_DENSE)
        answers = self._pivot(posed, state, chosen & ~still, ATTEMPTS * dense, still)
        for s in (left := np.flatnonzero(chosen & ~answers.solved).tolist()):
            if time.monotonic() > deadline or not self._solve_one(s, posed, state, answers, deadline):
                answers.failed = s
                break
        if left:
            final = self.look(posed.values, posed.f, state)
            answers.w, answers.wz = final.w, final.wz
        state.f = posed.f if exact and answers.failed is None else None
        return answers

    def _find_reference(self, posed: Posed, deadline: float) -> None:
        key = np.append(posed.f, posed.delta).tobytes()
        if self._mean is not None and self._reference[0] != key:
            self._reference, state = (key, self._layout.free.astype(np.int8)), State.cold(1, self._n)
            state.bases[0] = self._reference[1]
            mean = Posed(self.realise(self._mean[:, None]), posed.f, posed.delta)
            if self.solve(mean, state, deadline=deadline).failed is None:
                self._reference = key, state.bases[0]

    def _solve_one(self, s: int, posed: Posed, state: State, answers: Answers, deadline: float) -> bool:
        data = np.minimum(self._data.data(posed.values[:, s]), OPEN)
        M, N, W = (self._data.matrix(field, data) for field in "MNW")
        r = (
            data[self._data.spans["q"]]
            + N @ posed.f
            - (0 if posed.centres is None else posed.delta * posed.centres[s])
        )
        basis = (self._reference[1] if state.bases[s, 0] < 0 else state.bases[s]) > 0
        with np.errstate(all="ignore"):
            shifted = sparse.csc_array(M + posed.delta * sparse.eye_array(self._n))
            found = solve_sparse(shifted, r, self._layout.free, basis, deadline)
        if found:
            state.z[s], state.bases[s] = found.z, found.basis
            answers.work += found.work
            if posed.weights is not None:
                response = found.response(N.toarray())
                answers.jacobian += posed.weights[s] * (W @ response)
                if state.responses is not None:
                    state.responses[s] = response.T
            return True
        if self._n > LARGEST_PIVOTED:
            return False
        again = self._pivot(posed, state, np.arange(len(state.z)) == s, len(self._randoms))
        answers.work, answers.jacobian = answers.work + again.work, answers.jacobian + again.jacobian
        return bool(again.solved[s])

    def _pivot(
        self, posed: Posed, state: State, chosen: Flags, attempts: int, solved: Flags | None = None
    ) -> Answers:
        size, first = len(chosen), len(posed.f)
        jacobian = np.zeros((0, 0) if posed.weights is None else (first, first))
        solved = np.zeros(size, bool) if solved is None else solved.copy()
        answers = Answers(np.empty((size, self._n)), np.zeros((size, first)), jacobian, solved)
        answers.work = lemke.solve_batch(
            self._layout,
            self._flat,
            self._space,
            posed.values,
            np.array(posed.f, np.float64),
            float(posed.delta),
            np.zeros_like(state.z) if posed.centres is None else posed.centres,
            chosen,
            self._randoms[:attempts],
            self._reference[1],
            state.bases,
            np.empty((0, 0, 0)) if state.responses is None else state.responses,
            np.zeros(size) if posed.weights is None else np.array(posed.weights),
            jacobian,
            solved,
            state.z,
            answers.w,
            answers.wz,
        )
        return answers
