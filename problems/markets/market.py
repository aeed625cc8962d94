"""The electricity market as users give it, from Python or a TOML file."""

import inspect
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scenarist.problems.core.arrays import Floats, as_floats
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_SAMPLES
from scenarist.problems.io import value_checks
from scenarist.problems.io.documents import read_toml
from scenarist.problems.markets.conditions import PRICINGS, SPLITS, equilibrium_conditions
from scenarist.problems.markets.data import MarketData

GAMES = ("simultaneous", "nash-stackelberg")

Name: TypeAlias = Any  # of a node or a firm; any key will do, such as a number, as it is turned into text
Description: TypeAlias = Mapping[str, object]  # the keys and values of one node, firm or line
Positions: TypeAlias = ArrayLike | Mapping[Name, float | Mapping[Name, float]]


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

    Any value but a reactance or a forward curve may be a distribution, or a list by scenario, weighted by
    `probabilities`.
    """

    def __init__(
        self,
        nodes: Mapping[Name, Description],
        firms: Mapping[Name, Description],
        lines: Sequence[Description] = (),
        *,
        network: str = "transport",
        split: str = "equal",
        samples: int | None = None,
        probabilities: ArrayLike | None = None,
        game: str = "simultaneous",
        pricing: str = "curve",
        start: Positions | None = None,
    ) -> None:
        self.split = value_checks.checked_choice("split", split, SPLITS, "a rule")
        if samples is not None:
            _check_samples(samples)
        self.default_samples = samples
        self.market_data = MarketData(nodes, firms, lines, network, probabilities)
        self.equilibrium_conditions = equilibrium_conditions(self.market_data, self.split)
        self.numerical_model = self.equilibrium_conditions.model
        self.x_names = tuple(f"forward[{pair}]" for pair in self.market_data.pair_names())
        self.z_names = self.equilibrium_conditions.z_names

        self.game = value_checks.checked_choice("game", game, GAMES, "a game")
        self.pricing = value_checks.checked_choice("pricing", pricing, PRICINGS, "a rule")
        if self.game == "simultaneous":
            if start is not None:
                raise InputError('start: needs game = "nash-stackelberg"')
            if self.pricing != "curve":
                raise InputError('pricing: needs game = "nash-stackelberg"')
        self.start_positions = None if start is None else _start_positions(self.market_data, start)
        if self.game == "nash-stackelberg" and self.pricing == "curve":
            _check_forward_slopes(self.market_data)

    def __repr__(self) -> str:
        data = self.market_data
        return f"<Market: {len(data.nodes)} nodes, {len(data.firms)} firms, {len(data.lines)} lines>"


def read_market(path: Path) -> Market:
    """Read a market from a TOML file, whose keys are the arguments of `Market`."""
    document = read_toml(path)
    parameters = inspect.signature(Market).parameters
    required = [name for name, parameter in parameters.items() if parameter.default is parameter.empty]
    optional = [name for name in parameters if name not in required]
    with errors_at(path):
        return Market(**value_checks.checked_table("", document, required, optional))


def _check_samples(samples: object) -> None:
    if isinstance(samples, bool) or not isinstance(samples, Integral) or not 1 <= int(samples) <= MAX_SAMPLES:
        raise InputError(f"samples: expected a whole number from 1 to {MAX_SAMPLES:,}, got {samples!r}")


def _start_positions(market: MarketData, start: Positions) -> Floats:
    """Return the argument `start` as a position for each pair of a firm and a node."""
    count = len(market.pair_firm)
    positions = np.zeros(count)
    if not isinstance(start, Mapping):
        values = as_floats("start", start)
        if values.shape not in ((), (count,)) or not np.isfinite(values).all():
            raise InputError(f"start: expected one finite number or {count}, or a table by firm")
        return positions + values
    for firm, given in value_checks.checked_table("start", start, (), market.firms).items():
        pairs = np.flatnonzero(market.pair_firm == market.firms.index(firm))
        nodes = [market.nodes[j] for j in market.pair_node[pairs]]
        by_node = given if isinstance(given, Mapping) else dict.fromkeys(nodes, given)
        for node, amount in value_checks.checked_table(f"start.{firm}", by_node, (), nodes).items():
            positions[pairs[nodes.index(node)]] = value_checks.checked_number(f"start.{firm}.{node}", amount)
    return positions


def _check_forward_slopes(market: MarketData) -> None:
    """Raise an error unless each forward curve is steep enough to leave a leading firm only one position.

    A position moves the spot price by at most half the slope, so a steeper curve meets that price once.
    """
    mean_slopes = market.means[market.slope]
    for node, forward_slope, mean_slope in zip(market.nodes, market.forward_slope, mean_slopes, strict=True):
        if forward_slope <= mean_slope / 2:
            raise InputError(
                f"nodes.{node}.forward_slope: if firms lead it must exceed half the mean slope, "
                f"{mean_slope / 2:g}, or a firm's position need not be unique"
            )
