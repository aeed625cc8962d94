"""The optimality cuts, which form a piecewise-linear lower model of the expected recourse cost."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse
from scenarist.problems.twostage.separable import RecourseBlocks

# A cut's age is the number of iterations since it was last active in the master problem.
RECENT_AGE = 3  # up to which the dense master problem includes a cut
DELETION_AGE = 30  # from which a cut may be deleted
DELETION_SHARE = 0.25  # of all cuts; deletion waits until more than this many are old enough
ROUNDING = 1e-13  # a new cut that raises the model by less, relative to its value, adds nothing


class CutValues(NamedTuple):
    """The cutting-plane model at one point."""

    of_cuts: Floats
    of_groups: Floats  # the value of each group's highest cut, or −∞ if it has none


class Cuts(Checkpointable):
    """The cuts of the multi-cut model.

    Cut k says that group group_of[k] adds at least intercepts[k] + slopes[k]'x to the expected recourse. The
    model is the sum, over the groups of scenarios, of each group's highest cut.
    """

    STORED = {
        "groups": "groups",
        "edges": "_first_oracle_groups",
        "points": "_recent_points",
        "slopes": "slopes",
        "intercepts": "intercepts",
        "owners": "group_of",
        "idle": "_ages",
    }

    def __init__(
        self, n: int, groups: int, blocks: RecourseBlocks | None = None, is_sparse: bool = False
    ) -> None:
        """Start with no cuts, for n first-stage variables and this many groups of scenarios.

        With `blocks`, each block of each such group counts as a group here. Only then can slopes be sparse.
        """
        if blocks:
            groups *= blocks.count
        self.groups = groups
        self.is_sparse = is_sparse
        self._blocks = blocks
        self.slopes: Floats | Sparse = sparse.csr_array((0, n)) if is_sparse else np.empty((0, n))
        self.intercepts = np.empty(0)
        self.group_of = np.empty(0, np.int64)
        self._ages = np.empty(0, np.int64)
        # After merging, a group here is a run of the oracle's groups. This holds the first of each run.
        self._first_oracle_groups = np.arange(groups)
        self._recent_points: deque[Floats] = deque(maxlen=DELETION_AGE)

    def state(self) -> State:
        """Return the stored attributes, with sparse slopes as their three arrays."""
        if not self.is_sparse:
            return super().state()
        slopes: Sparse = self.slopes
        return super().state() | {"slopes": (slopes.data, slopes.indices, slopes.indptr)}

    def restore(self, state: State) -> None:
        """Set the stored attributes."""
        if self.is_sparse:
            shape = (len(state["intercepts"]), self.slopes.shape[1])
            state = state | {"slopes": sparse.csr_array(state["slopes"], shape=shape)}
        super().restore(state)

    def __len__(self) -> int:
        return len(self.group_of)

    @property
    def recent(self) -> Flags:
        """A new array that marks the cuts that were active lately."""
        return self._ages <= RECENT_AGE

    def values_at(self, x: Floats) -> CutValues:
        """Return each cut's value at x, and each group's highest."""
        of_cuts = self.intercepts + self.slopes @ x
        of_groups = np.full(self.groups, -np.inf)
        np.maximum.at(of_groups, self.group_of, of_cuts)
        return CutValues(of_cuts, of_groups)

    def model_value(self, x: Floats) -> float:
        """Return the model's lower bound on the expected recourse at x."""
        return float(self.values_at(x).of_groups.sum())

    def highest_at(self, x: Floats) -> tuple[Ints, Floats]:
        """Return each group's highest cut at x, and each cut's linearisation error.

        That error is the amount by which the cut lies below its group's highest. The newest cut wins a tie.
        """
        values = self.values_at(x)
        errors = values.of_groups[self.group_of] - values.of_cuts
        tight = np.flatnonzero(errors == 0)
        highest = np.zeros(self.groups, np.int64)
        np.maximum.at(highest, self.group_of[tight], tight)
        return highest, errors

    def violations(self, evaluation: OracleResult) -> Floats:
        """Return by how much each group's new cut lies above the model at its x, or zero if it does not."""
        values = np.add.reduceat(evaluation.lower.ravel(), self._first_oracle_groups)
        has_cut = np.isfinite(values)
        excess = np.where(has_cut, values, 0) - self.values_at(evaluation.x).of_groups
        significant = has_cut & (excess > ROUNDING * (np.abs(values) + 1 / self.groups))
        return np.where(significant, excess, 0.0)

    def add(self, evaluation: OracleResult) -> int:
        """Add those of an evaluation's cuts that raise the model, and return how many do."""
        groups = np.flatnonzero(self.violations(evaluation))
        values = np.add.reduceat(evaluation.lower.ravel(), self._first_oracle_groups)[groups]
        slopes = self._blocks.slope_rows(evaluation.slopes) if self._blocks else evaluation.slopes
        if self.is_sparse:  # then groups are never merged
            slopes = slopes[groups]
            self.slopes = sparse.vstack([self.slopes, slopes], format="csr")
        else:
            dense_slopes = slopes if isinstance(slopes, np.ndarray) else slopes.toarray()
            slopes = np.add.reduceat(dense_slopes, self._first_oracle_groups)[groups]
            self.slopes = np.vstack([self.slopes, slopes])
        self.intercepts = np.append(self.intercepts, values - slopes @ evaluation.x)
        self.group_of = np.append(self.group_of, groups)
        self._ages = np.append(self._ages + 1, np.zeros_like(groups))
        self._recent_points.append(evaluation.x)
        return len(groups)

    def merge_pairs(self, centre: Floats) -> None:
        """Halve the number of groups, keeping the model's value at the centre and at recent trial points.

        For each of those points, the highest cuts of two neighbouring groups are added up to one.
        """
        highest = np.array([self.highest_at(x)[0] for x in (centre, *self._recent_points)])
        pairs = np.unique(highest.reshape(-1, 2), axis=0)
        self.slopes = self.slopes[pairs].sum(axis=1)
        self.intercepts = self.intercepts[pairs].sum(axis=1)
        self.group_of = self.group_of[pairs[:, 0]] // 2
        self._ages = self._ages[pairs].max(axis=1)
        self.groups //= 2
        self._first_oracle_groups = self._first_oracle_groups[::2]

    def mark_active(self, cuts: Ints | Flags) -> None:
        """Note that these cuts have mattered in the master problem, so that they are kept."""
        self._ages[cuts] = 0

    def delete_old(self) -> Flags | None:
        """Delete the long-inactive cuts if they are many. Return which were kept, or None if all were."""
        kept = self._ages < DELETION_AGE
        if len(self) - kept.sum() <= DELETION_SHARE * len(self):
            return None
        self.slopes = self.slopes[kept]
        self.intercepts = self.intercepts[kept]
        self.group_of = self.group_of[kept]
        self._ages = self._ages[kept]
        return kept
