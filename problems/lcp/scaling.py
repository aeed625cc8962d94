"""Changes of unit, by powers of two, that bring a stochastic LCP's numbers near one.

The matrix of the whole problem is K = [M N; −W B], and its constant terms are q and b. Scaling each row like
its column keeps a monotone K monotone, so rows get factors of their own only where K is plainly not monotone
as it stands.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.units import UnitFit, power_of_two
from scenarist.problems.lcp.model import LcpModel, LcpUnits

RUIZ_PASSES = 12
# This quantile of the constant terms is scaled to one. It is low, since huge capacities often stand for none.
CONSTANT_QUANTILE = 0.4
MIN_FIT_DIFFERENCE = 2.0**5  # fitted units are used if one differs from the equilibrated by more than this
MONOTONE_TOL = 1e-9  # relative; for rounding in the test of monotonicity

# How much each kind of number counts in the fit.
ENTRY_WEIGHT = 1.0  # an entry of K
CONSTANT_WEIGHT = 0.1
SYMMETRY_WEIGHT = 3.0  # the ratio of Kᵢⱼ to Kⱼᵢ


class _MatrixUnits(NamedTuple):
    """A unit for each column of K, those of z and then those of f, and for each row."""

    columns: Floats
    rows: Floats


def scale_lcp(model: LcpModel, may_fit: bool = True) -> tuple[LcpModel, LcpUnits]:
    """Return the scaled model and its units.

    Equilibration (Ruiz, 2001) looks only at the largest entries, so it leaves some bad units as they are. If
    `may_fit`, and units fitted to all the numbers come out very different, those are used.
    """
    typical = model.data.typical_magnitudes(model.scenarios)
    magnitudes = abs(_whole_matrix(model, typical))
    constants = np.abs(np.concatenate([typical[model.data.spans[field]] for field in "qb"]))
    ones = np.ones(len(constants))
    chosen = _equilibrated(magnitudes, constants, start=_MatrixUnits(ones, ones))
    if may_fit:
        fitted = _equilibrated(magnitudes, constants, start=_fitted(model, magnitudes, constants))
        ratios = np.concatenate(fitted) / np.concatenate(chosen)
        if max(ratios.max(), 1 / ratios.min()) > MIN_FIT_DIFFERENCE:
            chosen = fitted
    n = len(model.free)
    units = LcpUnits(z=chosen.columns[:n], w=chosen.rows[:n], f=chosen.columns[n:], equation=chosen.rows[n:])
    return _in_units(model, units), units


def _whole_matrix(model: LcpModel, data: Floats) -> sparse.coo_array:
    """Return K for one scenario's flat data."""
    M, N, W = (model.data.matrix(field, data) for field in "MNW")
    return sparse.coo_array(sparse.block_array([[M, N], [-W, sparse.csr_array(model.B)]]))


def _equilibrated(magnitudes: sparse.coo_array, constants: Floats, start: _MatrixUnits) -> _MatrixUnits:
    """Return units that are improved by symmetric scaling of K, and then by one factor on the constants."""
    row, column = magnitudes.row, magnitudes.col
    entries = magnitudes.data * start.columns[column] / start.rows[row]
    factors = np.ones(len(constants))
    for _ in range(RUIZ_PASSES):
        scaled = entries * factors[row] * factors[column]
        largest = np.zeros(len(factors))  # in each row and its column
        np.maximum.at(largest, row, scaled)
        np.maximum.at(largest, column, scaled)
        factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    factors = power_of_two(factors)

    constants = constants * factors / start.rows
    constants = constants[(constants > 0) & np.isfinite(constants)]
    common = (
        power_of_two(np.quantile(constants, CONSTANT_QUANTILE, method="lower")) if len(constants) else 1.0
    )
    return _MatrixUnits(columns=start.columns * factors * common, rows=start.rows * common / factors)


def _fitted(model: LcpModel, magnitudes: sparse.coo_array, constants: Floats) -> _MatrixUnits:
    """Return units that are fitted to all the numbers, and so follow any change in the user's units.

    The unknowns are each variable's unit v, and its product p with its row's unit. A scaled entry is then
    Kᵢⱼ vᵢ vⱼ / pᵢ, and the scaling is symmetric where p is constant.
    """
    count = len(constants)
    pattern = sparse.csr_array(magnitudes)
    pattern.eliminate_zeros()
    monotone = _may_be_monotone(model)
    # The v are the first unknowns, and `p_index` says which of the others is each row's p.
    if monotone:  # parts that share no entry may still differ in p at no risk
        _, component = connected_components(pattern, directed=False)
        p_index = count + component
    else:
        p_index = count + np.arange(count)

    fit = UnitFit(2 * count)
    fit.add(magnitudes.data, ENTRY_WEIGHT, magnitudes.row, magnitudes.col, over=p_index[magnitudes.row])
    fit.add(constants, CONSTANT_WEIGHT, np.arange(count), over=p_index)
    if not monotone:  # mirror entries should be of one size: Kᵢⱼ / pᵢ = Kⱼᵢ / pⱼ
        reciprocals = sparse.csr_array((1 / pattern.data, pattern.indices, pattern.indptr), pattern.shape)
        ratios = sparse.coo_array(sparse.triu(pattern.multiply(reciprocals.T), 1))
        fit.add(ratios.data, SYMMETRY_WEIGHT, p_index[ratios.col], over=p_index[ratios.row])
    unknowns = np.exp2(fit.logarithms().round())
    v = unknowns[:count]
    return _MatrixUnits(columns=v, rows=unknowns[p_index] / v)


def _may_be_monotone(model: LcpModel) -> bool:
    """Return whether, in the first scenario, |Kᵢⱼ + Kⱼᵢ| ≤ 2 √|Kᵢᵢ Kⱼⱼ| everywhere, as in a monotone K."""
    K = _whole_matrix(model, model.scenario_data(0))
    symmetric = sparse.coo_array(K + K.T)
    roots = np.sqrt(np.abs(K.diagonal()))
    limits = 2 * (1 + MONOTONE_TOL) * roots[symmetric.row] * roots[symmetric.col]
    return bool((np.abs(symmetric.data) <= limits).all())


def _in_units(model: LcpModel, units: LcpUnits) -> LcpModel:
    """Return the model in which these units are one."""
    row_and_column_units = {
        "M": (units.w, units.z),
        "N": (units.w, units.f),
        "W": (units.equation, units.z),
        "q": (units.w, np.ones(1)),
        "b": (units.equation, np.ones(1)),
    }
    factors = []
    for field, pattern in model.data.patterns.items():
        row_units, column_units = row_and_column_units[field]
        factors.append(column_units[pattern.columns] / row_units[pattern.rows])
    return replace(
        model,
        data=model.data.scaled(np.concatenate(factors)),
        B=model.B * units.f / units.equation[:, None],
        lower=model.lower / units.f,
        upper=model.upper / units.f,
    )
