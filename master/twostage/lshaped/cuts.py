"""The optimality cuts: a piecewise-linear lower model of each group's share of the expected recourse."""

from collections import deque

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.twostage.lshaped.oracle import OracleResult
from scenarist.problems.core.arrays import Flags, Floats, Ints

RECENT = 3  # rounds for which a cut is offered to the master after it last mattered
FORGOTTEN = 30  # rounds after which a slack cut is deleted


class Cuts(Checkpointable):
    STORED = {
        "groups": "groups",
        "edges": "_edges",
        "points": "_points",
        "slopes": "slopes",
        "intercepts": "intercepts",
        "owners": "owners",
        "idle": "_idle",
    }

    def __init__(self, n: int, groups: int) -> None:
        self.groups = groups
        self._edges = np.arange(groups)  # the first of the workers' groups in each of ours
        self._points: deque[Floats] = deque(maxlen=FORGOTTEN)
        self.slopes, self.intercepts = np.empty((0, n)), np.empty(0)
        self.owners, self._idle = np.empty((2, 0), np.int64)

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def recent(self) -> Flags:
        return self._idle <= RECENT

    def values_at(self, x: Floats) -> tuple[Floats, Floats]:
        """Each cut's value at x, and each group's highest."""
        levels, shares = self.intercepts + self.slopes @ x, np.full(self.groups, -np.inf)
        np.maximum.at(shares, self.owners, levels)
        return levels, shares

    def highest(self, x: Floats) -> tuple[Ints, Floats]:
        """Each group's highest cut at x, and every cut's shortfall from its group's highest."""
        levels, shares = self.values_at(x)
        shortfalls, best = shares[self.owners] - levels, np.zeros(self.groups, np.int64)
        tight = np.flatnonzero(shortfalls == 0)
        np.maximum.at(best, self.owners[tight], tight)
        return best, shortfalls

    def violations(self, round: OracleResult) -> Floats:
        """By how much each group's new cut lies above the model at the round's x."""
        lower = np.add.reduceat(round.lower, self._edges)
        known = np.isfinite(lower)
        rise = np.where(known, lower, 0) - self.values_at(round.x)[1]
        return np.where(known & (rise > 1e-13 * (np.abs(lower) + 1 / self.groups)), rise, 0.0)

    def add(self, round: OracleResult) -> int:
        """Add the round's cuts that raise the model. Returns how many do."""
        owners = np.flatnonzero(self.violations(round))
        lower, slopes = (np.add.reduceat(part, self._edges)[owners] for part in (round.lower, round.slopes))
        self.slopes, self.owners = np.vstack([self.slopes, slopes]), np.append(self.owners, owners)
        self.intercepts = np.append(self.intercepts, lower - slopes @ round.x)
        self._idle = np.append(self._idle + 1, 0 * owners)
        self._points.append(round.x)
        return len(owners)

    def merge_pairs(self, centre: Floats) -> None:
        """Halve the number of groups, keeping the model's value at the centre and at recent trial points."""
        chosen = np.array([self.highest(x)[0] for x in (centre, *self._points)])
        pairs = np.unique(chosen.reshape(-1, 2), axis=0)
        self.slopes, self.intercepts = self.slopes[pairs].sum(axis=1), self.intercepts[pairs].sum(axis=1)
        self.owners, self._idle = self.owners[pairs[:, 0]] // 2, self._idle[pairs].max(axis=1)
        self.groups, self._edges = self.groups // 2, self._edges[::2]

    def mark_useful(self, index: Ints | Flags) -> None:
        self._idle[index] = 0

    def forget_slack(self) -> Flags | None:
        """Delete long-idle cuts once they are a good part of all. Returns which were kept, if any went."""
        kept = self._idle < FORGOTTEN
        if 4 * kept.sum() >= 3 * len(self):
            return None
        self.slopes, self.intercepts = self.slopes[kept], self.intercepts[kept]
        self.owners, self._idle = self.owners[kept], self._idle[kept]
        return kept
