"""Combines a core file and a stoch file, so that each entry is an affine function of the random vector ξ.

The coordinates of ξ are the entries of the stoch file's groups, one group after another.
"""

import math
from dataclasses import dataclass

import numpy as np

from scenarist.problems.io.smps.core import Core, Entry
from scenarist.problems.io.smps.records import Record
from scenarist.problems.io.smps.stoch import RandomGroup
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor, UnivariateFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, scenarios_from_factors

_LARGEST_DRAW = 1e300  # a continuous distribution may be unbounded, but its draws are never infinite


@dataclass(frozen=True, slots=True)
class AffineValue:
    """The value constant + Σ weight × ξ[coordinate], with the least and the greatest that it can be."""

    constant: float
    minimum: float
    maximum: float
    weights: tuple[tuple[int, float], ...] = ()  # (coordinate, weight) pairs; none unless it is random
    record: Record | None = None  # the last line that changed it, at which errors are reported

    @classmethod
    def fixed(cls, value: float, record: Record | None = None) -> "AffineValue":
        """Return a value that is not random."""
        return cls(value, value, value, (), record)

    def __add__(self, other: "AffineValue") -> "AffineValue":
        constant = self.constant + other.constant
        return AffineValue(
            constant,
            minimum=self.minimum + other.minimum,
            maximum=self.maximum + other.maximum,
            weights=self.weights + other.weights if math.isfinite(constant) else (),
            record=other.record or self.record,
        )

    def __mul__(self, multiplier: float) -> "AffineValue":
        if multiplier == 0:
            return AffineValue.fixed(0.0, self.record)
        minimum, maximum = sorted((self.minimum * multiplier, self.maximum * multiplier))
        weights = tuple((coordinate, weight * multiplier) for coordinate, weight in self.weights)
        return AffineValue(self.constant * multiplier, minimum, maximum, weights, self.record)

    def __neg__(self) -> "AffineValue":
        return self * -1


def combine(core: Core, groups: list[RandomGroup]) -> tuple[dict[Entry, AffineValue], Scenarios]:
    """Return the value of each entry that either file gives, and the distribution of ξ."""
    values = {
        entry: AffineValue.fixed(value, core.records.get(entry)) for entry, value in core.values.items()
    }
    random_since: dict[Entry, Record] = {}  # the last line of the stoch file that changed each entry
    factors: list[Factor] = []
    offset = 0  # of the group's coordinates within ξ
    for group in groups:
        factor = group.to_factor(core)
        for coordinate, (group_entry, record) in enumerate(group.entries.items()):
            draw = _coordinate_value(factor, coordinate, offset, record)
            for entry in _entries_set_by(group_entry):
                if entry in random_since and group.mode != "ADD":
                    raise record.error(
                        f"{core.describe(entry)} is already random (line {random_since[entry].line}); "
                        "only ADD can change it again"
                    )
                random_since[entry] = record
                if group.mode == "REPLACE":
                    values[entry] = draw
                    continue
                current = values.get(entry) or AffineValue.fixed(core.value(entry))
                if group.mode == "ADD":
                    values[entry] = current + draw
                elif math.isinf(current.constant):
                    raise record.error(
                        f"{core.describe(entry)} is infinite in the core and cannot be multiplied"
                    )
                else:
                    values[entry] = draw * current.constant
        factors.append(factor)
        offset += factor.width
    scenario_names = tuple(groups[0].scenario_indices) if groups else ()
    return values, scenarios_from_factors(factors, scenario_names)


def _entries_set_by(entry: Entry) -> list[Entry]:
    """Return both bounds for an entry that fixes a column, and otherwise just the entry."""
    if entry.kind == "fixed":
        return [entry._replace(kind="lower"), entry._replace(kind="upper")]
    return [entry]


def _coordinate_value(
    factor: FiniteFactor | UnivariateFactor, coordinate: int, offset: int, record: Record
) -> AffineValue:
    """Return a factor's coordinate as the value ξ[offset + coordinate], or as a constant if it is one."""
    if isinstance(factor, FiniteFactor):
        possible = factor.outcomes[coordinate]
    else:
        possible = np.clip(factor.distribution.support(), -_LARGEST_DRAW, _LARGEST_DRAW)
    minimum, maximum = float(possible.min()), float(possible.max())
    if minimum == maximum:
        return AffineValue.fixed(minimum, record)
    return AffineValue(0.0, minimum, maximum, weights=((offset + coordinate, 1.0),), record=record)
