"""The electricity market as users give it, from Python or a TOML file."""

import inspect
import tomllib
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from scenarist.problems.errors import InputError
from scenarist.problems.markets import entries
from scenarist.problems.markets.conditions import SPLITS, conditions
from scenarist.problems.markets.description import Description
from scenarist.problems.text import read_lines


class Market:
    """Cournot firms on a network, which sell forward before demand and capacities are known.

    nodes: by name, each with `intercept` and `slope`, and optionally `forward_intercept` and `forward_slope`.
    firms: by name, each with `node` and `cost`, and optionally `quadratic_cost`, `capacity`, `sales_limit`
        and `sales_limits` by node.
    lines: each with `from` and `to`, optionally `capacity`, and for a "dc" network `reactance`.
    network: "transport" or "dc".
    split: how a node's forward total is shared: "equal" or "sales"; or "none" for no forward market.
    samples: how many scenarios to draw, unless `solve` is given its own number.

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
    ) -> None:
        self.split = entries.choice("split", split, SPLITS, "a rule")
        if samples is not None and (
            isinstance(samples, bool) or not isinstance(samples, Integral) or samples < 1
        ):
            raise InputError(f"samples: expected a whole number of at least 1, got {samples!r}")
        self._samples, self._description = samples, Description(nodes, firms, lines, network, probabilities)
        self._conditions = conditions(self._description, self.split)
        self._model, self.z_names = self._conditions.model, self._conditions.z_names
        self.x_names = tuple(f"forward[{pair}]" for pair in self._description.pair_names())

    def __repr__(self) -> str:
        own = self._description
        return f"<Market: {len(own.nodes)} nodes, {len(own.firms)} firms, {len(own.lines)} lines>"


def read_market(path: Path) -> Market:
    """The file's keys are the arguments of `Market`."""
    text = "\n".join(read_lines(path))
    try:
        keys = list(inspect.signature(Market).parameters)
        return Market(**entries.table("", tomllib.loads(text), keys[:2], keys[2:]))
    except (InputError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be a market") from None
