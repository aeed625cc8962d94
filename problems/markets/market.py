"""The electricity market as users give it, from Python or a TOML file."""

import inspect
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.problems.core.arrays import Floats, as_floats
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_SAMPLES
from scenarist.problems.io import entries
from scenarist.problems.io.documents import read_toml
from scenarist.problems.markets.conditions import PRICINGS, SPLITS, conditions
from scenarist.problems.markets.description import Description

GAMES = ("simultaneous", "nash-stackelberg")


class Market:
    """Cournot firms on a network, which sell forward before demand and capacities are known.

    nodes: by name, each with `intercept` and `slope`, and optionally `forward_intercept` and `forward_slope`.
    firms: by name, each with `node` and `cost`, and optionally `quadratic_cost`, `capacity`, `sales_limit`
        and `sales_limits` by node.
    lines: each with `from` and `to`, optionally `capacity`, and for a "dc" network `reactance`.
    network: "transport" or "dc".
    split: how a node's forward total is shared: "equal" or "sales"; or "none" for no forward market.
    samples: how many scenarios to draw, unless `solve` is given its own number.
    game: "simultaneous", or "nash-stackelberg" for firms that foresee what their positions do to sales.
    pricing: of forward sales by firms that lead: "curve" or "allaz-vila".
    start: their first positions: a number, a list in the order of `x_names`, or a table by firm of numbers
        or of tables by node. By default, the simultaneous equilibrium.

    Any value but a reactance or a forward curve may be a law, or a list by scenario, weighted by
    `probabilities`.
    """

    def __init__(
        self,
        nodes: Mapping[Any, Any],
        firms: Mapping[Any, Any],
        lines: Sequence[Any] = (),
        *,
        network: str = "transport",
        split: str = "equal",
        samples: int | None = None,
        probabilities: Any = None,
        game: str = "simultaneous",
        pricing: str = "curve",
        start: Any = None,
    ) -> None:
        self.split = entries.choice("split", split, SPLITS, "a rule")
        if samples is not None and (
            isinstance(samples, bool)
            or not isinstance(samples, Integral)
            or not 1 <= int(samples) <= MAX_SAMPLES
        ):
            raise InputError(f"samples: expected a whole number from 1 to {MAX_SAMPLES:,}, got {samples!r}")
        self.default_samples, self.market_description = (
            samples,
            Description(nodes, firms, lines, network, probabilities),
        )
        self.equilibrium_conditions = conditions(self.market_description, self.split)
        self.numerical_model, self.z_names = (
            self.equilibrium_conditions.model,
            self.equilibrium_conditions.z_names,
        )
        self.x_names = tuple(f"forward[{pair}]" for pair in self.market_description.pair_names())
        self.game = entries.choice("game", game, GAMES, "a game")
        self.pricing = entries.choice("pricing", pricing, PRICINGS, "a rule")
        if self.game == "simultaneous" and (start is not None or self.pricing != "curve"):
            raise InputError(f'{"pricing" if start is None else "start"}: needs game = "nash-stackelberg"')
        self.start_positions = None if start is None else self._positions(start)
        if self.game != "simultaneous" and self.pricing == "curve":
            self._require_steep_curves()

    def _positions(self, given: Any) -> Floats:
        own = self.market_description
        if not isinstance(given, Mapping):
            values = as_floats("start", given)
            if values.shape not in ((), (len(self.x_names),)) or not np.isfinite(values).all():
                raise InputError(
                    f"start: expected one finite number or {len(self.x_names)}, or a table by firm"
                )
            return values + np.zeros(len(self.x_names))
        positions = np.zeros(len(self.x_names))
        for firm, value in entries.table("start", given, (), own.firms).items():
            pairs = np.flatnonzero(own.pair_firm == own.firms.index(firm))
            nodes = [own.nodes[j] for j in own.pair_node[pairs]]
            by_node = value if isinstance(value, Mapping) else dict.fromkeys(nodes, value)
            for node, amount in entries.table(f"start.{firm}", by_node, (), nodes).items():
                positions[pairs[nodes.index(node)]] = entries.number(f"start.{firm}.{node}", amount)
        return positions

    def _require_steep_curves(self) -> None:
        """Positions move spot prices by at most half the slope, so a steeper curve meets them once."""
        own = self.market_description
        slopes = own.loading[own.slope] @ np.append(own.scenarios.mean(), 1)
        for j in np.flatnonzero(own.forward_slope <= slopes / 2):
            raise InputError(
                f"nodes.{own.nodes[j]}.forward_slope: if firms lead it must exceed half the mean slope, "
                f"{slopes[j] / 2:g}, or a firm's position need not be unique"
            )

    def __repr__(self) -> str:
        own = self.market_description
        return f"<Market: {len(own.nodes)} nodes, {len(own.firms)} firms, {len(own.lines)} lines>"


def read_market(path: Path) -> Market:
    """The file's keys are the arguments of `Market`."""
    given, keys = read_toml(path), list(inspect.signature(Market).parameters)
    with errors_at(path):
        return Market(**entries.table("", given, keys[:2], keys[2:]))
