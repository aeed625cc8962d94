"""A first-stage decision as users give it: values in order or by name, or a file of them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.problems.arrays import Floats, as_floats, refuse_where
from scenarist.problems.documents import read_json, unique
from scenarist.problems.errors import InputError, errors_at
from scenarist.problems.formats import suffix_of
from scenarist.problems.tables.cells import Notation
from scenarist.problems.tables.csv_file import read_sheet


def decision_values(names: tuple[str, ...], given: Any, place: str = "x") -> Floats:
    if isinstance(given, Mapping):
        for name in sorted(map(str, set(given) - set(names)))[:1]:
            raise InputError(f"{place}: the problem has no first-stage variable {name!r}")
        for name in names:
            if given.get(name) is None:
                raise InputError(f"{place}: there is no value for {name!r}")
        given = [given[name] for name in names]
    x = np.atleast_1d(as_floats(place, given))
    if x.shape != (len(names),):
        raise InputError(
            f"{place}: expected {len(names)} values, one per first-stage variable, got shape {x.shape}"
        )
    refuse_where(place, np.isinf(x), "is infinite")
    return x


def read_decision(path: Path) -> Any:
    """The `x` of a saved result, a JSON object or list, or a CSV file of names and values."""
    if suffix_of(path) == ".csv":
        return _read_csv(path)
    content = read_json(path)
    if isinstance(content, dict) and "format" in content and isinstance(content.get("x", 0), dict | None):
        content = content["x"]
    if content is None:
        raise InputError(f"{path}: holds no decision")
    return content


def _read_csv(path: Path) -> dict[str, float]:
    sheet = read_sheet(path, lambda header: header.casefold() in ("variable", "value"))
    if len(sheet.headers) != 2:
        raise InputError(f"{path}: expected two columns, the variables' names and their values")
    notation = Notation.of(sheet.columns[1:], sheet.usual_mark)
    values = notation.numbers(
        sheet.columns[1], lambda i: f"{path}: row {sheet.lines[i]}, column {sheet.headers[1]!r}"
    )
    with errors_at(path):
        return unique(
            zip((name.removeprefix("'") for name in sheet.columns[0]), values.tolist(), strict=True)
        )
