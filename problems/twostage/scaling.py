"""Changes of unit that bring a problem's numbers near one, so that tolerances mean the same everywhere.

Each variable, each row and the objective get a unit. Units are powers of two, so the scaled problem is the
user's problem to the last bit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse
from scenarist.problems.core.program import Program
from scenarist.problems.core.units import fit_logarithms
from scenarist.problems.twostage.model import FIELDS, TwoStageModel

# The weights in the fit: of the entries of the constraint matrices, and of the costs and bounds.
MATRIX_WEIGHT = 1.0
VECTOR_WEIGHT = 0.1
HUGE = 1e7  # in the user's units, bounds and costs of this size often stand in for infinity
HUGE_WEIGHT = 1e-3 * VECTOR_WEIGHT

FLOOR = 2.0**-10  # the scaled bounds and costs are kept above this, except for the very smallest
EXEMPT_ONE_IN = 50  # the smallest one in this many of a group's numbers may stay below the floor
NOISE = 1e-11  # smaller numbers are taken for rounding error, and are not kept above the floor

# The groups of data that are each kept above the floor.
_BOUND_GROUPS = (
    ("x_lower", "x_upper"),
    ("y_lower", "y_upper"),
    ("b_lower", "b_upper"),
    ("h_lower", "h_upper"),
)
_COST_GROUPS = (("c",), ("d",))
_CONSTRAINT_MATRICES = ("A", "T", "W")


@dataclass(frozen=True)
class ScaledTwoStageModel:
    """A scaled model with its units. The user's x is `x_unit` times the model's, and so on."""

    model: TwoStageModel
    x_unit: Floats
    y_unit: Floats
    objective_unit: float

    def signed_unit(self, maximize: bool) -> float:
        """Return the factor that turns the model's objective, which is minimised, into the user's."""
        return -self.objective_unit if maximize else self.objective_unit


class _UnitIndices:
    """Numbers the unknown units: those of x, y, the rows of each stage and the objective, in that order.

    The last index, `no_unit`, stands for a factor of one.
    """

    def __init__(self, model: TwoStageModel, A: Sparse, Q: Sparse) -> None:
        """Number the units of a model, whose first-stage matrices A and Q are given in COO format."""
        sizes = [model.first.n, model.second.n, model.first.m, model.second.m]
        x, y, b, h, (objective, no_unit) = np.split(np.arange(sum(sizes) + 2), np.cumsum(sizes))
        self.x: Ints = x
        self.y: Ints = y
        self.objective = int(objective)
        self.no_unit = int(no_unit)

        T, W, D = (model.second.patterns[field] for field in ("T", "W", "D"))
        units = {
            "c": (x, no_unit, objective),
            "Q": (x[Q.row], x[Q.col], objective),
            "A": (x[A.col], no_unit, b[A.row]),
            "d": (y, no_unit, objective),
            "D": (y[D.rows], y[D.columns], objective),
            "T": (x[T.columns], no_unit, h[T.rows]),
            "W": (y[W.columns], no_unit, h[W.rows]),
            "constant": (no_unit, no_unit, objective),
        }
        for (lower, upper), bounded in zip(_BOUND_GROUPS, (x, y, b, h), strict=True):
            units[lower] = units[upper] = (no_unit, no_unit, bounded)
        # For each entry of the data, a column: the two units that multiply it and the one that divides it.
        self.of_entries: dict[str, Ints] = {
            name: np.array(np.broadcast_arrays(*triple)).reshape(3, -1) for name, triple in units.items()
        }

    def factors(self, name: str, log_units: Floats) -> Floats:
        """Return the factors that scale the entries of the data `name`, given each unit's logarithm."""
        first_multiplier, second_multiplier, divisor = log_units[self.of_entries[name]]
        return np.asarray(np.exp2(first_multiplier + second_multiplier - divisor))


