"""A result made again from its JSON form."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from scenarist.master.bilevel.result import BilevelResult, LocalSolution
from scenarist.master.games.result import GameResult, Player
from scenarist.master.leaders.result import LeadersResult
from scenarist.master.markets.result import MarketResult
from scenarist.master.nonlinear.result import NonlinearResult
from scenarist.master.options import Options
from scenarist.master.result import FORMAT, Iteration, Result
from scenarist.problems.errors import InputError

# JSON has null for infinite numbers. Each becomes the value that claims least.
_INFINITE = {"lower_bound": -math.inf} | dict.fromkeys(
    ("upper_bound", "gap", "optimality_gap", "violation", "error"), math.inf
)


def result_from(record: dict[str, Any]) -> Result:
    if record["format"] != FORMAT:
        raise InputError(f"the result has format {record['format']}, which needs a later Scenarist")
    x, interval = record["x"], record["interval"]
    made = {
        "x": None if x is None else _values(x),
        "x_names": tuple(x or ()),
        "interval": interval and _ends(interval),
        "options": _built(Options, record["options"]),
        "history": [
            _built(Iteration, own | {"estimates": own["estimates"] and _ends(own["estimates"])})
            for own in record["history"]
        ],
        "_outcomes": None,
    }
    kind: Any = MarketResult if "split" in record else Result
    if "players" in record:
        players = (own | {"x": _values(own["x"]), "x_names": tuple(own["x"])} for own in record["players"])
        kind, made["players"] = GameResult, tuple(Player(**own) for own in players)
    if "y" in record:
        kind = LeadersResult
        made |= {"y": record["y"] and _values(record["y"]), "y_names": tuple(record["y"] or ())}
    if "cycle" in record:
        made["cycle"] = tuple(map(np.array, record["cycle"]))
    if "multipliers" in record:
        kind, named = NonlinearResult, record["multipliers"]
        made |= {"multipliers": _values(named), "constraint_names": tuple(named)}
        made["local_optima"] = tuple(map(tuple, record["local_optima"]))
    if "local_solutions" in record:
        kind = BilevelResult
        made["local_solutions"] = tuple(
            LocalSolution(**own | {"x": _values(own["x"]), "y": own["y"] and _values(own["y"])})
            for own in record["local_solutions"]
        )
    result: Result = _built(kind, record | made)
    return result


def _built(kind: Any, record: dict[str, Any]) -> Any:
    given = {field.name: record[field.name] for field in fields(kind) if field.name in record}
    return kind(**{name: _INFINITE.get(name) if value is None else value for name, value in given.items()})


def _values(named: dict[str, float | None]) -> Any:
    return np.array(list(named.values()), float)


def _ends(pair: list[float | None]) -> tuple[float, float]:
    return -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
