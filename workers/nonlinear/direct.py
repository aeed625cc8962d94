"""Newton systems solved by LDL' factorisation, with each block's inertia corrected separately.

The rule for the shifts, and the symbols of its constants, are those of Wächter and Biegler (2006, section
3.1).
"""

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.linalg.ldl import Ldl
from scenarist.workers.nonlinear.iterate import NO_ROWS
from scenarist.workers.nonlinear.standard_form import StandardForm

FIRST_SHIFT = 1e-4  # δ_w, for a block that has never needed one
MIN_SHIFT, MAX_SHIFT = 1e-20, 1e30
SHIFT_DECREASE = 3  # from one system to the next
SHIFT_INCREASE = 8  # after a shift that was too small, while it is within FAR_FROM_LAST of the last one
FAST_SHIFT_INCREASE = 100  # otherwise
FAR_FROM_LAST = 1e5
DUAL_SHIFT, DUAL_SHIFT_POWER = 1e-8, 0.25  # δ_c = DUAL_SHIFT × μ^DUAL_SHIFT_POWER
DUAL_SHIFT_MIN_MU = 1e-12  # keeps δ_c positive when there is no barrier
MAX_RELATIVE_RESIDUAL = 1e-9  # of a solve that counts as accurate
SINGULAR = 1e14  # a solution so many times larger than its right side shows a singular matrix


def next_shifts(shifts: Floats, last_shifts: Floats) -> Floats:
    """Return the shifts to try after these have failed, given those that served the last system."""
    first = np.where(last_shifts > 0, np.maximum(last_shifts / SHIFT_DECREASE, MIN_SHIFT), FIRST_SHIFT)
    near_last = (last_shifts > 0) & (shifts < FAR_FROM_LAST * last_shifts)
    return np.where(shifts > 0, shifts * np.where(near_last, SHIFT_INCREASE, FAST_SHIFT_INCREASE), first)


class DirectSolver:
    """Factorises [H + δ_w I, J'; J, −δ_c I] for each block of a batch.

    The shift δ_w makes H positive definite on the null space of J, and δ_c makes up for a J of deficient
    rank.
    """

    cg_iterations = 0

    def __init__(self, form: StandardForm, count: int) -> None:
        self._form = form
        self._ldl: Ldl | None = None
        self._matrix = NO_ROWS
        self.diagonal = NO_ROWS  # of the matrices, without the shifts
        self.shifts = np.zeros(count)  # δ_w
        self.last_shifts = np.zeros(count)  # the last positive δ_w of each block
        self._dual_shifts = np.zeros(count)  # δ_c

    @property
    def ldl(self) -> Ldl:
        """The factorisation. It is allocated at first use, since a batch may never need one."""
        if self._ldl is None:
            self._ldl = Ldl(self._form.size, *self._form.tree, len(self.shifts))
        return self._ldl

    @property
    def pivoting_level(self) -> int:
        """How often the pivot threshold has been raised."""
        return 0 if self._ldl is None else self._ldl.pivot_threshold_level

    def load(self, matrix: Floats) -> None:
        """Take new matrices, with no shifts. Later shifts change their diagonals in place."""
        self._matrix = matrix
        self.diagonal = matrix[:, : self._form.size].copy()
        self.shifts = np.zeros(len(matrix))
        self._dual_shifts = np.zeros(len(matrix))

    def factorise(self, which: Ints | None = None) -> None:
        """Factorise the blocks `which` with their present shifts, or else all the matrices as they stand."""
        form = self._form
        if which is not None:
            self._matrix[which, : form.size] = self.diagonal[which]
            self._matrix[which, form.linked : form.n] += self.shifts[which, None]
            self._matrix[which, form.n : form.size] -= self._dual_shifts[which, None]
        self.ldl.factorise(self._matrix, which)

    def wrong_inertia(self) -> Ints:
        """Return the blocks that are singular, or lack exactly one negative eigenvalue per constraint."""
        ldl = self.ldl
        return np.flatnonzero((ldl.negative_pivots != self._form.m) | (ldl.zero_pivots > 0))

    def solve_new(self, matrix: Floats, rhs: Floats, mu: float) -> tuple[Floats, Floats]:
        """Factorise new matrices, and solve with no step in the linked variables.

        Return the solution, and the residual in the linked variables' rows. An inaccurate solve is repeated
        with stricter pivoting, and failing that with δ_c.
        """
        self.load(matrix)
        dual_shift = DUAL_SHIFT * max(mu, DUAL_SHIFT_MIN_MU) ** DUAL_SHIFT_POWER
        which = None
        while True:
            self._correct_inertia(which, dual_shift)
            x, linked_residual, errors = self.ldl.solve(rhs)
            if errors.max() <= MAX_RELATIVE_RESIDUAL and np.abs(x).max() <= SINGULAR * np.abs(rhs).max():
                break
            inaccurate = ~(errors <= MAX_RELATIVE_RESIDUAL)  # or NaN
            which = np.flatnonzero(inaccurate)
            if len(which) and self.ldl.raise_pivot_threshold():
                continue
            huge = np.abs(x).max(axis=1) > SINGULAR * np.abs(rhs).max(axis=1)
            which = np.flatnonzero((inaccurate | huge) & (self._dual_shifts == 0))
            if not len(which):
                break
            self._dual_shifts[which] = dual_shift
        if self.shifts.any():
            self.last_shifts = np.where(self.shifts > 0, self.shifts, self.last_shifts)
        return x, linked_residual

    def solve(self, rhs: Floats, linked_step: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Return the solution with this step in the linked variables, and the residual in their rows."""
        x, linked_residual, _ = self.ldl.solve(rhs, linked_step)
        return x, linked_residual

    def _correct_inertia(self, which: Ints | None, dual_shift: float) -> None:
        """Factorise, and raise the shifts of the blocks with the wrong inertia until it is right."""
        self.factorise(which)
        while len(wrong := self.wrong_inertia()):
            wrong = wrong[self.shifts[wrong] < MAX_SHIFT]
            if not len(wrong):
                return
            rank_deficient = (self.ldl.negative_pivots[wrong] < self._form.m) & (
                self._dual_shifts[wrong] == 0
            )
            self._dual_shifts[wrong[rank_deficient]] = dual_shift
            indefinite = wrong[~rank_deficient]
            self.shifts[indefinite] = next_shifts(self.shifts[indefinite], self.last_shifts[indefinite])
            self.factorise(wrong)
