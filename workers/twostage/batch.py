"""The records that pass to and from the second-stage solvers, which take many scenarios at once.

In arrays of data and of solutions, the scenario is the last, contiguous axis.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.twostage.model import FIELDS, SecondStage
from scenarist.problems.twostage.separable import RecourseBlocks
from scenarist.workers.core import tolerances

OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED = range(4)  # the statuses of a scenario
Statuses = NDArray[np.int8]
WarmStarts = NDArray[Any]  # a basis, active set or iterate for each scenario, along the first axis


class StageLayout(NamedTuple):
    """The second stage in a form that compiled kernels can take.

    The entries of d, the bounds, the constant, T, W and D are held in one flat vector, in that order and
    each matrix column by column. A batch's `values` hold only the random entries, one to a row.
    """

    base: Floats  # the flat vector, apart from its random entries
    value_rows: Ints  # for each entry, its row in a batch's values, or −1 if it is not random
    positions: Ints  # for each row of a batch's values, its place in the flat vector
    rows: Ints  # for each entry, its row in its matrix or vector
    columns: Ints
    n: int  # the number of second-stage variables
    m: int  # the number of second-stage rows
    # The offset of each field in the flat vector.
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
    def of(cls, stage: SecondStage) -> "StageLayout":
        """Return the layout of a second stage."""
        spans = stage.spans
        return cls(
            base=stage.base.copy(),
            value_rows=stage.value_rows.copy(),
            positions=stage.positions.copy(),
            rows=np.concatenate([stage.patterns[field].rows for field in FIELDS]),
            columns=np.concatenate([stage.patterns[field].columns for field in FIELDS]),
            n=stage.n,
            m=stage.m,
            d=spans["d"].start,
            h_lower=spans["h_lower"].start,
            h_upper=spans["h_upper"].start,
            y_lower=spans["y_lower"].start,
            y_upper=spans["y_upper"].start,
            constant=spans["constant"].start,
            T=spans["T"].start,
            W=spans["W"].start,
            D=spans["D"].start,
            end=len(stage.base),
        )


@dataclass(frozen=True)
class Batch:
    """The second-stage problems of some scenarios at one x. Their rows read row_lower ≤ Wy ≤ row_upper."""

    x: Floats
    values: Floats  # the random entries of the data
    row_lower: Floats  # h_lower − Tx
    row_upper: Floats  # h_upper − Tx
    blocks: RecourseBlocks | None = None  # for each of which the check is to give a lower bound too

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return int(self.values.shape[1])

    def take(self, scenarios: Ints) -> "Batch":
        """Return a batch of some of the scenarios."""
        return Batch(
            x=self.x,
            values=self.values.take(scenarios, axis=1),
            row_lower=self.row_lower.take(scenarios, axis=1),
            row_upper=self.row_upper.take(scenarios, axis=1),
            blocks=self.blocks,
        )


@dataclass(frozen=True)
class BatchRequest:
    """How a batch is to be solved."""

    cold: bool = False  # whether the warm starts hold nothing yet, except perhaps the first scenario's
    epsilon: float = 0.0  # the duality gap at which an interior-point method may stop
    extra_violations: Floats | None = None  # at which a dual method may stop; see `allowed_violations`
    retry: bool = False  # whether earlier solutions failed their check, so that no short cut may be taken
    every_ray: bool = False  # whether to go on once enough scenarios are known to be infeasible for cuts
    hessian_weights: Floats | None = None  # asks for the sum of the Hessians in x, with these weights
    blocks: RecourseBlocks | None = None  # asks for each block's part of the lower bounds

    def allowed_violations(self, size: int) -> Floats:
        """Return by how much a solver may violate lower bounds (first row) and upper bounds (second row).

        The `size` columns are for the second stage's rows and then for its variables.
        """
        if self.extra_violations is None:
            return np.full((2, size), tolerances.SOLVER)
        return self.extra_violations + tolerances.SOLVER


@dataclass
class UncheckedSolutions:
    """What a solver reports for a batch, before it is checked against the data."""

    status: Statuses
    y: Floats
    z: Floats  # the row multipliers, or a Farkas ray where the status is INFEASIBLE
    work: int = 0  # pivots, changes of active set, or interior-point iterations
    hessian: Floats | None = None  # the weighted sum that the request asked for

    @classmethod
    def blank(cls, n: int, m: int, size: int) -> "UncheckedSolutions":
        """Return room for the solutions of `size` scenarios, each FAILED until it is filled in."""
        return cls(status=np.full(size, FAILED, np.int8), y=np.zeros((n, size)), z=np.zeros((m, size)))

    def put(self, scenarios: Ints, other: "UncheckedSolutions") -> None:
        """Fill in some scenarios with the solutions of another batch, and add its work."""
        self.status[scenarios] = other.status
        self.y[:, scenarios] = other.y
        self.z[:, scenarios] = other.z
        self.work += other.work


class Engine(Protocol):
    """A solver for batches of one second stage's problems."""

    compiled: bool  # whether it has kernels to compile
    pack_size: int  # the number of scenarios that it solves for the price of one
    starts_from_others: bool  # whether one scenario's solution is a good warm start for another
    longest_batch: int  # in scenarios; time limits and Ctrl-C are noticed only between batches

    def new_warm_starts(self, size: int) -> WarmStarts:
        """Return warm starts for this many scenarios, of which none has been solved."""

    def solve(self, batch: Batch, warm_starts: WarmStarts, request: BatchRequest) -> UncheckedSolutions:
        """Solve each scenario from its warm start, and update that in place."""
