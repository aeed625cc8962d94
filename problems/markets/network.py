"""Models of the transmission network, which say how a sale from one node to another loads the lines.

Each has `reachable`, a matrix that says between which nodes a sale is possible, and a method `flows`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import InputError

NEGLIGIBLE_FLOW = 1e-13  # for a unit of sales; a smaller one is rounding error


class Line(NamedTuple):
    """A line between two nodes, given by their numbers. A flow from `start` to `end` is positive."""

    start: int
    end: int
    reactance: float


class TransportNetwork:
    """A sale takes the one line between its two nodes, and opposite sales cancel (Shanbhag, 2005)."""

    def __init__(self, node_count: int, lines: Sequence[Line]) -> None:
        self._lines = lines
        self.reachable: Flags = np.eye(node_count, dtype=bool)
        for number, line in enumerate(lines):
            if self.reachable[line.start, line.end]:
                raise InputError(f"lines[{number}]: a transport network has one line per pair of nodes")
            self.reachable[line.start, line.end] = self.reachable[line.end, line.start] = True

    def flows(self, source: int, sink: int) -> Floats:
        """Return the flow on each line when one unit is sold from the source to the sink."""
        direction = {(source, sink): 1.0, (sink, source): -1.0}
        return np.array([direction.get((line.start, line.end), 0.0) for line in self._lines])


class DcNetwork:
    """Lossless DC load flow: a sale spreads over all paths, and reactance × flow sums to zero on a loop."""

    def __init__(self, node_count: int, lines: Sequence[Line]) -> None:
        incidence = np.zeros((len(lines), node_count))
        for number, line in enumerate(lines):
            incidence[number, [line.start, line.end]] = 1, -1
        angles_to_flows = incidence / np.reshape([line.reactance for line in lines], (-1, 1))
        laplacian = incidence.T @ angles_to_flows
        _, island = connected_components(sparse.csr_array(laplacian), directed=False)
        self.reachable: Flags = island[:, None] == island

        # The power transfer distribution factors are the flows when a node sends one unit to the reference
        # node of its island, whose voltage angle is zero.
        references = np.unique(island, return_index=True)[1]
        others = np.setdiff1d(np.arange(node_count), references)
        reduced_laplacian = laplacian[np.ix_(others, others)]
        self._transfer_factors = np.zeros((len(lines), node_count))
        self._transfer_factors[:, others] = np.linalg.solve(reduced_laplacian, angles_to_flows[:, others].T).T

    def flows(self, source: int, sink: int) -> Floats:
        """Return the flow on each line when one unit is sold from the source to the sink."""
        flows = self._transfer_factors[:, source] - self._transfer_factors[:, sink]
        return np.where(np.abs(flows) > NEGLIGIBLE_FLOW, flows, 0.0)


NETWORKS: dict[str, type[TransportNetwork | DcNetwork]] = {"transport": TransportNetwork, "dc": DcNetwork}
