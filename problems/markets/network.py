"""How a sale from one node to another loads the lines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import InputError


class Line(NamedTuple):
    start: int
    end: int
    reactance: float


class Transport:
    """The thesis's model: a sale takes the one line between its two nodes, and opposite sales cancel."""

    def __init__(self, count: int, lines: Sequence[Line]) -> None:
        self._lines, self.reachable = lines, np.eye(count, dtype=bool)
        for number, (start, end, _) in enumerate(lines):
            if self.reachable[start, end]:
                raise InputError(f"lines[{number}]: a transport network has one line per pair of nodes")
            self.reachable[start, end] = self.reachable[end, start] = True

    def flows(self, source: int, sink: int) -> Floats:
        return np.array(
            [float(own[:2] == (source, sink)) - (own[:2] == (sink, source)) for own in self._lines]
        )


class LoadFlow:
    """Lossless DC load flow: a sale spreads over all paths, and reactance × flow sums to zero on a loop."""

    def __init__(self, count: int, lines: Sequence[Line]) -> None:
        incidence = np.zeros((len(lines), count))
        for number, line in enumerate(lines):
            incidence[number, [line.start, line.end]] = 1, -1
        weighted = incidence / np.reshape([line.reactance for line in lines], (-1, 1))
        laplacian = incidence.T @ weighted
        _, island = connected_components(sparse.csr_array(laplacian), directed=False)
        self.reachable: Flags = island[:, None] == island
        grounded = np.unique(island, return_index=True)[1]  # one angle per island is 0
        rest = np.setdiff1d(np.arange(count), grounded)
        self._factors = np.zeros((len(lines), count))
        self._factors[:, rest] = np.linalg.solve(laplacian[np.ix_(rest, rest)], weighted[:, rest].T).T

    def flows(self, source: int, sink: int) -> Floats:
        flows = self._factors[:, source] - self._factors[:, sink]
        return np.where(np.abs(flows) > 1e-13, flows, 0.0)


NETWORKS: dict[str, type[Transport | LoadFlow]] = {"transport": Transport, "dc": LoadFlow}
