"""Finds units in which a problem's numbers are near one, by least squares on their logarithms.

This is the scaling of Curtis and Reid (1972). If the user changes units, those found here change with them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from scenarist.problems.core.arrays import Floats, Ints

OUTLIER = 4.0  # binary orders of magnitude past which a number's weight in the fit is lowered
NO_UNIT = -1
REWEIGHTINGS = 3
RIDGE = 1e-6  # leaves a unit at one if no number determines it


class UnitFit:
    """Collects numbers, each of which should be near one once it is multiplied by up to two of the unknown
    units and divided by a third."""

    def __init__(self, unknowns: int) -> None:
        self._unknowns = unknowns
        self._numbers: list[Floats] = []
        self._index: list[Ints] = []
        self._weights: list[Floats] = []

    def add(
        self,
        numbers: Floats,
        weight: Floats | float,
        times: Ints | int = NO_UNIT,
        also: Ints | int = NO_UNIT,
        over: Ints | int = NO_UNIT,
    ) -> None:
        """Ask that numbers × unit[times] × unit[also] / unit[over] be near one.

        Numbers that are zero or not finite say nothing, and are left out.
        """
        _, *index = np.broadcast_arrays(numbers, times, also, over)
        self._numbers.append(numbers)
        self._index.append(np.array(index, np.int64) % (self._unknowns + 1))
        self._weights.append(np.broadcast_to(weight, numbers.shape))

    def logarithms(self) -> Floats:
        """Return the binary logarithm of each unit."""
        numbers, weights = np.concatenate(self._numbers), np.concatenate(self._weights)
        return fit_logarithms(numbers, np.concatenate(self._index, axis=1), weights, self._unknowns + 1)[:-1]


def fit_logarithms(numbers: Floats, index: Ints, weights: Floats, unknowns: int) -> Floats:
    """Return the binary logarithms of the units, of which the last stands for none and is zero.

    Each number is multiplied by the units in the first two rows of `index`, and divided by that in the third.
    The fit is reweighted so that outliers count for little.
    """
    used = np.isfinite(numbers) & (numbers != 0)
    sizes = np.log2(np.abs(numbers[used]))
    index, weights = index[:, used], weights[used]
    is_fitted = index < unknowns - 1  # the last unit is fixed at one
    signs = np.where(is_fitted, np.array([1.0, 1.0, -1.0])[:, None], 0.0)
    pairs = np.repeat(index, 3, axis=0).ravel(), np.tile(index, (3, 1)).ravel()
    pair_signs = np.repeat(signs, 3, axis=0) * np.tile(signs, (3, 1))
    ridge = RIDGE * sparse.eye_array(unknowns, format="csr")
    logs = np.zeros(unknowns)
    robust_weights = weights
    for _ in range(REWEIGHTINGS):
        normal = sparse.csr_array(((pair_signs * robust_weights).ravel(), pairs), shape=ridge.shape) + ridge
        right = -np.bincount(index.ravel(), (signs * robust_weights * sizes).ravel(), unknowns)
        jacobi = sparse.diags_array(1 / normal.diagonal())
        logs = cg(normal, right, logs, rtol=1e-5, maxiter=300, M=jacobi)[0]
        misfit = np.abs(sizes + (signs * logs[index]).sum(axis=0))
        if misfit.max(initial=0) <= 2 * OUTLIER:
            break
        robust_weights = weights * (OUTLIER / np.maximum(misfit, OUTLIER)) ** 2
    return logs


def power_of_two(sizes: Floats | float) -> Floats:
    """Return the nearest powers of two, by which numbers can be scaled with no rounding error."""
    return np.asarray(np.exp2(np.round(np.log2(sizes))))
