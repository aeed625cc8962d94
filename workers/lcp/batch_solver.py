"""Solves a batch of scenario LCPs: small ones by Lemke's method, large ones by sparse factorisations.

Each of the two solvers is the other's fallback, as far as the size allows.
"""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.uncertainty.affine import AffineData
from scenarist.workers.lcp import lemke
from scenarist.workers.lcp.lemke import NO_BASIS, Basis, LcpLayout, LemkeWorkspace
from scenarist.workers.lcp.sparse_solver import solve_sparse

MAX_SMALL_ROWS = 250  # up to which Lemke's method comes first
MAX_LEMKE_ROWS = 3000  # up to which it is used at all
DENSE_SHARE = 0.02  # a larger M with this share of nonzeros has dense factors, so Lemke comes first there too
ATTEMPTS = 4  # by Lemke's method, each from another basis
ATTEMPTS_IF_SMALL = 200  # as a last resort; these start from random bases, for an M that is not monotone
PREDICTION_TOL = 1e-12  # the natural residual up to which a z that was moved along dz/df needs no solve
INFINITE_Q = 1e25  # stands in for an infinite q, that of a row which is absent in some scenarios


@dataclass
class BatchState:
    """Each scenario's last basis and solution, a row each.

    `sensitivities`, where memory is set aside for it, holds dz/df at `f`. While a basis stays feasible, that
    gives the next z with no factorisation.
    """

    bases: Basis
    z: Floats
    sensitivities: Floats | None = None
    f: Floats | None = None  # None unless the sensitivities are valid

    @classmethod
    def cold(cls, scenarios: int, n: int) -> "BatchState":
        """Return the state of scenarios that have never been solved."""
        return cls(np.full((scenarios, n), NO_BASIS, np.int8), np.zeros((scenarios, n)))


@dataclass(frozen=True)
class LcpBatch:
    """The LCPs of some scenarios at one f, with M + δI for M, and q + Nf − δ × centre for q."""

    values: Floats  # the random entries of the data, with a column per scenario
    f: Floats
    delta: float = 0.0
    centres: Floats | None = None  # a row per scenario; by default zero
    jacobian_weights: Floats | None = None  # if given, the sum of weight × W dz/df is wanted


@dataclass
class BatchResult:
    """What follows from a batch's solutions, which are themselves in its `BatchState`."""

    w: Floats  # Mz + Nf + q, a row per scenario
    wz: Floats  # Wz, a row per scenario
    jacobian: Floats  # the weighted sum of W dz/df, or empty
    solved: Flags
    work: int = 0  # pivots and sparse factorisations
    failed: int | None = None  # the first scenario that was not solved; later ones may not have been tried


