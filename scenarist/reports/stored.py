"""Completes a result before it is stored, and reads one back from the JSON that `Result.to_dict` gives."""

import sys
from dataclasses import MISSING, replace
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.master.checkpoints.checkpointer import sigterm_interrupts
from scenarist.master.families import result_types
from scenarist.master.run.objective_distribution import ObjectiveDistribution
from scenarist.master.run.result import FORMAT, Result
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.io.documents import read_json
from scenarist.reports.decoding import decode

# Early files do not name their kind. It is that of the first of these keys that they have.
_KIND_OF_KEY = {
    "local_solutions": "bilevel",
    "multipliers": "nonlinear",
    "y": "leaders",
    "players": "game",
    "split": "market",
}


def add_distribution_unless_interrupted(result: Result) -> Result:
    """Return the result with the distribution of its objective, or without it after Ctrl-C or SIGTERM."""
    try:
        with sigterm_interrupts():
            return result.with_distribution()
    except KeyboardInterrupt:
        print("warning: interrupted, so the result has no distribution over the scenarios", file=sys.stderr)
        return replace(result, distribution_sought=True)


def read_result(path: Path) -> Result:
    """Return the result in a JSON file, or raise an error that names the file and what is wrong with it."""
    record = read_json(path)
    with errors_at(path):
        return result_from_dict(record)


def result_from_dict(record: Any) -> Result:
    """Return the result whose `to_dict` gave this record. It has no scenarios, and so no `recourse`."""
    if not isinstance(record, dict) or not {"format", "status"} <= record.keys():
        raise InputError("is not a result, such as `scenarist solve --output` writes")
    if decode(int, record["format"], "format") != FORMAT:
        raise InputError(f"the result has format {record['format']}, which needs a later Scenarist")
    stored_fields = record | {"objective_distribution": record.get("distribution"), "outcomes": None}
    result: Result = decode(_result_type(record), stored_fields, place="")
    if result.objective_distribution:
        _check_distribution(result.objective_distribution)
    if result.tables:
        _check_tables(result)
    return result


def _result_type(record: dict[str, Any]) -> type[Result]:
    """Return the class of a stored result."""
    guess = next((kind for key, kind in _KIND_OF_KEY.items() if key in record), Result.KIND)
    kind = decode(str, record.get("kind", guess), "kind")
    result_type = result_types().get(kind)
    if result_type is None:
        raise InputError(f"the result is of the kind {kind!r}, which needs a later Scenarist")
    return result_type


def _check_distribution(distribution: ObjectiveDistribution) -> None:
    """Raise an error if a distribution could not be plotted. Rounding may put a probability above 1."""
    if (
        len(distribution.values) != len(distribution.probabilities)
        or not all(0 < probability < 2 for probability in distribution.probabilities)
        or not np.isfinite(distribution.values).all()
    ):
        raise InputError("distribution: expected finite values, each with a probability")


def _check_tables(result: Result) -> None:
    """Raise an error if a table lacks a column that one of the result's charts reads, or has no rows."""
    for chart in result.presentation().charts.values():
        for table, column, column_type in chart.required_columns():
            place = f"tables.{table}.{column}"
            if not result.tables.get(table):
                raise InputError(f"{place}: is missing")
            for row in result.tables[table]:
                decode(column_type, row.get(column, MISSING), place)
