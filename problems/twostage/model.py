"""The numerical form of a two-stage problem: always a minimisation, with data affine in the scenario ξ."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.arrays import Floats, Ints, Sparse
from scenarist.problems.factors import Factor
from scenarist.problems.program import Program
from scenarist.problems.scenarios import Scenarios, Table
from scenarist.problems.twostage.risk import Risk

VECTORS = ("d", "h_lower", "h_upper", "y_lower", "y_upper", "constant")
MATRICES = ("T", "W", "D")
FIELDS = VECTORS + MATRICES


class Pattern(NamedTuple):
    """Where a field's entries lie, column by column. A vector is one full column."""

    rows: Ints
    columns: Ints
    shape: tuple[int, int]


@dataclass(frozen=True, eq=False)
class SecondStage:
    """min ½y'Dy + d'y + constant  subject to  h_lower ≤ Tx + Wy ≤ h_upper, y_lower ≤ y ≤ y_upper.

    All entries of all fields form one flat vector, in the order of FIELDS. In scenario ξ it equals
    `base`, with `loading @ ξ` added at `positions`.
    """

    patterns: dict[str, Pattern]
    base: Floats
    positions: Ints  # increasing
    loading: Sparse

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

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = np.cumsum([0] + [len(self.patterns[field].rows) for field in FIELDS]).tolist()
        return {field: slice(ends[i], ends[i + 1]) for i, field in enumerate(FIELDS)}

    @cached_property
    def random_spans(self) -> dict[str, slice]:
        """Each field's part of `positions`."""
        return {
            field: slice(*np.searchsorted(self.positions, [span.start, span.stop]).tolist())
            for field, span in self.spans.items()
        }

    def random_entries(self, field: str) -> Ints:
        """Which of the field's own entries vary."""
        return self.positions[self.random_spans[field]] - int(self.spans[field].start)

    def is_random(self, *fields: str) -> bool:
        return any(self.random_spans[field].stop > self.random_spans[field].start for field in fields)

    def realise(self, xi: Floats) -> Floats:
        """The entries at `positions`, one column per scenario."""
        values: Floats = self.loading @ xi
        values += self.base[self.positions, None]
        return values

    def field(self, field: str, values: Floats) -> Floats:
        """All of a field's entries (entries × scenarios), given what `realise` returned."""
        full = np.repeat(self.base[self.spans[field], None], values.shape[1], axis=1)
        full[self.random_entries(field)] = values[self.random_spans[field]]
        return full

    def data(self, values: Floats) -> Floats:
        """The flat vector of one scenario, given its column of `realise`."""
        data = self.base.copy()
        data[self.positions] = values
        return data

    def matrix(self, field: str, data: Floats) -> Sparse:
        rows, columns, shape = self.patterns[field]
        starts = np.searchsorted(columns, np.arange(shape[1] + 1))
        return sparse.csc_array((data[self.spans[field]].copy(), rows.copy(), starts), shape=shape)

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

    def scaled(self, factors: Floats) -> "SecondStage":
        """Every entry of the flat vector multiplied by its factor."""
        loading = self.loading.copy()
        loading.data *= np.repeat(factors[self.positions], np.diff(loading.indptr))
        return replace(self, base=self.base * factors, loading=loading)


class SecondStageBuilder:
    """Collects terms entry by entry; terms given for one entry add up."""

    def __init__(self, n_first: int, n: int, m: int) -> None:
        lengths = {"d": n, "h_lower": m, "h_upper": m, "y_lower": n, "y_upper": n, "constant": 1}
        self.shapes = {field: (length, 1) for field, length in lengths.items()}
        self.shapes |= {"T": (m, n_first), "W": (m, n), "D": (n, n)}
        self._terms: dict[str, list[Any]] = defaultdict(list)

    def add(self, field: str, rows: Any, columns: Any, weights: Any, coordinates: Any = -1) -> None:
        """Add weight × ξ[coordinate] to each entry, or the weight alone where the coordinate is −1."""
        keys = np.asarray(columns, np.int64) * self.shapes[field][0] + np.asarray(rows, np.int64)
        self._terms[field].append([part.ravel() for part in np.broadcast_arrays(keys, coordinates, weights)])

    def add_field(
        self, target: str, stage: SecondStage, field: str, down: int, right: int, shift: int = 0
    ) -> None:
        """Add another stage's field, moved by so many rows, columns and coordinates of ξ."""
        rows, columns = stage.patterns[field].rows + down, stage.patterns[field].columns + right
        loading = stage.loading[stage.random_spans[field]].tocoo()
        random = stage.random_entries(field)[loading.row]
        self.add(target, rows, columns, stage.base[stage.spans[field]])
        self.add(target, rows[random], columns[random], loading.data, loading.col + shift)

    def build(self, width: int) -> SecondStage:
        patterns, terms, size = {}, [], 0
        nothing = [np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)]
        for field in FIELDS:
            keys, coordinates, weights = map(np.concatenate, zip(nothing, *self._terms[field], strict=True))
            keys, coordinates, weights = (part[weights != 0] for part in (keys, coordinates, weights))
            height = self.shapes[field][0]
            present = np.unique(keys) if field in MATRICES else np.arange(height)
            columns, rows = np.divmod(present, max(height, 1))
            patterns[field] = Pattern(rows, columns, self.shapes[field])
            terms.append((size + np.searchsorted(present, keys), coordinates.astype(np.int64), weights))
            size += len(present)
        entries, coordinates, weights = map(np.concatenate, zip(*terms, strict=True))
        varies = coordinates >= 0
        base = np.bincount(entries[~varies], weights[~varies], minlength=size).astype(np.float64)
        positions, slots = np.unique(entries[varies], return_inverse=True)
        loading = sparse.csr_array((weights[varies], (slots, coordinates[varies])), (len(positions), width))
        return SecondStage(patterns, base, positions, loading)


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
    law: tuple[Factor, ...] = ()  # if given, x must be feasible in all its outcomes, not just the scenarios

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

    def at_mean(self) -> "Model":
        return replace(self, scenarios=Table(self.scenarios.mean()[:, None], np.ones(1)))

    def negated(self) -> "Model":
        """The same problem with the sign of its objective changed."""
        first, signs = self.first, np.ones(len(self.second.base))
        for field in ("d", "D", "constant"):
            signs[self.second.spans[field]] = -1
        first = replace(first, cost=-first.cost, hessian=-first.hessian, constant=-first.constant)
        return Model(first, self.second.scaled(signs), self.scenarios)


class Condensed(NamedTuple):
    """An equivalent model that is quicker to solve, with fewer auxiliary second-stage variables.

    Its ξ has further coordinates at the end, and its objective is a difference of terms this large.
    """

    model: Model
    cancelled: float
