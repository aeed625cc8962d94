"""Joins core and stoch values into one affine function of the scenario ξ per entry."""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.smps.core import Core, Entry
from scenarist.problems.io.smps.records import Record
from scenarist.problems.io.smps.stoch import Group
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor, UnivariateFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, from_factors


@dataclass(frozen=True, slots=True)
class Term:
    """constant + Σ weight × ξ[coordinate], with the least and greatest values it can take."""

    constant: float
    low: float
    high: float
    weights: tuple[tuple[int, float], ...] = ()
    record: Record | None = None

    @classmethod
    def fixed(cls, value: float, record: Record | None = None) -> "Term":
        return cls(value, value, value, (), record)

    def __add__(self, other: "Term") -> "Term":
        sums = self.constant + other.constant, self.low + other.low, self.high + other.high
        weights = self.weights + other.weights if math.isfinite(sums[0]) else ()
        return Term(*sums, weights, other.record or self.record)

    def __mul__(self, factor: float) -> "Term":
        if factor == 0:
            return Term.fixed(0.0, self.record)
        low, high = sorted((self.low * factor, self.high * factor))
        weights = tuple((coordinate, weight * factor) for coordinate, weight in self.weights)
        return Term(self.constant * factor, low, high, weights, self.record)


def join(core: Core, groups: list[Group]) -> tuple[dict[Entry, Term], Scenarios]:
    terms = {entry: Term.fixed(value, core.records.get(entry)) for entry, value in core.values.items()}
    changed: dict[Entry, Record] = {}
    factors: list[Factor] = []
    width = 0
    for group in groups:
        factor = group.factor(core)
        for coordinate, (listed, record) in enumerate(group.entries.items()):
            low, high = _extremes(factor, coordinate)
            drawn = Term(0.0, low, high, ((width + coordinate, 1.0),), record)
            drawn = Term.fixed(low, record) if low == high else drawn
            sides = [listed._replace(kind="lower"), listed._replace(kind="upper")]
            for entry in sides if listed.kind == "fixed" else [listed]:
                if entry in changed and group.mode != "ADD":
                    raise record.error(
                        f"{core.describe(entry)} is already random (line {changed[entry].line}); "
                        "only ADD can change it again"
                    )
                changed[entry] = record
                current = terms.get(entry) or Term.fixed(core.value(entry))
                if group.mode == "MULTIPLY" and math.isinf(current.constant):
                    raise record.error(
                        f"{core.describe(entry)} is infinite in the core and cannot be multiplied"
                    )
                if group.mode == "REPLACE":
                    terms[entry] = drawn
                else:
                    terms[entry] = current + drawn if group.mode == "ADD" else drawn * current.constant
        factors.append(factor)
        width += factor.width
    return terms, from_factors(factors, tuple(groups[0].names) if groups else ())


def _extremes(factor: FiniteFactor | UnivariateFactor, coordinate: int) -> tuple[float, float]:
    if isinstance(factor, FiniteFactor):
        values: Floats = factor.outcomes[coordinate]
    else:
        values = np.clip(factor.distribution.support(), -1e300, 1e300)  # unbounded, but never infinite
    return float(values.min()), float(values.max())
