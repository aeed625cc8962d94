"""Changes of unit that bring a problem's numbers near one, so that tolerances mean the same everywhere.

Units are powers of two, so the scaled problem is the user's problem to the last bit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.problems.core.units import fit_logarithms
from scenarist.problems.twostage.model import FIELDS, Model

MATRIX_WEIGHT, VECTOR_WEIGHT = 1.0, 0.1
HUGE = 1e7  # in the user's units, bounds and costs of this size often stand in for infinity
SMALL = 2.0**-10
NOISE = 1e-11  # smaller numbers are taken for rounding residue, and set no floor


@dataclass(frozen=True)
class Scaled:
    """A scaled model, and the way back: the user's x is `x_unit` times the model's, and so on."""

    model: Model
    x_unit: Floats
    y_unit: Floats
    objective_unit: float

    def signed_unit(self, maximize: bool) -> float:
        return -self.objective_unit if maximize else self.objective_unit


def scale(model: Model) -> Scaled:
    """Least squares on the logarithms of all data (Curtis and Reid, 1972), made robust to outliers."""
    first, second = model.first, model.second
    A, Q = first.matrix.tocoo(), first.hessian.tocoo()
    # The unknowns are the log units of x, y, both sets of rows and the objective. The last is always zero.
    x, y, b, h, (objective, none) = np.split(
        np.arange(first.n + second.n + first.m + second.m + 2),
        np.cumsum([first.n, second.n, first.m, second.m]),
    )
    T, W, D = (second.patterns[field] for field in "TWD")
    # Each number is multiplied by the first two units and divided by the third.
    units = {
        "c": (x, none, objective),
        "Q": (x[Q.row], x[Q.col], objective),
        "A": (x[A.col], none, b[A.row]),
        "d": (y, none, objective),
        "D": (y[D.rows], y[D.columns], objective),
        "T": (x[T.columns], none, h[T.rows]),
        "W": (y[W.columns], none, h[W.rows]),
        "constant": (none, none, objective),
    }
    for letter, index in {"x": x, "y": y, "b": b, "h": h}.items():
        units[f"{letter}_lower"] = units[f"{letter}_upper"] = (none, none, index)
    index_of = {name: np.array(np.broadcast_arrays(*triple)).reshape(3, -1) for name, triple in units.items()}

    typical = second.typical(model.scenarios)
    data = {field: typical[second.spans[field]] for field in FIELDS if field != "constant"}
    data |= {"c": first.cost, "Q": Q.data, "A": A.data, "x_lower": first.lower, "x_upper": first.upper}
    data |= {"b_lower": first.row_lower, "b_upper": first.row_upper}
    weights = [_weights(name, values) for name, values in data.items()]
    logs = fit_logarithms(
        np.concatenate(list(data.values())),
        np.concatenate([index_of[name] for name in data], axis=1),
        np.concatenate(weights),
        none + 1,
    ).round()

    def factor(name: str) -> Floats:
        times, also, over = logs[index_of[name]]
        return np.asarray(np.exp2(times + also - over))

    # Tolerances swallow small numbers, while large ones only cost accuracy. So however many huge bounds or
    # penalties pull on the fit, each family's small members are kept well above the tolerances.
    def shortfall(*families: tuple[str, ...]) -> float:
        pairs = ([(data[name], factor(name)) for name in family] for family in families)
        return max(_shortfall(*map(np.concatenate, zip(*pair, strict=True))) for pair in pairs)

    logs[:none] -= shortfall(*((f"{letter}_lower", f"{letter}_upper") for letter in "xybh"))
    logs[objective] -= shortfall(("c",), ("d",))
    logs[x[first.integer]] = 0

    scaled_first = Program(
        first.cost * factor("c"),
        sparse.csc_array((Q.data * factor("Q"), (Q.row, Q.col)), shape=Q.shape),
        sparse.csc_array((A.data * factor("A"), (A.row, A.col)), shape=A.shape),
        first.row_lower * factor("b_lower"),
        first.row_upper * factor("b_upper"),
        first.lower * factor("x_lower"),
        first.upper * factor("x_upper"),
        first.integer,
        first.constant * float(factor("constant")[0]),
    )
    scaled_second = second.scaled(np.concatenate([factor(field) for field in FIELDS]))
    unit = np.exp2(logs)
    return Scaled(
        Model(scaled_first, scaled_second, model.scenarios), unit[x], unit[y], float(unit[objective])
    )


def _weights(name: str, values: Floats) -> Floats:
    if name in ("A", "T", "W"):
        return np.full(len(values), MATRIX_WEIGHT)
    return np.where(np.abs(values) < HUGE, VECTOR_WEIGHT, 1e-3 * VECTOR_WEIGHT)


def _shortfall(values: Floats, factors: Floats) -> float:
    """By how many binary orders a family's small members, once scaled, lie below SMALL."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    scaled = np.sort(
        (sizes * factors)[(sizes > NOISE * min(1, sizes.max(initial=0))) & (sizes * factors > NOISE)]
    )
    return max(float(np.ceil(np.log2(SMALL / scaled[len(scaled) // 50]))), 0.0) if len(scaled) else 0.0
