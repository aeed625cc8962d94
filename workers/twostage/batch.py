"""A run of scenarios in the form that kernels take. The scenario is always the last, contiguous axis."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.twostage.model import FIELDS, SecondStage
from scenarist.workers.core import tolerances

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)
Starts = NDArray[Any]  # one warm start per scenario along the first axis


class Layout(NamedTuple):
    """The second stage's flat vector. Each field's name gives its offset there."""

    base: Floats
    slots: Ints  # the row of a batch's values that holds an entry, or −1 if it is fixed
    positions: Ints
    rows: Ints  # of every entry
    columns: Ints
    n: int
    m: int
    d: int
    h_lower: int
    h_upper: int
    y_lower: int
    y_upper: int
    constant: int
    T: int
    W: int
    D: int
    end: int

    @classmethod
    def of(cls, stage: SecondStage) -> "Layout":
        slots = np.full(len(stage.base), -1)
        slots[stage.positions] = np.arange(len(stage.positions))
        rows = np.concatenate([stage.patterns[field].rows for field in FIELDS])
        columns = np.concatenate([stage.patterns[field].columns for field in FIELDS])
        offsets = {field: stage.spans[field].start for field in FIELDS}
        return cls(
            stage.base.copy(),
            slots,
            stage.positions.copy(),
            rows,
            columns,
            stage.n,
            stage.m,
            **offsets,
            end=len(slots),
        )


@dataclass(frozen=True)
class Batch:
    """Scenarios posed at one x: row_lower ≤ Wy ≤ row_upper."""

    values: Floats
    row_lower: Floats
    row_upper: Floats

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    def take(self, index: Ints) -> "Batch":
        return Batch(*(part.take(index, axis=1) for part in (self.values, self.row_lower, self.row_upper)))


@dataclass(frozen=True)
class Request:
    """How a batch is to be solved."""

    cold: bool = False  # the warm starts hold nothing yet, except perhaps the first
    epsilon: float = 0.0  # an interior-point method may stop at this gap
    slacks: Floats | None = None  # what a dual method may leave violated; see `allowed`
    retry: bool = False  # the first answers failed their check, so take no short cuts
    every_ray: bool = False  # settle every scenario, even once enough are known to be infeasible for cuts
    curvature_weights: Floats | None = None  # ask for this weighted sum of the Hessians in x

    def allowed(self, size: int) -> Floats:
        """Violations of lower bounds (first row) and upper bounds, for the rows and then the variables."""
        return (
            np.full((2, size), tolerances.SOLVER) if self.slacks is None else self.slacks + tolerances.SOLVER
        )


@dataclass
class Answers:
    """What a solver claims. z holds row multipliers, or a Farkas ray where the status is INFEASIBLE."""

    status: NDArray[np.int8]
    y: Floats
    z: Floats
    work: int = 0
    curvature: Floats | None = None

    @classmethod
    def blank(cls, n: int, m: int, size: int) -> "Answers":
        return cls(np.full(size, FAILED, np.int8), np.zeros((n, size)), np.zeros((m, size)))
