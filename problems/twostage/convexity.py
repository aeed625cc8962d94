"""Checks that Hessians are positive semidefinite, and repairs those that are indefinite only by rounding.

The tests are made on the matrix scaled to a unit diagonal, so they do not depend on the variables' units.

An entry of a matrix that was stored in single precision or to eight decimals is off by less than
RELATIVE_ROUNDING × √(Hᵢᵢ Hⱼⱼ) + ABSOLUTE_ROUNDING. Independent errors in rows of k entries move an
eigenvalue by about √k times that. So that much may be added to each diagonal entry, but never more than
LARGEST_REPAIR of it.

Throughout, `name` is what messages call the Hessian, and label(k) is what they call scenario k.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.twostage.model import SecondStage

TOLERANCE = 1e-9  # on the eigenvalues and the asymmetry of the matrix scaled to a unit diagonal
RELATIVE_ROUNDING = 1e-4
ABSOLUTE_ROUNDING = 1e-8
LARGEST_REPAIR = 1e-2
MAX_HALVINGS = 24  # of the allowed repair, after which it is below TOLERANCE
MAX_DENSE_ORDER = 64  # scenarios' Hessians up to this order are first tested together, as dense matrices
NUMBERS_PER_STACK = 2**20  # in one such test, which bounds its memory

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
    """Return the stage itself if D is positive semidefinite, or else its repair, with a warning.

    `values` holds the random entries of the scenarios to check, and the repair is the same in all of them.
    `label` is None if D is not random.
    """
    growth = np.zeros(stage.n)
    largest_diagonal = np.zeros(stage.n)
    symmetric = True
    for k, hessian in _hessians_to_examine(stage, values):
        place = name if label is None else f"{name} in {label(k)}"
        growth = np.maximum(growth, _diagonal_growth(place, hessian))
        largest_diagonal = np.maximum(largest_diagonal, hessian.diagonal())
        symmetric &= _is_symmetric(hessian, TOLERANCE)
    if growth.any():
        _warn_of_repair(name, growth, largest_diagonal)
        rows, columns, _ = stage.patterns["D"]
        factors = np.ones(len(stage.base))
        factors[stage.spans["D"]] += np.where(rows == columns, growth[rows], 0.0)
        stage = stage.scaled(factors)
    return stage if symmetric else stage.symmetrised()


def check_scenario_hessians(
    name: str, stage: SecondStage, values: Floats, label: Callable[[int], str]
) -> None:
    """Raise an InputError unless D is symmetric and positive semidefinite in each scenario of `values`.

    This is for scenarios that are made during a solve, when it is too late for a repair.
    """
    for k, hessian in _hessians_to_examine(stage, values):
        place = f"{name} in {label(k)}"
        if _diagonal_growth(place, hessian).any():
            raise InputError(f"{place} {_NONCONVEX}. It misses only by rounding, which a table would repair")
        if not _is_symmetric(hessian, TOLERANCE):
            raise InputError(f"{place} {_ASYMMETRIC}")


def _hessians_to_examine(stage: SecondStage, values: Floats) -> Iterator[tuple[int, Sparse]]:
    """Yield each scenario's number and D, except for ranges of small ones that pass a dense test together."""
    rows, columns, _ = stage.patterns["D"]
    variables, dense_index = np.unique(np.concatenate([rows, columns]), return_inverse=True)
    dense_rows, dense_columns = dense_index[: len(rows)], dense_index[len(rows) :]
    order = len(variables)
    step = max(1, NUMBERS_PER_STACK // max(order, 1) ** 2)
    for start in range(0, values.shape[1], step):
        block = values[:, start : start + step]
        if order <= MAX_DENSE_ORDER:
            stack = np.zeros((block.shape[1], order, order))
            stack[:, dense_rows, dense_columns] = stage.field("D", block).T
            if _all_semidefinite(stack):
                continue
        for k in range(block.shape[1]):
            yield start + k, stage.matrix("D", stage.flat_vector(block[:, k]))


def _diagonal_growth(name: str, hessian: Sparse) -> Floats:
    """Return the share by which each diagonal entry must grow for the matrix to be positive semidefinite.

    Each independent block of the matrix is repaired by itself. Raises an InputError if one needs more than
    rounding explains.
    """
    growth = np.zeros(hessian.shape[0])
    if hessian.nnz == 0:
        return growth
    if not _is_symmetric(hessian, RELATIVE_ROUNDING):
        raise InputError(f"{name} {_ASYMMETRIC}")
    diagonal = hessian.diagonal()
    # In a semidefinite matrix, a column whose diagonal entry is not positive is all zero.
    if (abs(hessian).sum(axis=0)[diagonal <= 0] > 0).any():
        raise InputError(f"{name} {_NONCONVEX}")
    scaled = _with_unit_diagonal(0.5 * (hessian + hessian.T))
    if _is_definite_when_shifted(scaled, TOLERANCE):
        return growth

    _, block_of = connected_components(scaled != 0, directed=False)
    for members in np.split(np.argsort(block_of, kind="stable"), np.cumsum(np.bincount(block_of))[:-1]):
        if len(members) == 1:
            continue
        block = scaled[members][:, members]
        if _is_definite_when_shifted(block, TOLERANCE):
            continue
        entry_error = RELATIVE_ROUNDING + ABSOLUTE_ROUNDING / diagonal[members]
        allowed = np.minimum(np.sqrt((block != 0).sum(axis=0)) * entry_error, LARGEST_REPAIR)
        if not _is_definite_when_shifted(block, allowed):
            raise InputError(f"{name} {_NONCONVEX}")
        growth[members] = _smallest_shifts(block, allowed)
    return growth


def _smallest_shifts(matrix: Sparse, allowed: Floats) -> Floats:
    """Return the smallest shifts `allowed` / 2ᵏ that make the matrix definite, by bisection on k.

    They are within a factor of two of the least multiple of `allowed` that does.
    """
    succeeds, fails = 0, MAX_HALVINGS
    while fails - succeeds > 1:
        halvings = (succeeds + fails) // 2
        if _is_definite_when_shifted(matrix, allowed / 2**halvings):
            succeeds = halvings
        else:
            fails = halvings
    return np.asarray(allowed / 2**succeeds)


def _warn_of_repair(name: str, growth: Floats, diagonal: Floats) -> None:
    warn(
        f"{name} is indefinite, but only as much as rounding explains. To make it semidefinite, its "
        f"diagonal entries were enlarged by at most {(growth * diagonal).max():.1e}, and by at most "
        f"{growth.max():.1e} of their size"
    )


def _jacobi_scale(diagonal: Floats) -> Floats:
    """Return the factors for the rows and columns that bring each positive diagonal entry to one."""
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _with_unit_diagonal(hessian: Sparse) -> Sparse:
    scale = sparse.diags_array(_jacobi_scale(hessian.diagonal()))
    return sparse.csc_array(scale @ hessian @ scale)


def _is_symmetric(hessian: Sparse, tolerance: float) -> bool:
    scaled = _with_unit_diagonal(hessian)
    return bool(abs(scaled - scaled.T).max() <= tolerance)


def _is_definite_when_shifted(matrix: Sparse, shifts: Floats | float) -> bool:
    """Return whether a symmetric matrix plus diag(shifts) is positive definite.

    It is if Gaussian elimination on its diagonal meets only positive pivots.
    """
    shifted = sparse.csc_array(matrix + sparse.diags_array(np.full(matrix.shape[0], shifts)))
    try:
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return False
    pivots_on_diagonal = (lu.perm_r == lu.perm_c).all()
    return bool(pivots_on_diagonal and (lu.U.diagonal() > 0).all())


def _all_semidefinite(stack: Floats) -> bool:
    """Return whether all the dense matrices stack[k] are symmetric and positive semidefinite."""
    diagonals = np.einsum("kii->ki", stack)
    if stack[diagonals <= 0].any():
        return False
    scale = _jacobi_scale(diagonals)
    scaled = stack * scale[:, :, None] * scale[:, None, :]
    try:
        np.linalg.cholesky(scaled + TOLERANCE * np.eye(stack.shape[1]))
    except np.linalg.LinAlgError:
        return False
    return bool(np.abs(scaled - scaled.transpose(0, 2, 1)).max(initial=0) <= TOLERANCE)