class LcpBatchSolver:
    """Solves batches of the LCPs that one model's data define.

    `mean` is a typical ξ. Its solution gives the basis from which scenarios start if they have none.
    """

    def __init__(self, data: AffineData, free: Flags, mean: Floats | None = None) -> None:
        self._data = data
        self._n = len(free)
        self._mean = mean
        self._layout = _layout_of(data, free)
        self._flat_data = np.minimum(data.base, INFINITE_Q)  # the kernel writes each scenario into it
        self._default_basis: Basis = free.astype(np.int8)
        self._default_basis_key = b""  # the f and δ for which that was found

    @cached_property
    def _workspace(self) -> LemkeWorkspace:
        f_size = len(self._layout.N) - 1
        return LemkeWorkspace.allocate(self._n, f_size, for_pivoting=self._n <= MAX_LEMKE_ROWS)

    @cached_property
    def _coverings(self) -> Floats:
        """A random covering vector for each attempt that Lemke's method may make."""
        attempts = ATTEMPTS_IF_SMALL if self._n <= MAX_SMALL_ROWS else ATTEMPTS
        return np.random.default_rng(0).uniform(lemke.MIN_COVERING, lemke.MAX_COVERING, (attempts, self._n))

    @property
    def _lemke_comes_first(self) -> bool:
        is_dense = len(self._data.patterns["M"].rows) >= DENSE_SHARE * self._n**2
        return self._n <= (MAX_LEMKE_ROWS if is_dense else MAX_SMALL_ROWS)

    def realise(self, xi: Floats) -> Floats:
        """Return the random entries of the data for each column of ξ."""
        return np.minimum(self._data.realise(xi), INFINITE_Q, order="C")

    def natural_residuals(self, z: Floats, w: Floats) -> Floats:
        """Return |min(z, w)| entry by entry, or |w| where z is free."""
        free = self._layout.free
        if free.any():
            z = np.where(free, w, z)
        return np.abs(np.minimum(z, w))

    def evaluate(self, values: Floats, f: Floats, state: BatchState) -> BatchResult:
        """Return w and Wz of the stored solutions at this f, without solving anything."""
        none = np.zeros(len(state.z), bool)
        return self._run_kernel(LcpBatch(values, f), state, chosen=none, attempts=0)

    def solve(
        self, batch: LcpBatch, state: BatchState, chosen: Flags | None = None, deadline: float = math.inf
    ) -> BatchResult:
        """Solve the chosen scenarios, by default all, and update `state`."""
        if chosen is None:
            chosen = np.ones(len(state.z), bool)
        if (state.bases[chosen, 0] == NO_BASIS).any():
            self._update_default_basis(batch, deadline)
        uses_sensitivities = not batch.delta and batch.jacobian_weights is not None
        predicted = self._predict(batch, state) if uses_sensitivities else np.zeros(len(chosen), bool)

        attempts = ATTEMPTS if self._lemke_comes_first else 0
        result = self._run_kernel(batch, state, chosen & ~predicted, attempts, solved=predicted)
        unsolved = np.flatnonzero(chosen & ~result.solved).tolist()
        for s in unsolved:
            if time.monotonic() > deadline or not self._solve_one(s, batch, state, result, deadline):
                result.failed = s
                break
        if unsolved:
            final = self.evaluate(batch.values, batch.f, state)
            result.w, result.wz = final.w, final.wz
        state.f = batch.f if uses_sensitivities and result.failed is None else None
        return result

    def _predict(self, batch: LcpBatch, state: BatchState) -> Flags:
        """Move each z along its stored dz/df to the new f, and return which scenarios that solves."""
        if state.sensitivities is None or state.f is None:
            return np.zeros(len(state.z), bool)
        state.z += np.einsum("sji,j->si", state.sensitivities, batch.f - state.f)
        np.maximum(state.z, np.where(self._layout.free, -np.inf, 0.0), out=state.z)
        w = self.evaluate(batch.values, batch.f, state).w
        return np.asarray(self.natural_residuals(state.z, w).max(axis=1) <= PREDICTION_TOL)

    def _update_default_basis(self, batch: LcpBatch, deadline: float) -> None:
        """Make the default basis that of the mean scenario at this f and δ, or else that of the free z."""
        key = np.append(batch.f, batch.delta).tobytes()
        if self._mean is None or key == self._default_basis_key:
            return
        self._default_basis_key = key
        self._default_basis = self._layout.free.astype(np.int8)
        state = BatchState.cold(1, self._n)
        state.bases[0] = self._default_basis
        mean_scenario = LcpBatch(self.realise(self._mean[:, None]), batch.f, batch.delta)
        if self.solve(mean_scenario, state, deadline=deadline).failed is None:
            self._default_basis = state.bases[0]

    def _solve_one(
        self, s: int, batch: LcpBatch, state: BatchState, result: BatchResult, deadline: float
    ) -> bool:
        """Return whether scenario s is solved by the sparse solver, or else by any of Lemke's attempts."""
        if self._solve_sparse(s, batch, state, result, deadline):
            return True
        if self._n > MAX_LEMKE_ROWS:
            return False
        only_this = np.arange(len(state.z)) == s
        retry = self._run_kernel(batch, state, only_this, attempts=len(self._coverings))
        result.work += retry.work
        result.jacobian += retry.jacobian
        return bool(retry.solved[s])

    def _solve_sparse(
        self, s: int, batch: LcpBatch, state: BatchState, result: BatchResult, deadline: float
    ) -> bool:
        """Return whether the sparse solver solves scenario s, and if so update the state and the result."""
        data = np.minimum(self._data.flat_vector(batch.values[:, s]), INFINITE_Q)
        M, N, W = (self._data.matrix(field, data) for field in "MNW")
        r = data[self._data.spans["q"]] + N @ batch.f
        if batch.centres is not None:
            r = r - batch.delta * batch.centres[s]
        basis = self._default_basis if state.bases[s, 0] == NO_BASIS else state.bases[s]
        with np.errstate(all="ignore"):
            shifted = sparse.csc_array(M + batch.delta * sparse.eye_array(self._n))
            solution = solve_sparse(shifted, r, self._layout.free, basis > 0, deadline)
        if solution is None:
            return False
        state.z[s] = solution.z
        state.bases[s] = solution.basis
        result.work += solution.work
        if batch.jacobian_weights is not None:
            sensitivity = solution.sensitivity(N.toarray())
            result.jacobian += batch.jacobian_weights[s] * (W @ sensitivity)
            if state.sensitivities is not None:
                state.sensitivities[s] = sensitivity.T
        return True

    def _run_kernel(
        self, batch: LcpBatch, state: BatchState, chosen: Flags, attempts: int, solved: Flags | None = None
    ) -> BatchResult:
        """Make some attempts by Lemke's method on the chosen scenarios. `solved` marks any that need none."""
        size = len(chosen)
        f_size = len(batch.f)
        weights = batch.jacobian_weights
        result = BatchResult(
            w=np.empty((size, self._n)),
            wz=np.zeros((size, f_size)),
            jacobian=np.zeros((0, 0) if weights is None else (f_size, f_size)),
            solved=np.zeros(size, bool) if solved is None else solved.copy(),
        )
        result.work = lemke.solve_batch(
            layout=self._layout,
            data=self._flat_data,
            space=self._workspace,
            values=batch.values,
            f=np.array(batch.f, np.float64),
            delta=float(batch.delta),
            centres=np.zeros_like(state.z) if batch.centres is None else batch.centres,
            chosen=chosen,
            coverings=self._coverings[:attempts],
            default_basis=self._default_basis,
            bases=state.bases,
            sensitivities=np.empty((0, 0, 0)) if state.sensitivities is None else state.sensitivities,
            weights=np.zeros(size) if weights is None else np.array(weights),
            jacobian=result.jacobian,
            solved=result.solved,
            z=state.z,
            w=result.w,
            wz=result.wz,
        )
        return result


def _layout_of(data: AffineData, free: Flags) -> LcpLayout:
    """Return where the kernel finds each part of the LCP in the flat data."""

    def column_starts(field: str) -> lemke.Unsigned:
        pattern = data.patterns[field]
        starts = np.searchsorted(pattern.columns, np.arange(pattern.shape[1] + 1))
        return np.asarray(data.spans[field].start + starts, np.uint32)

    return LcpLayout(
        M=column_starts("M"),
        N=column_starts("N"),
        W=column_starts("W"),
        q=data.spans["q"].start,
        rows=np.concatenate([pattern.rows for pattern in data.patterns.values()]).astype(np.uint32),
        random_entries=data.positions.copy(),
        free=free.copy(),
        M_is_fixed=not data.is_random("M"),
        M_and_N_are_fixed=not data.is_random("M", "N"),
    )
