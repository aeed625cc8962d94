"""Restates a two-stage model in the terms that SMPS has, so that its three files can be written.

The second stage's data are one flat vector, which in scenario ξ is `base` with `loading @ ξ` added at
`positions`. A *random entry* is one of those positions, and is numbered by its row of `loading`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.io.smps.mps_writer import BOUND_SET, OBJECTIVE_ROW, RHS_SET, safe_names
from scenarist.problems.twostage.model import SecondStage, TwoStageModel
from scenarist.problems.twostage.problem import TwoStageNames
from scenarist.problems.uncertainty.factors import FiniteFactor, UnivariateFactor

PERIOD_NAMES = ("STAGE1", "STAGE2")


class WrittenRow(NamedTuple):
    """A second-stage row of the core file."""

    model_row: int
    row_type: str | None  # E, G or L; None if the row's bounds are fixed, so that they decide its type


class Address(NamedTuple):
    """The start of a stoch file's line, which says what the line sets."""

    code: str  # UP or LO for a bound, and otherwise blank
    first_name: str
    second_name: str


class _AffineBound(NamedTuple):
    """A bound of a row, as constant + Σ weight × ξ[coordinate]."""

    constant: float
    weights: list[tuple[int, float]]  # (coordinate, weight), in order


class WrittenForm:
    """A model with the names and rows that its files will have, and the way to write each random entry.

    For each random entry, `addresses` lists what it sets in the files, `core_values` has its value in the
    core file, and `modes` says whether the stoch file replaces, adds to or multiplies that value.
    """

    def __init__(self, model: TwoStageModel, names: TwoStageNames) -> None:
        self.model = _with_constant_in_second_stage(model)
        # Factor k of the distribution supplies the coordinates of ξ from factor_starts[k] onwards.
        self.factor_starts = np.cumsum([0] + [factor.width for factor in model.scenarios.factors])
        self.second_rows = _written_rows(self.model.second)

        # Rows and columns get distinct names, since a random Hessian entry names a column where a row goes.
        second_row_names = [names.second_rows[row.model_row] for row in self.second_rows]
        all_names = safe_names([*names.x, *names.y, *names.first_rows, *second_row_names])
        column_count = len(names.x) + len(names.y)
        self.column_names = all_names[:column_count]
        self.row_names = all_names[column_count:]

        self.addresses = self._addresses()
        self.modes, self.core_values = self._modes_and_core_values()

    def sign(self, entry: int) -> float:
        """Return −1 for the random entry that is the objective's constant, which MPS negates, and else 1."""
        stage = self.model.second
        return -1.0 if stage.positions[entry] == stage.spans["constant"].start else 1.0

    def _addresses(self) -> list[list[Address]]:
        """Return, for each random entry, the entries of the files that it sets. There may be none, or two."""
        first, stage = self.model.first, self.model.second
        x_names, y_names = self.column_names[: first.n], self.column_names[first.n :]
        row_types: list[dict[str, str | None]] = [{} for _ in range(stage.m)]  # by model row and written name
        for name, row in zip(self.row_names[first.m :], self.second_rows, strict=True):
            row_types[row.model_row][name] = row.row_type

        def addresses_of(field: str, i: int, j: int) -> list[Address]:
            match field:
                case "T":
                    return [Address("", x_names[j], row_name) for row_name in row_types[i]]
                case "W":
                    return [Address("", y_names[j], row_name) for row_name in row_types[i]]
                case "h_lower":
                    return rhs_addresses(i, ("G", "E"))
                case "h_upper":
                    return rhs_addresses(i, ("L",))
                case "y_lower":
                    return [Address("LO", BOUND_SET, y_names[i])]
                case "y_upper":
                    return [Address("UP", BOUND_SET, y_names[i])]
                case "D":  # only its upper triangle is written
                    return [Address("", y_names[i], y_names[j])] if i <= j else []
                case "d":
                    return [Address("", y_names[i], OBJECTIVE_ROW)]
                case _:  # the objective's constant
                    return [Address("", RHS_SET, OBJECTIVE_ROW)]

        def rhs_addresses(i: int, types: tuple[str, ...]) -> list[Address]:
            return [
                Address("", RHS_SET, name) for name, row_type in row_types[i].items() if row_type in types
            ]

        addresses = []
        for field, (rows, columns, _) in stage.patterns.items():
            random = stage.random_entries(field)
            for i, j in zip(rows[random].tolist(), columns[random].tolist(), strict=True):
                addresses.append(addresses_of(field, i, j))
        return addresses

    def _modes_and_core_values(self) -> tuple[list[str], Floats]:
        """Return how the stoch file changes each random entry, and the entry's value in the core file.

        REPLACE is preferred, and then the core holds a typical value. It cannot express an entry that depends
        on several factors, or that shifts or scales a continuous distribution.
        """
        stage = self.model.second
        loading = stage.loading
        factors = self.model.scenarios.factors
        typical_xi = [
            factor.outcomes[:, 0] if isinstance(factor, FiniteFactor) else factor.mean for factor in factors
        ]
        core_values = stage.realise(np.concatenate([np.empty(0), *typical_xi])[:, None])[:, 0]
        modes = ["REPLACE"] * len(stage.positions)
        for entry, shift in enumerate(stage.base[stage.positions]):
            nonzeros = slice(loading.indptr[entry], loading.indptr[entry + 1])
            factor_indices = set(np.searchsorted(self.factor_starts, loading.indices[nonzeros], "right") - 1)
            scale = loading.data[nonzeros][0]
            is_continuous = isinstance(factors[min(factor_indices)], UnivariateFactor)
            if len(factor_indices) > 1 or (is_continuous and shift != 0):
                modes[entry] = "ADD"
                core_values[entry] = shift
            elif is_continuous and scale * self.sign(entry) != 1:
                modes[entry] = "MULTIPLY"
                core_values[entry] = scale
        return modes, core_values


def _with_constant_in_second_stage(model: TwoStageModel) -> TwoStageModel:
    """Return the model with all of its objective's constant in the second stage.

    The files have just one constant, and it may be random.
    """
    base = model.second.base.copy()
    base[model.second.spans["constant"]] += model.first.constant
    return TwoStageModel(
        replace(model.first, constant=0.0), replace(model.second, base=base), model.scenarios
    )


def _written_rows(stage: SecondStage) -> list[WrittenRow]:
    """Return the rows to write. One with two different bounds, either random, becomes a G and an L row."""
    loading = stage.loading
    entry_at = {position: entry for entry, position in enumerate(stage.positions.tolist())}

    def bound(field: str, row: int) -> _AffineBound:
        position = stage.spans[field].start + row
        weights = []
        if position in entry_at:
            entry = entry_at[position]
            nonzeros = slice(loading.indptr[entry], loading.indptr[entry + 1])
            weights = sorted(zip(loading.indices[nonzeros], loading.data[nonzeros], strict=True))
        return _AffineBound(stage.base[position], weights)

    rows = []
    for row in range(stage.m):
        lower, upper = bound("h_lower", row), bound("h_upper", row)
        is_random = bool(lower.weights or upper.weights)
        if not is_random and lower.constant <= upper.constant:
            rows.append(WrittenRow(row, None))
        elif lower == upper:
            rows.append(WrittenRow(row, "E"))
        else:
            if math.isfinite(lower.constant):
                rows.append(WrittenRow(row, "G"))
            if math.isfinite(upper.constant):
                rows.append(WrittenRow(row, "L"))
    return rows
