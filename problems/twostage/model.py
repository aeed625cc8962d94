"""The numerical form of a two-stage problem: always a minimisation, with data affine in the scenario ξ."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, uncrossed
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.risk import Risk
from scenarist.problems.uncertainty.affine import AffineBuilder, AffineData
from scenarist.problems.uncertainty.factors import Factor
from scenarist.problems.uncertainty.scenarios import Scenarios, Table

VECTORS = ("d", "h_lower", "h_upper", "y_lower", "y_upper", "constant")
MATRICES = ("T", "W", "D")
FIELDS = VECTORS + MATRICES


@dataclass(frozen=True, eq=False)
class SecondStage(AffineData):
    """min ½y'Dy + d'y + constant  subject to  h_lower ≤ Tx + Wy ≤ h_upper, y_lower ≤ y ≤ y_upper."""

    @property
    def n(self) -> int:
        return self.patterns["W"].shape[1]

    @property
    def n_first(self) -> int:
        return self.patterns["T"].shape[1]

    @property
    def m(self) -> int:
        return self.patterns["W"].shape[0]

    @property
    def quadratic(self) -> bool:
        return len(self.patterns["D"].rows) > 0

    def program(self, values: Floats, x: Floats) -> Program:
        """The problem that one scenario poses at x."""
        data = self.data(values)
        d, h_lower, h_upper, lower, upper, constant = (data[self.spans[field]] for field in VECTORS)
        T, W, D = (self.matrix(field, data) for field in MATRICES)
        shift = T @ x
        continuous = np.zeros(self.n, bool)
        return Program(
            d, D, W, h_lower - shift, h_upper - shift, lower, upper, continuous, float(constant[0])
        )

    def symmetrised(self) -> "SecondStage":
        """Return the same stage with (D + D')/2 in place of D."""
        builder = SecondStageBuilder(self.n_first, self.n, self.m)
        for field in FIELDS:
            rows, columns, weights, coordinates = self.terms(field)
            if field == "D":
                weights = weights / 2
                builder.add(field, columns, rows, weights, coordinates)
            builder.add(field, rows, columns, weights, coordinates)
        return builder.build(self.loading.shape[1])

    def dual_rates(self, x: Floats, z: Floats, r: Floats, priced: bool) -> Floats:
        """The slopes of Σ zᵢ (hᵢ − (Tx)ᵢ) + Σ rⱼ bⱼ (+ constant, if `priced`) in the entries at `positions`.

        z and r have a column per scenario; their signs pick the side of each bound.
        """
        T, own = self.patterns["T"], self.random_entries
        rates = np.zeros((len(self.positions), z.shape[1]))
        for letter, multipliers in (("h", z), ("y", r)):
            rates[self.random_spans[f"{letter}_lower"]] = multipliers[own(f"{letter}_lower")].clip(0)
            rates[self.random_spans[f"{letter}_upper"]] = multipliers[own(f"{letter}_upper")].clip(max=0)
        rates[self.random_spans["T"]] = -z[T.rows[own("T")]] * x[T.columns[own("T")], None]
        rates[self.random_spans["constant"]] = priced
        return rates


class SecondStageBuilder(AffineBuilder):
    def __init__(self, n_first: int, n: int, m: int) -> None:
        lengths = {"d": n, "h_lower": m, "h_upper": m, "y_lower": n, "y_upper": n, "constant": 1}
        shapes = {field: (length, 1) for field, length in lengths.items()}
        super().__init__(shapes | {"T": (m, n_first), "W": (m, n), "D": (n, n)}, MATRICES)

    def add_field(
        self, target: str, stage: SecondStage, field: str, down: int, right: int, shift: int = 0
    ) -> None:
        """Add another stage's field, moved by so many rows, columns and coordinates of ξ."""
        rows, columns, weights, coordinates = stage.terms(field)
        self.add(target, rows + down, columns + right, weights, coordinates + shift * (coordinates >= 0))

    def build(self, width: int) -> SecondStage:
        return SecondStage(**vars(self.data(width)))


@dataclass(frozen=True)
class Model:
    first: Program
    second: SecondStage
    scenarios: Scenarios
    risk: Risk | None = None  # if given, the last first-stage variable is its threshold η ...
    threshold_unit: float = 1.0  # ... in this unit
    # Taken off every scenario's cost, and so held in `first.constant`. Without it, weights that do not
    # sum to one would turn the level of the costs into noise.
    offset: float = 0.0
    population: tuple[
        Factor, ...
    ] = ()  # if given, x must be feasible in all its outcomes, not just the scenarios

    def sampled(self, size: int, seed: int, scheme: str | None = None) -> "Model":
        return replace(self, scenarios=self.scenarios.drawn(size, seed, scheme))

    def averse(self, risk: Risk) -> "Model":
        # A step in x moves the recourse by about as much as the first-stage cost, and η must keep up.
        unit = 2.0 ** round(math.log2(max(float(np.abs(self.first.cost).sum()), 1.0)))
        T = self.second.patterns["T"]
        patterns = self.second.patterns | {"T": T._replace(shape=(T.shape[0], T.shape[1] + 1))}
        first, second = self.first.extended(np.zeros(1), -np.inf), replace(self.second, patterns=patterns)
        return replace(self, first=first, second=second, risk=risk, threshold_unit=unit)

    @property
    def smooth(self) -> bool:
        """Whether the workers can estimate the curvature of the objective."""
        return self.second.quadratic and self.risk is None

    def threshold(self, x: Floats) -> float:
        return float(x[-1]) * self.threshold_unit

    def counted(self, costs: Floats, x: Floats) -> Floats:
        """What scenarios with these recourse costs add to the objective, per unit of weight."""
        costs = self.risk.value(costs, self.threshold(x)) if self.risk else costs
        return costs - self.offset if self.offset else costs

    def with_bounds_uncrossed(self) -> "Model":
        """Return the model with fixed bounds that cross only by rounding made equal."""
        first, second, base = self.first, self.second, self.second.base.copy()
        for lower, upper in (("h_lower", "h_upper"), ("y_lower", "y_upper")):
            given = second.base[second.spans[lower]]
            mended = uncrossed(given, second.base[second.spans[upper]])
            random = np.concatenate([second.random_entries(lower), second.random_entries(upper)])
            mended[random] = given[random]
            base[second.spans[lower]] = mended
        first = replace(
            first,
            lower=uncrossed(first.lower, first.upper),
            row_lower=uncrossed(first.row_lower, first.row_upper),
        )
        return replace(self, first=first, second=replace(second, base=base))

    def at_mean(self) -> "Model":
        return replace(self, scenarios=Table(self.scenarios.mean()[:, None], np.ones(1)))

    def negated(self) -> "Model":
        """The same problem with the sign of its objective changed."""
        first, signs = self.first, np.ones(len(self.second.base))
        for field in ("d", "D", "constant"):
            signs[self.second.spans[field]] = -1
        first = replace(first, cost=-first.cost, hessian=-first.hessian, constant=-first.constant)
        return Model(first, self.second.scaled(signs), self.scenarios)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (
            self.first,
            self.second,
            self.scenarios,
            self.risk,
            self.threshold_unit,
            self.offset,
            self.population,
        )


class PresolvedModel(NamedTuple):
    """An equivalent model that is quicker to solve, with fewer auxiliary second-stage variables.

    Its ξ has further coordinates at the end, and its objective is a difference of terms this large.
    """

    model: Model
    cancelled: float
