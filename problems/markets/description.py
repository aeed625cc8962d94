"""A market's description, checked and turned into arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_FIRMS, MAX_NODES, MAX_NUMBERS, MAX_POWER_LINES, check_size
from scenarist.problems.io import entries
from scenarist.problems.markets.network import NETWORKS, Line
from scenarist.problems.markets.quantities import quantity
from scenarist.problems.uncertainty.arguments import Argument, parse
from scenarist.problems.uncertainty.random_data import combine, least_values, loading_of

ABSENT = -1
LARGEST = 1e100  # products of larger numbers would overflow


class Description:
    """Quantities that may be random are rows of `loading`, which acts on (ξ, 1).

    The arrays named for them hold row numbers, or ABSENT for a limit that was not given. A pair is a firm and
    a node at which it can sell.
    """

    def __init__(self, nodes: Any, firms: Any, lines: Any, network: Any, probabilities: Any) -> None:
        self._arguments: dict[str, Argument] = {}
        self._least: list[float] = []
        forward_keys = ("forward_intercept", "forward_slope")
        nodes = _named("nodes", nodes, ("intercept", "slope"), forward_keys)
        firms = _named(
            "firms", firms, ("node", "cost"), ("quadratic_cost", "capacity", "sales_limit", "sales_limits")
        )
        check_size("nodes", len(nodes), "entries", MAX_NODES)
        check_size("firms", len(firms), "entries", MAX_FIRMS)
        self.nodes, self.firms = list(nodes), list(firms)
        self.intercept = self._rows("nodes", nodes, "intercept")
        self.slope = self._rows("nodes", nodes, "slope", least=np.finfo(float).tiny)
        self.cost = self._rows("firms", firms, "cost")
        self.quadratic_cost = self._rows(
            "firms", {name: {"quadratic_cost": 0} | own for name, own in firms.items()}, "quadratic_cost", 0
        )
        self.capacity = self._rows("firms", firms, "capacity", 0)
        self.homes = [self._node(f"firms.{name}.node", own["node"]) for name, own in firms.items()]

        grid = self._network(lines, entries.choice("network", network, NETWORKS, "a kind of network"))
        # Node by node, which keeps the factors of a basis sparse.
        self.pair_node, self.pair_firm = np.nonzero(grid.reachable[self.homes].T)
        pairs = list(zip(self.pair_firm.tolist(), self.pair_node.tolist(), strict=True))
        widest = max(len(self.lines), len(nodes), len(firms))
        check_size("the network", len(pairs) * widest, "numbers in its matrices", MAX_NUMBERS)
        self.flows: Floats = np.array([grid.flows(self.homes[i], j) for i, j in pairs]).T
        limits = [self._sales_limits(name, own) for name, own in firms.items()]
        self.sales_limit = np.array([limits[i][j] for i, j in pairs])

        terms, self.scenarios = combine(self._arguments, probabilities, {})
        width = self.scenarios.width
        self.loading = sparse.vstack([loading_of(own, 1, width) for own in terms.values()], format="csr")
        for place, size in zip(
            terms, abs(self.loading) @ np.abs(np.append(self.scenarios.mean(), 1)), strict=True
        ):
            if LARGEST < size < np.inf:
                raise InputError(f"{place}: {size:g} is too large; a limit that never binds can be left out")
        for place, lowest, attained, least in zip(
            terms, *least_values(self.loading, self.scenarios), self._least, strict=True
        ):
            if lowest < (least if attained else min(least, 0)):
                raise InputError(
                    f"{place}: must be {'positive' if least else 'at least zero'} in every scenario"
                )
        mean = self.loading @ np.append(self.scenarios.mean(), 1)
        self.forward_intercept, self.forward_slope = (
            np.array(
                [
                    entries.number(f"nodes.{name}.{key}", own.get(key, default), positive)
                    for (name, own), default in zip(nodes.items(), mean[rows], strict=True)
                ]
            )
            for key, rows, positive in zip(
                forward_keys, (self.intercept, self.slope), (False, True), strict=True
            )
        )

    def incidence(self) -> tuple[Floats, Floats]:
        """Nodes × pairs and firms × pairs, with ones where they belong together."""
        return np.eye(len(self.nodes))[:, self.pair_node], np.eye(len(self.firms))[:, self.pair_firm]

    def pair_names(self) -> list[str]:
        return [
            f"{self.firms[i]},{self.nodes[j]}" for i, j in zip(self.pair_firm, self.pair_node, strict=True)
        ]

    def _network(self, lines: Any, kind: str) -> Any:
        if not isinstance(lines, list | tuple):
            raise InputError("lines: expected a list of tables, as [[lines]] makes in TOML")
        check_size("lines", len(lines), "entries", MAX_POWER_LINES)
        checked, capacities = [], []
        self.lines: list[tuple[str, str]] = []
        for k, line in enumerate(lines):
            place = f"lines[{k}]"
            own = entries.table(
                place, line, ("from", "to", *["reactance"] * (kind == "dc")), ("capacity", "reactance")
            )
            start, end = (self._node(f"{place}.{key}", own[key]) for key in ("from", "to"))
            if start == end:
                raise InputError(f"{place}: joins {self.nodes[start]} to itself")
            checked.append(
                Line(start, end, entries.number(f"{place}.reactance", own.get("reactance", 1), positive=True))
            )
            capacities.append(self._row(f"{place}.capacity", own.get("capacity"), 0))
            self.lines.append((self.nodes[start], self.nodes[end]))
        self.line_capacity = np.array(capacities, np.int64)
        return NETWORKS[kind](len(self.nodes), checked)

    def _sales_limits(self, name: str, firm: dict[str, Any]) -> list[int]:
        rows = [self._row(f"firms.{name}.sales_limit", firm.get("sales_limit"), 0)] * len(self.nodes)
        for node, value in entries.table(f"firms.{name}.sales_limits", firm.get("sales_limits", {})).items():
            place = f"firms.{name}.sales_limits.{node}"
            rows[self._node(place, node)] = self._row(place, value, 0)
        return rows

    def _node(self, place: str, name: Any) -> int:
        return self.nodes.index(entries.choice(place, name, self.nodes, "a defined node"))

    def _rows(self, kind: str, tables: Mapping[str, Any], key: str, least: float = -np.inf) -> Ints:
        return np.array(
            [self._row(f"{kind}.{name}.{key}", own.get(key), least) for name, own in tables.items()]
        )

    def _row(self, place: str, value: Any, least: float) -> int:
        if value is None:
            return ABSENT
        self._arguments[place] = parse(place, quantity(place, value, censored=least == 0), ())
        self._least.append(least)
        return len(self._least) - 1


def _named(
    kind: str, tables: Any, required: tuple[str, ...], optional: tuple[str, ...]
) -> dict[str, dict[str, Any]]:
    if not (named := entries.table(kind, tables)):
        raise InputError(f"{kind}: expected at least one")
    return {name: entries.table(f"{kind}.{name}", own, required, optional) for name, own in named.items()}
