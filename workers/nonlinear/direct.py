"""Newton systems solved by factorisation, with each block's inertia corrected on its own.

The rule for the shifts is that of Wächter and Biegler (2006, section 3.1).
"""

from functools import cached_property

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.workers.linalg.ldl import Ldl
from scenarist.workers.nonlinear.form import Form

FIRST_SHIFT, MIN_SHIFT, MAX_SHIFT = 1e-4, 1e-20, 1e30
INACCURATE, SINGULAR = 1e-9, 1e14  # a relative residual; a solution relative to its right side


def next_shifts(shifts: Floats, last: Floats) -> Floats:
    first = np.where(last > 0, np.maximum(last / 3, MIN_SHIFT), FIRST_SHIFT)
    return np.where(shifts > 0, shifts * np.where((last > 0) & (shifts < 1e5 * last), 8, 100), first)


class Direct:
    """Factorises [H + shift I, J'; J, −slack I]. `slack` stands in for a Jacobian's missing rank."""

    work = 0

    def __init__(self, form: Form, count: int) -> None:
        self._form = form
        self.shifts, self.last, self._slacks = np.zeros((3, count))

    @cached_property
    def ldl(self) -> Ldl:
        return Ldl(self._form.size, *self._form.tree, len(self.shifts))

    def load(self, matrix: Floats) -> None:
        """Its diagonal is changed in place."""
        self._matrix, self.diagonal = matrix, matrix[:, : self._form.size].copy()
        self.shifts, self._slacks = np.zeros((2, len(matrix)))

    def factorise(self, which: Ints | None = None) -> None:
        """With the present shifts."""
        form = self._form
        if which is not None:
            self._matrix[which, : form.size] = self.diagonal[which]
            self._matrix[which, form.linked : form.n] += self.shifts[which, None]
            self._matrix[which, form.n : form.size] -= self._slacks[which, None]
        self.ldl.factorise(self._matrix, which)

    def wrong_inertia(self) -> Ints:
        return np.flatnonzero((self.ldl.negatives != self._form.m) | (self.ldl.zeros > 0))

    def first_solve(self, matrix: Floats, rhs: Floats, mu: float) -> tuple[Floats, Floats]:
        """The solution with the first stage at rest, and the first stage's residual."""
        self.load(matrix)
        slack, which = 1e-8 * max(mu, 1e-12) ** 0.25, None
        while True:
            self._correct(which, slack)
            x, left, errors = self.ldl.solve(rhs)
            if errors.max() <= INACCURATE and np.abs(x).max() <= SINGULAR * np.abs(rhs).max():
                break
            poor = ~(errors <= INACCURATE)
            which = np.flatnonzero(poor)
            if not (len(which) and self.ldl.pivot_more_carefully()):
                huge = np.abs(x).max(axis=1) > SINGULAR * np.abs(rhs).max(axis=1)
                which = np.flatnonzero((poor | huge) & (self._slacks == 0))
                if not len(which):
                    break
                self._slacks[which] = slack
        if self.shifts.any():
            self.last = np.where(self.shifts > 0, self.shifts, self.last)
        return x, left

    def solve(self, rhs: Floats, link: Floats | float = 0.0) -> tuple[Floats, Floats]:
        return self.ldl.solve(rhs, link)[:2]

    def _correct(self, which: Ints | None, slack: float) -> None:
        self.factorise(which)
        while len(which := self.wrong_inertia()) and len(which := which[self.shifts[which] < MAX_SHIFT]):
            deficient = (self.ldl.negatives[which] < self._form.m) & (self._slacks[which] == 0)
            self._slacks[which[deficient]] = slack
            rest = which[~deficient]
            self.shifts[rest] = next_shifts(self.shifts[rest], self.last[rest])
            self.factorise(which)