def scale(model: TwoStageModel) -> ScaledTwoStageModel:
    """Return the model in units that bring its numbers near one.

    The units come from least squares on the logarithms of all the data (Curtis and Reid, 1972), made robust
    to outliers. Integer variables keep the unit one.
    """
    first, second = model.first, model.second
    A, Q = first.matrix.tocoo(), first.hessian.tocoo()
    indices = _UnitIndices(model, A, Q)
    log_units = _fitted_log_units(_typical_data(model, A, Q), indices)
    log_units[indices.x[first.integer]] = 0

    def factors(name: str) -> Floats:
        return indices.factors(name, log_units)

    scaled_first = Program(
        cost=first.cost * factors("c"),
        hessian=sparse.csc_array((Q.data * factors("Q"), (Q.row, Q.col)), shape=Q.shape),
        matrix=sparse.csc_array((A.data * factors("A"), (A.row, A.col)), shape=A.shape),
        row_lower=first.row_lower * factors("b_lower"),
        row_upper=first.row_upper * factors("b_upper"),
        lower=first.lower * factors("x_lower"),
        upper=first.upper * factors("x_upper"),
        integer=first.integer,
        constant=first.constant * float(factors("constant")[0]),
    )
    scaled_second = second.scaled(np.concatenate([factors(field) for field in FIELDS]))
    units = np.exp2(log_units)
    return ScaledTwoStageModel(
        model=TwoStageModel(scaled_first, scaled_second, model.scenarios),
        x_unit=units[indices.x],
        y_unit=units[indices.y],
        objective_unit=float(units[indices.objective]),
    )


def _typical_data(model: TwoStageModel, A: Sparse, Q: Sparse) -> dict[str, Floats]:
    """Return the numbers that the units are fitted to, with each random entry at its typical magnitude."""
    first, second = model.first, model.second
    typical = second.typical_magnitudes(model.scenarios)
    second_stage = {field: typical[second.spans[field]] for field in FIELDS if field != "constant"}
    first_stage = {
        "c": first.cost,
        "Q": Q.data,
        "A": A.data,
        "x_lower": first.lower,
        "x_upper": first.upper,
        "b_lower": first.row_lower,
        "b_upper": first.row_upper,
    }
    return second_stage | first_stage


def _fitted_log_units(data: dict[str, Floats], indices: _UnitIndices) -> Floats:
    """Return the binary logarithm of each unit, as a whole number."""
    log_units = fit_logarithms(
        numbers=np.concatenate(list(data.values())),
        index=np.concatenate([indices.of_entries[name] for name in data], axis=1),
        weights=np.concatenate([_fit_weights(name, values) for name, values in data.items()]),
        unknowns=indices.no_unit + 1,
    ).round()

    def orders_below_floor(group: tuple[str, ...]) -> float:
        values = np.concatenate([data[name] for name in group])
        factors = np.concatenate([indices.factors(name, log_units) for name in group])
        return _orders_below_floor(values, factors)

    # Small numbers vanish within the tolerances, while large ones only cost accuracy. So however many huge
    # bounds or penalties bias the fit, each group's small members are kept well above the tolerances.
    log_units[: indices.no_unit] -= max(orders_below_floor(group) for group in _BOUND_GROUPS)
    log_units[indices.objective] -= max(orders_below_floor(group) for group in _COST_GROUPS)
    return log_units


def _fit_weights(name: str, values: Floats) -> Floats:
    """Return the weight in the fit of each entry of the data `name`."""
    if name in _CONSTRAINT_MATRICES:
        return np.full(len(values), MATRIX_WEIGHT)
    return np.where(np.abs(values) < HUGE, VECTOR_WEIGHT, HUGE_WEIGHT)


def _orders_below_floor(values: Floats, factors: Floats) -> float:
    """Return by how many powers of two a group's small members, once scaled, lie below FLOOR, or zero."""
    magnitudes = np.where(np.isfinite(values), np.abs(values), 0)
    scaled = magnitudes * factors
    significant = (magnitudes > NOISE * min(1, magnitudes.max(initial=0))) & (scaled > NOISE)
    ascending = np.sort(scaled[significant])
    if len(ascending) == 0:
        return 0.0
    small_member = ascending[len(ascending) // EXEMPT_ONE_IN]
    return max(float(np.ceil(np.log2(FLOOR / small_member))), 0.0)
