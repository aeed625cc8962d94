"""A market's nodes, firms and lines, checked and turned into arrays.

A `place` is the path of a value in the user's description, such as "firms.coal.cost", for error messages.
"""

from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.limits import MAX_FIRMS, MAX_NODES, MAX_NUMBERS, MAX_POWER_LINES, check_size
from scenarist.problems.io import value_checks
from scenarist.problems.markets.network import NETWORKS, Line
from scenarist.problems.markets.quantities import Quantities, Sign

_Tables = dict[str, dict[str, Any]]  # the keys and values of each node, or of each firm, by its name


class MarketData:
    """The numbers of a market.

    Each quantity that may be random is a row of the matrix `loading`, which acts on (ξ, 1). The arrays
    `intercept`, `slope`, `cost`, `quadratic_cost`, `capacity`, `line_capacity` and `sales_limit` hold the
    numbers of such rows, or ABSENT for a limit that was not given. A pair is a firm and a node at which it
    can sell.
    """

    def __init__(self, nodes: Any, firms: Any, lines: Any, network: Any, probabilities: Any) -> None:
        nodes = _named_tables("nodes", nodes, ("intercept", "slope"), ("forward_intercept", "forward_slope"))
        firms = _named_tables(
            "firms", firms, ("node", "cost"), ("quadratic_cost", "capacity", "sales_limit", "sales_limits")
        )
        check_size("nodes", len(nodes), "entries", MAX_NODES)
        check_size("firms", len(firms), "entries", MAX_FIRMS)
        self.nodes, self.firms = list(nodes), list(firms)

        # The order in which quantities are added is that of ξ, and so decides the seeded samples.
        quantities = Quantities()
        self.intercept = _add_each(quantities, "nodes", nodes, "intercept", Sign.ANY)
        self.slope = _add_each(quantities, "nodes", nodes, "slope", Sign.POSITIVE)
        self.cost = _add_each(quantities, "firms", firms, "cost", Sign.ANY)
        self.quadratic_cost = _add_each(
            quantities, "firms", firms, "quadratic_cost", Sign.NONNEGATIVE, default=0
        )
        self.capacity = _add_each(quantities, "firms", firms, "capacity", Sign.NONNEGATIVE)
        plant_nodes = [self._node_number(f"firms.{name}.node", firm["node"]) for name, firm in firms.items()]

        network_name = value_checks.checked_choice("network", network, NETWORKS, "a kind of network")
        checked_lines, self.line_capacity = self._read_lines(lines, network_name, quantities)
        self.lines = [(self.nodes[line.start], self.nodes[line.end]) for line in checked_lines]
        grid = NETWORKS[network_name](len(nodes), checked_lines)

        # The pairs are ordered by node, which keeps the factors of a basis sparse.
        self.pair_node, self.pair_firm = np.nonzero(grid.reachable[plant_nodes].T)
        pairs = list(zip(self.pair_firm.tolist(), self.pair_node.tolist(), strict=True))
        most_rows = max(len(self.lines), len(nodes), len(firms))
        check_size("the network", len(pairs) * most_rows, "numbers in its matrices", MAX_NUMBERS)
        self.flows: Floats = np.array([grid.flows(plant_nodes[i], j) for i, j in pairs]).T  # lines × pairs
        limits = [self._read_sales_limits(name, firm, quantities) for name, firm in firms.items()]
        self.sales_limit = np.array([limits[i][j] for i, j in pairs])

        self.loading, self.scenarios = quantities.loading_and_scenarios(probabilities)
        self.means: Floats = self.loading @ np.append(self.scenarios.mean(), 1)  # of every quantity
        self.forward_intercept = _forward_curve(nodes, "forward_intercept", self.means[self.intercept])
        self.forward_slope = _forward_curve(nodes, "forward_slope", self.means[self.slope], positive=True)

    def node_incidence(self) -> Floats:
        """Return the matrix, nodes × pairs, that sums the pairs at each node."""
        return np.eye(len(self.nodes))[:, self.pair_node]

    def firm_incidence(self) -> Floats:
        """Return the matrix, firms × pairs, that sums the pairs of each firm."""
        return np.eye(len(self.firms))[:, self.pair_firm]

    def pair_names(self) -> list[str]:
        """Return "firm,node" for each pair."""
        return [
            f"{self.firms[i]},{self.nodes[j]}" for i, j in zip(self.pair_firm, self.pair_node, strict=True)
        ]

    def forward_prices(self, node_totals: Floats) -> Floats:
        """Return each node's price on its forward curve, when this much is sold forward there."""
        return self.forward_intercept - self.forward_slope * node_totals

    def _read_lines(self, lines: Any, network_name: str, quantities: Quantities) -> tuple[list[Line], Ints]:
        """Check the lines, and return them with the row numbers of their capacities."""
        if not isinstance(lines, list | tuple):
            raise InputError("lines: expected a list of tables, as [[lines]] makes in TOML")
        check_size("lines", len(lines), "entries", MAX_POWER_LINES)
        required = ("from", "to", "reactance") if network_name == "dc" else ("from", "to")
        checked, capacities = [], []
        for k, given in enumerate(lines):
            place = f"lines[{k}]"
            line = value_checks.checked_table(place, given, required, ("capacity", "reactance"))
            start = self._node_number(f"{place}.from", line["from"])
            end = self._node_number(f"{place}.to", line["to"])
            if start == end:
                raise InputError(f"{place}: joins {self.nodes[start]} to itself")
            reactance = value_checks.checked_number(
                f"{place}.reactance", line.get("reactance", 1), positive=True
            )
            checked.append(Line(start, end, reactance))
            capacities.append(quantities.add(f"{place}.capacity", line.get("capacity"), Sign.NONNEGATIVE))
        return checked, np.array(capacities, np.int64)

    def _read_sales_limits(self, name: str, firm: dict[str, Any], quantities: Quantities) -> list[int]:
        """Return the row number of a firm's sales limit at each node: that node's, or else the common one."""
        common = quantities.add(f"firms.{name}.sales_limit", firm.get("sales_limit"), Sign.NONNEGATIVE)
        rows = [common] * len(self.nodes)
        for node, limit in value_checks.checked_table(
            f"firms.{name}.sales_limits", firm.get("sales_limits", {})
        ).items():
            place = f"firms.{name}.sales_limits.{node}"
            row = quantities.add(place, limit, Sign.NONNEGATIVE)
            rows[self._node_number(place, node)] = row
        return rows

    def _node_number(self, place: str, name: object) -> int:
        """Return the number of the node with this name, or raise an error about `place`."""
        return self.nodes.index(value_checks.checked_choice(place, name, self.nodes, "a defined node"))


def _named_tables(
    section: str, given: object, required: tuple[str, ...], optional: tuple[str, ...]
) -> _Tables:
    """Check that the section "nodes" or "firms" holds at least one table, and that each has these keys."""
    tables = value_checks.checked_table(section, given)
    if not tables:
        raise InputError(f"{section}: expected at least one")
    return {
        name: value_checks.checked_table(f"{section}.{name}", table, required, optional)
        for name, table in tables.items()
    }


def _add_each(
    quantities: Quantities, section: str, tables: _Tables, key: str, sign: Sign, default: float | None = None
) -> Ints:
    """Add the quantity with this key in each node or firm, and return their row numbers."""
    return np.array(
        [
            quantities.add(f"{section}.{name}.{key}", table.get(key, default), sign)
            for name, table in tables.items()
        ]
    )


def _forward_curve(nodes: _Tables, key: str, defaults: Floats, positive: bool = False) -> Floats:
    """Return one coefficient of each node's forward curve, which must not be random."""
    return np.array(
        [
            value_checks.checked_number(f"nodes.{name}.{key}", node.get(key, default), positive)
            for (name, node), default in zip(nodes.items(), defaults, strict=True)
        ]
    )
