"""Checks that Hessians are positive semidefinite, whatever their units, and repairs those that only rounding
keeps from being so.

An entry of a matrix that was stored in single precision or to eight decimals is off by less than
RELATIVE_ROUNDING × √(Hᵢᵢ Hⱼⱼ) + ABSOLUTE_ROUNDING. Independent errors in rows of k entries move an
eigenvalue by about √k times that. So that much may be added to each diagonal entry, but never more than
LARGEST_REPAIR of it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.twostage.model import SecondStage

TOLERANCE = 1e-9  # on the matrix scaled to a unit diagonal
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING, LARGEST_REPAIR = 1e-4, 1e-8, 1e-2
MAX_HALVINGS = 24  # of the allowed repair, after which it is below TOLERANCE
LARGEST_DENSE = 64
_ASYMMETRIC = "is not symmetric; give both triangles"
_NONCONVEX = "is not positive semidefinite (negative, when maximising), so the problem is not convex"


def convex_hessian(name: str, hessian: Sparse) -> Sparse:
    """Return the Hessian itself if it is positive semidefinite, or else its repair, with a warning."""
    growth = _diagonal_growth(name, hessian)
    if hessian.nnz and not _is_symmetric(hessian, TOLERANCE):
        hessian = sparse.csc_array(0.5 * (hessian + hessian.T))
    if not growth.any():
        return hessian
    _warn_of_repair(name, growth, hessian.diagonal())
    return sparse.csc_array(hessian + sparse.diags_array(growth * hessian.diagonal()))


def convex_second_stage(
    name: str, stage: SecondStage, values: Floats, label: Callable[[int], str] | None
) -> SecondStage:
    """Return the stage itself if D is positive semidefinite in each scenario of `values`, or else its repair,
    with a warning. The repair is the same in all scenarios. Without a `label`, D is not random."""
    rows, columns, _ = stage.patterns["D"]
    growth, largest, symmetric = np.zeros(stage.n), np.zeros(stage.n), True
    for k, hessian in _doubtful_hessians(stage, values):
        growth = np.maximum(growth, _diagonal_growth(f"{name} in {label(k)}" if label else name, hessian))
        largest = np.maximum(largest, hessian.diagonal())
        symmetric &= _is_symmetric(hessian, TOLERANCE)
    if growth.any():
        _warn_of_repair(name, growth, largest)
        factors = np.ones(len(stage.base))
        factors[stage.spans["D"]] += np.where(rows == columns, growth[rows], 0.0)
        stage = stage.scaled(factors)
    return stage if symmetric else stage.symmetrised()


def check_scenario_hessians(
    name: str, stage: SecondStage, values: Floats, label: Callable[[int], str]
) -> None:
    """Check D in each scenario of `values`, where it is too late for a repair."""
    for k, hessian in _doubtful_hessians(stage, values):
        place = f"{name} in {label(k)}"
        if _diagonal_growth(place, hessian).any():
            raise InputError(f"{place} {_NONCONVEX}. It misses only by rounding, which a table would repair")
        if not _is_symmetric(hessian, TOLERANCE):
            raise InputError(f"{place} {_ASYMMETRIC}")


def _doubtful_hessians(stage: SecondStage, values: Floats) -> Iterator[tuple[int, Sparse]]:
    """Yield each scenario's number and D, except for runs of small ones that pass a quick test together."""
    rows, columns, _ = stage.patterns["D"]
    used, index = np.unique(np.concatenate([rows, columns]), return_inverse=True)
    step = max(1, 2**20 // max(len(used), 1) ** 2)
    for start in range(0, values.shape[1], step):
        block = values[:, start : start + step]
        if len(used) <= LARGEST_DENSE:
            stack = np.zeros((block.shape[1], len(used), len(used)))
            stack[:, index[: len(rows)], index[len(rows) :]] = stage.field("D", block).T
            if _all_convex(stack):
                continue
        for k in range(block.shape[1]):
            yield start + k, stage.matrix("D", stage.data(block[:, k]))


def _diagonal_growth(name: str, hessian: Sparse) -> Floats:
    """Return the share by which each diagonal entry must grow for the matrix to be positive semidefinite.

    It is within a factor of two of the least. Raises InputError if it is more than rounding explains.
    """
    growth, diagonal = np.zeros(hessian.shape[0]), hessian.diagonal()
    if hessian.nnz == 0:
        return growth
    if not _is_symmetric(hessian, RELATIVE_ROUNDING):
        raise InputError(f"{name} {_ASYMMETRIC}")
    if (abs(hessian).sum(axis=0)[diagonal <= 0] > 0).any():
        raise InputError(f"{name} {_NONCONVEX}")
    unit = _with_unit_diagonal(0.5 * (hessian + hessian.T))
    if _has_positive_pivots(unit, TOLERANCE):
        return growth
    _, block = connected_components(unit != 0, directed=False)
    for members in np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1]):
        if len(members) == 1 or _has_positive_pivots(part := unit[members][:, members], TOLERANCE):
            continue
        entry_error = RELATIVE_ROUNDING + ABSOLUTE_ROUNDING / diagonal[members]
        allowed = np.minimum(np.sqrt((part != 0).sum(axis=0)) * entry_error, LARGEST_REPAIR)
        if not _has_positive_pivots(part, allowed):
            raise InputError(f"{name} {_NONCONVEX}")
        enough, too_few = 0, MAX_HALVINGS
        while too_few - enough > 1:
            halvings = (enough + too_few) // 2
            if _has_positive_pivots(part, allowed / 2**halvings):
                enough = halvings
            else:
                too_few = halvings
        growth[members] = allowed / 2**enough
    return growth


def _warn_of_repair(name: str, growth: Floats, diagonal: Floats) -> None:
    warn(
        f"{name} is indefinite, but only as much as rounding explains. To make it semidefinite, its "
        f"diagonal entries were enlarged by at most {(growth * diagonal).max():.1e}, and by at most "
        f"{growth.max():.1e} of their size"
    )


def _unit_scale(diagonal: Floats) -> Floats:
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _with_unit_diagonal(hessian: Sparse) -> Sparse:
    scale = sparse.diags_array(_unit_scale(hessian.diagonal()))
    return sparse.csc_array(scale @ hessian @ scale)


def _is_symmetric(hessian: Sparse, tolerance: float) -> bool:
    unit = _with_unit_diagonal(hessian)
    return bool(abs(unit - unit.T).max() <= tolerance)


def _has_positive_pivots(unit: Sparse, shifts: Floats | float) -> bool:
    shifted = sparse.csc_array(unit + sparse.diags_array(np.full(unit.shape[0], shifts)))
    try:
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())


def _all_convex(stack: Floats) -> bool:
    diagonal = np.einsum("kii->ki", stack)
    if stack[diagonal <= 0].any():
        return False
    scale = _unit_scale(diagonal)
    unit = stack * scale[:, :, None] * scale[:, None, :]
    try:
        np.linalg.cholesky(unit + TOLERANCE * np.eye(stack.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(unit - unit.transpose(0, 2, 1)).max(initial=0) <= TOLERANCE)
