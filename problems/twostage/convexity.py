"""Checks that Hessians are symmetric and positive semidefinite, whatever their units."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from scenarist.problems.arrays import Floats, Sparse
from scenarist.problems.errors import InputError
from scenarist.problems.twostage.model import SecondStage

TOLERANCE = 1e-9  # on the matrix scaled to a unit diagonal
LARGEST_DENSE = 64
_ASYMMETRIC = "is not symmetric; give both triangles"
_NONCONVEX = "is not positive semidefinite (negative, when maximising), so the problem is not convex"


def check_hessian(name: str, hessian: Sparse) -> None:
    if hessian.nnz == 0:
        return
    diagonal = hessian.diagonal()
    scale = sparse.diags_array(_unit_scale(diagonal))
    unit = sparse.csc_array(scale @ hessian @ scale)
    if abs(unit - unit.T).max() > TOLERANCE:
        raise InputError(f"{name} {_ASYMMETRIC}")
    if (abs(hessian).sum(axis=0)[diagonal <= 0] > 0).any() or not _has_positive_pivots(unit):
        raise InputError(f"{name} {_NONCONVEX}")


def check_scenario_hessians(
    name: str, stage: SecondStage, values: Floats, label: Callable[[int], str]
) -> None:
    """Check D in each scenario of `values`."""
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
            check_hessian(f"{name} in {label(start + k)}", stage.matrix("D", stage.data(block[:, k])))


def _unit_scale(diagonal: Floats) -> Floats:
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def _has_positive_pivots(unit: Sparse) -> bool:
    shifted = sparse.csc_array(unit + TOLERANCE * sparse.eye_array(unit.shape[0]))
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
