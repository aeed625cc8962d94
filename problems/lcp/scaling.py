"""Changes of unit, by powers of two, that bring a stochastic LCP's numbers near one.

The matrix of the whole problem is K = [M N; −W B]. Scaling each row like its column keeps a monotone K
monotone, so rows get factors of their own only where K is plainly not monotone as it stands.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.units import UnitFit, power_of_two
from scenarist.problems.lcp.model import LcpModel, Units

RUIZ_PASSES = 12
FAR_APART = 2.0**5  # the factor by which some fitted unit must differ from the equilibrated one
# How much each kind of number counts in the fit.
MIRROR_WEIGHT, ENTRY_WEIGHT, LEVEL_WEIGHT = 3.0, 1.0, 0.1


def scale_lcp(model: LcpModel, may_fit: bool = True) -> tuple[LcpModel, Units]:
    """Return the scaled model and its units.

    Equilibration (Ruiz, 2001) looks only at the largest entries, so it leaves some bad units as they are. If
    `may_fit`, and units fitted to all the numbers come out very different, those are used.
    """
    data, n = model.data, len(model.free)
    typical = data.typical(model.scenarios)
    sizes = abs(_whole_matrix(model, typical))
    levels = np.abs(np.concatenate([typical[data.spans[field]] for field in "qb"]))
    ones = np.ones(len(levels))
    variables, rows = _equilibrated(sizes, levels, ones, ones)
    if may_fit:
        fitted = _equilibrated(sizes, levels, *_fitted(model, sizes, levels))
        ratios = np.concatenate(fitted) / np.append(variables, rows)
        if max(ratios.max(), 1 / ratios.min()) > FAR_APART:
            variables, rows = fitted
    units = Units(variables[:n], rows[:n], variables[n:], rows[n:])
    return _in_units(model, units), units


def _whole_matrix(model: LcpModel, data: Floats) -> sparse.coo_array:
    M, N, W = (model.data.matrix(field, data) for field in "MNW")
    return sparse.coo_array(sparse.block_array([[M, N], [-W, sparse.csr_array(model.B)]]))


def _equilibrated(
    sizes: sparse.coo_array, levels: Floats, variables: Floats, rows: Floats
) -> tuple[Floats, Floats]:
    """Return the units of the variables and of the rows, improved from these by symmetric scaling."""
    entries, factors = sizes.data * variables[sizes.col] / rows[sizes.row], np.ones(len(levels))
    for _ in range(RUIZ_PASSES):
        scaled, largest = entries * factors[sizes.row] * factors[sizes.col], np.zeros(len(factors))
        np.maximum.at(largest, sizes.row, scaled)
        np.maximum.at(largest, sizes.col, scaled)
        factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    factors = power_of_two(factors)
    levels = levels * factors / rows
    levels = levels[(levels > 0) & np.isfinite(levels)]
    # A low quantile, since huge capacities often stand in for none.
    level = power_of_two(np.quantile(levels, 0.4, method="lower")) if len(levels) else 1.0
    return variables * factors * level, rows * level / factors


def _fitted(model: LcpModel, sizes: sparse.coo_array, levels: Floats) -> tuple[Floats, Floats]:
    """Return units for the variables and the rows that change with the user's.

    The unknowns are each variable's unit v, and its product p with its row's unit. A scaled entry is then
    Kᵢⱼ vᵢ vⱼ / pᵢ, and the scaling is symmetric where p is constant.
    """
    count = len(levels)
    pattern = sparse.csr_array(sizes)
    pattern.eliminate_zeros()
    monotone = _may_be_monotone(model)
    # Parts that share no entry may differ in p at no risk.
    product = count + (connected_components(pattern, directed=False)[1] if monotone else np.arange(count))
    fit = UnitFit(2 * count)
    fit.add(sizes.data, ENTRY_WEIGHT, sizes.row, sizes.col, over=product[sizes.row])
    fit.add(levels, LEVEL_WEIGHT, np.arange(count), over=product)
    if not monotone:  # mirror entries should be of one size: Kᵢⱼ / pᵢ = Kⱼᵢ / pⱼ
        inverse = sparse.csr_array((1 / pattern.data, pattern.indices, pattern.indptr), pattern.shape)
        ratios = sparse.coo_array(sparse.triu(pattern.multiply(inverse.T), 1))
        fit.add(ratios.data, MIRROR_WEIGHT, product[ratios.col], over=product[ratios.row])
    units = np.exp2(fit.logarithms().round())
    return units[:count], units[product] / units[:count]


def _may_be_monotone(model: LcpModel) -> bool:
    """Return whether, in the first scenario, each 2 × 2 principal submatrix of K is monotone."""
    data = model.data.data(model.data.realise(model.scenarios.block(0, 1)[0])[:, 0])
    whole = _whole_matrix(model, data)
    symmetric, roots = sparse.coo_array(whole + whole.T), np.sqrt(np.abs(whole.diagonal()))
    return bool(
        (np.abs(symmetric.data) <= 2 * (1 + 1e-9) * roots[symmetric.row] * roots[symmetric.col]).all()
    )


def _in_units(model: LcpModel, units: Units) -> LcpModel:
    axes = {"M": (units.w, units.z), "N": (units.w, units.f), "W": (units.equation, units.z)}
    axes |= {"q": (units.w, np.ones(1)), "b": (units.equation, np.ones(1))}
    entries = [
        axes[field][1][own.columns] / axes[field][0][own.rows] for field, own in model.data.patterns.items()
    ]
    B = model.B * units.f / units.equation[:, None]
    data = model.data.scaled(np.concatenate(entries))
    return LcpModel(data, model.free, B, model.lower / units.f, model.upper / units.f, model.scenarios)
