"""The numerical form of a stochastic LCP, and the changes of unit that bring its numbers near one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.affine import AffineBuilder, AffineData
from scenarist.problems.arrays import Flags, Floats
from scenarist.problems.scenarios import Scenarios

SCALING_PASSES = 12


@dataclass(frozen=True)
class LcpModel:
    """0 ≤ z ⊥ Mz + Nf + q ≥ 0 in each scenario, and Bf − E[Wz + b] ⊥ f within its bounds."""

    data: AffineData  # M, N, W, q and b
    free: Flags
    B: Floats
    lower: Floats
    upper: Floats
    scenarios: Scenarios


def lcp_builder(n: int, first: int) -> AffineBuilder:
    shapes = {"M": (n, n), "N": (n, first), "W": (first, n), "q": (n, 1), "b": (first, 1)}
    return AffineBuilder(shapes, matrices=("M", "N", "W"))


class Units(NamedTuple):
    """The user's z is `z` times the scaled model's, and so on; `w` and `equation` are those of the rows."""

    z: Floats
    w: Floats
    f: Floats
    equation: Floats


def scale_lcp(model: LcpModel) -> tuple[LcpModel, Units]:
    """Equilibrates [M N; W B] by powers of two (Ruiz, 2001). A row shares its column's factor, which keeps
    a monotone problem monotone."""
    data, n = model.data, len(model.free)
    typical = data.typical(model.scenarios)
    M, N, W = (data.matrix(field, typical) for field in "MNW")
    whole = sparse.coo_array(sparse.block_array([[M, N], [W, sparse.csr_array(model.B)]]))
    factors = np.ones(whole.shape[0])
    for _ in range(SCALING_PASSES):
        sizes, largest = np.abs(whole.data) * factors[whole.row] * factors[whole.col], np.zeros(len(factors))
        np.maximum.at(largest, whole.row, sizes)
        np.maximum.at(largest, whole.col, sizes)
        factors /= np.sqrt(np.where(largest > 0, largest, 1.0))
    factors = np.exp2(np.round(np.log2(factors)))
    levels = np.abs(np.concatenate([typical[data.spans[field]] for field in "qb"])) * factors
    levels = levels[(levels > 0) & np.isfinite(levels)]
    # A low quantile, since huge capacities often stand in for none.
    level = 2.0 ** round(np.log2(np.quantile(levels, 0.4, method="lower"))) if len(levels) else 1.0
    variable, row = factors * level, level / factors
    units = Units(variable[:n], row[:n], variable[n:], row[n:])
    axes = {"M": (units.w, units.z), "N": (units.w, units.f), "W": (units.equation, units.z)}
    axes |= {"q": (units.w, np.ones(1)), "b": (units.equation, np.ones(1))}
    entries = [axes[field][1][own.columns] / axes[field][0][own.rows] for field, own in data.patterns.items()]
    B = model.B * units.f / units.equation[:, None]
    bounds = {"lower": model.lower / units.f, "upper": model.upper / units.f}
    return LcpModel(
        data.scaled(np.concatenate(entries)), model.free, B, scenarios=model.scenarios, **bounds
    ), units
