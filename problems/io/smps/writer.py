"""Writes a two-stage problem as SMPS, or as its extensive form in MPS."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.program import Program
from scenarist.problems.io.smps.mps_writer import (
    BOUNDS,
    OBJECTIVE,
    RHS,
    mps_lines,
    record,
    row_form,
    safe_names,
)
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import Model, SecondStage
from scenarist.problems.twostage.problem import Names
from scenarist.problems.uncertainty.factors import FiniteFactor, UnivariateFactor
from scenarist.problems.uncertainty.scenarios import Product, Table

PERIODS = ("STAGE1", "STAGE2")
Label = tuple[str, str, str]  # the code and the two names that address an entry in a stoch file


def extensive_lines(model: Model, names: Names, maximize: bool) -> Iterator[str]:
    program = extensive_form(model)
    if maximize:
        program = replace(program, cost=-program.cost, hessian=-program.hessian, constant=-program.constant)
    scenarios = range(len(model.scenarios))
    rows = safe_names([*names.first_rows, *(f"{row}_{k}" for k in scenarios for row in names.second_rows)])
    columns = safe_names([*names.x, *(f"{column}_{k}" for k in scenarios for column in names.y)])
    return mps_lines(safe_names([names.problem])[0], program, rows, columns, _forms(program, rows), maximize)


def _forms(program: Program, rows: list[str]) -> list[tuple[str, float, float | None]]:
    for row in np.flatnonzero(program.row_lower > program.row_upper):
        raise InputError(
            f"row {rows[row]} has its lower bound above its upper bound, which MPS cannot express"
        )
    return [row_form(lower, upper) for lower, upper in zip(program.row_lower, program.row_upper, strict=True)]


def smps_files(model: Model, names: Names, maximize: bool, stem: Path) -> dict[Path, Iterator[str]]:
    """The lines of the core, time and stoch files, and of the .smps file that lists them."""
    writer = _Writer(model.negated() if maximize else model, names)
    title = safe_names([names.problem])[0]
    paths = [stem.with_name(stem.name + extension) for extension in (".cor", ".tim", ".sto", ".smps")]
    listing = (path.name for path in paths[:3])
    contents = writer.core(title, maximize), writer.time(title), writer.stoch(title), listing
    return dict(zip(paths, contents, strict=True))


class _Writer:
    def __init__(self, model: Model, names: Names) -> None:
        # The files have one objective constant, which may be random: gather it in the second stage.
        base = model.second.base.copy()
        base[model.second.spans["constant"]] += model.first.constant
        stage = replace(model.second, base=base)
        self.model = Model(replace(model.first, constant=0.0), stage, model.scenarios)
        self.factors = model.scenarios.factors
        self.starts = np.cumsum([0] + [factor.width for factor in self.factors])
        self.sides = _row_sides(stage)
        second_rows = [names.second_rows[row] for row, _ in self.sides]
        # Rows and columns get distinct names, since a random Hessian entry names a column where a row goes.
        safe = safe_names([*names.x, *names.y, *names.first_rows, *second_rows])
        self.columns, self.rows = safe[: len(names.x) + len(names.y)], safe[len(names.x) + len(names.y) :]
        self.labels = self._labels()
        # An entry fed by a continuous law or by several factors cannot be written by REPLACE.
        self.modes = ["REPLACE"] * len(stage.positions)
        typical = [f.outcomes[:, 0] if isinstance(f, FiniteFactor) else f.mean for f in self.factors]
        self.core_values = stage.realise(np.concatenate([np.empty(0), *typical])[:, None])[:, 0]
        for slot, offset in enumerate(stage.base[stage.positions]):
            span = slice(stage.loading.indptr[slot], stage.loading.indptr[slot + 1])
            feeding = set(np.searchsorted(self.starts, stage.loading.indices[span], "right") - 1)
            weight = stage.loading.data[span][0] * self._sign(slot)
            if len(feeding) > 1 or (isinstance(self.factors[min(feeding)], UnivariateFactor) and offset):
                self.modes[slot], self.core_values[slot] = "ADD", offset
            elif isinstance(self.factors[min(feeding)], UnivariateFactor) and weight != 1:
                self.modes[slot], self.core_values[slot] = "MULTIPLY", stage.loading.data[span][0]

    def _sign(self, slot: int) -> float:
        """The objective's constant is written negated."""
        return -1.0 if self.model.second.positions[slot] == self.model.second.spans["constant"].start else 1.0

    def _labels(self) -> list[list[Label]]:
        """The entries of the files that each random position of the second stage sets."""
        first, stage = self.model.first, self.model.second
        x, y = self.columns[: first.n], self.columns[first.n :]
        copies: list[list[tuple[str, str]]] = [[] for _ in range(stage.m)]
        for name, (row, kind) in zip(self.rows[first.m :], self.sides, strict=True):
            copies[row].append((name, kind))
        labels: list[list[Label]] = []
        for field, (rows, columns, _) in stage.patterns.items():
            for i, j in zip(
                rows[stage.random_entries(field)], columns[stage.random_entries(field)], strict=True
            ):
                if field in ("T", "W"):
                    labels.append([("", (x if field == "T" else y)[j], name) for name, _ in copies[i]])
                elif field in ("h_lower", "h_upper"):
                    kinds = ("G", "E") if field == "h_lower" else ("L",)
                    labels.append([("", RHS, name) for name, kind in copies[i] if kind in kinds])
                elif field in ("y_lower", "y_upper"):
                    labels.append([("LO" if field == "y_lower" else "UP", BOUNDS, y[i])])
                elif field == "D":
                    labels.append([("", y[i], y[j])] if i <= j else [])
                else:
                    labels.append([("", y[i], OBJECTIVE) if field == "d" else ("", RHS, OBJECTIVE)])
        return labels

    def core(self, title: str, maximize: bool) -> Iterator[str]:
        first, stage = self.model.first, self.model.second
        second = stage.program(self.core_values, np.zeros(first.n))
        rows = np.array([row for row, _ in self.sides], dtype=int)
        T = stage.matrix("T", stage.data(self.core_values))
        forms = _forms(first, self.rows)
        for row, kind in self.sides:
            lower, upper = second.row_lower[row], second.row_upper[row]
            forms.append(
                row_form(lower, upper) if kind == "fixed" else (kind, upper if kind == "L" else lower, None)
            )
        program = Program(
            np.concatenate([first.cost, second.cost]),
            sparse.block_diag([first.hessian, second.hessian], format="csc"),
            sparse.block_array([[first.matrix, None], [T[rows], second.matrix[rows]]], format="csc"),
            np.concatenate([first.row_lower, second.row_lower[rows]]),
            np.concatenate([first.row_upper, second.row_upper[rows]]),
            np.concatenate([first.lower, second.lower]),
            np.concatenate([first.upper, second.upper]),
            np.concatenate([first.integer, second.integer]),
            second.constant,
        )
        return mps_lines(title, program, self.rows, self.columns, forms, maximize)

    def time(self, title: str) -> Iterator[str]:
        first = self.model.first
        yield f"TIME          {title}"
        if self.sides:
            yield "PERIODS       IMPLICIT"
            yield record("", self.columns[0], self.rows[0] if first.m else OBJECTIVE, "", PERIODS[0])
            yield record("", self.columns[first.n], self.rows[first.m], "", PERIODS[1])
        else:  # the implicit form cannot describe a period without rows
            yield from ("PERIODS       EXPLICIT", *(record("", period) for period in PERIODS), "ROWS")
            yield from (record("", row, PERIODS[0]) for row in self.rows)
            yield "COLUMNS"
            yield from (record("", column, PERIODS[j >= first.n]) for j, column in enumerate(self.columns))
        yield "ENDATA"

    def stoch(self, title: str) -> Iterator[str]:
        yield f"STOCH         {title}"
        stage = self.model.second
        for index, factor in enumerate(self.factors):
            loading = sparse.csr_array(stage.loading[:, self.starts[index] : self.starts[index + 1]])
            slots = [slot for slot in np.flatnonzero(np.diff(loading.indptr)).tolist() if self.labels[slot]]
            if isinstance(factor, UnivariateFactor):
                yield from self._law_lines(factor, slots, loading.toarray()[slots, 0])
                continue
            if not isinstance(factor, FiniteFactor):
                raise _needs_sample(f"the {factor.name} law")
            modes = {self.modes[slot] for slot in slots} or {"REPLACE"}
            if len(modes) > 1:
                raise _needs_sample("a block that both replaces entries and adds to them")
            values = loading[slots] @ factor.outcomes
            if modes == {"REPLACE"}:
                values += stage.base[stage.positions[slots], None]
            yield from self._outcome_lines(index, factor, modes.pop(), slots, values)
        yield "ENDATA"

    def _outcome_lines(
        self, index: int, factor: FiniteFactor, mode: str, slots: list[int], values: Floats
    ) -> Iterator[str]:
        scenarios = self.model.scenarios
        blocks = isinstance(scenarios, Product)
        yield f"{'BLOCKS' if blocks else 'SCENARIOS':14}DISCRETE" + (
            "" if mode == "REPLACE" else f"      {mode}"
        )
        listed = scenarios.names if isinstance(scenarios, Table) else ()
        names = safe_names(listed or (f"S{k}" for k in range(len(factor.probabilities))))
        signs = [self._sign(slot) for slot in slots]
        for name, probability, column in zip(names, factor.probabilities, values.T, strict=True):
            if blocks:
                yield record("BL", f"BLOCK{index + 1}", PERIODS[1], probability)
            else:
                yield record("SC", name, "ROOT", probability, PERIODS[1])
            for slot, sign, value in zip(slots, signs, column, strict=True):
                yield from (record(*label, sign * value) for label in self.labels[slot])

    def _law_lines(self, factor: UnivariateFactor, slots: list[int], weights: Floats) -> Iterator[str]:
        if not slots:
            return
        (label, *others), mode = (
            [label for slot in slots for label in self.labels[slot]],
            self.modes[slots[0]],
        )
        if others or (mode == "ADD" and weights[0] * self._sign(slots[0]) != 1):
            raise _needs_sample("a continuous law that sets several entries")
        law = factor.distribution
        if factor.name == "norm":
            keyword, parameters = "NORMAL", (law.mean(), law.var())
        elif factor.name == "uniform":
            keyword, parameters = "UNIFORM", law.support()
        elif factor.name == "lognorm" and law.support()[0] == 0:
            centre = math.log(law.median())
            keyword, parameters = "LOGNORM", (centre, 2 * (math.log(law.mean()) - centre))
        else:
            raise _needs_sample(f"the {factor.name} law")
        yield f"INDEP         {keyword:14}{mode}"
        yield record(*label, parameters[0], PERIODS[1], parameters[1])


def _needs_sample(what: str) -> InputError:
    return InputError(f"SMPS cannot express {what}; write a sample of it with --samples")


def _row_sides(stage: SecondStage) -> list[tuple[int, str]]:
    """The rows to write. One with two different bounds, either random, becomes a G row and an L row."""
    slots = {int(position): slot for slot, position in enumerate(stage.positions)}

    def function(position: int) -> tuple[float, list[tuple[int, float]]]:
        start, stop = stage.loading.indptr[slots[position] :][:2] if position in slots else (0, 0)
        weights = zip(stage.loading.indices[start:stop], stage.loading.data[start:stop], strict=True)
        return stage.base[position], sorted(weights)

    sides = []
    for row in range(stage.m):
        lower, upper = (function(stage.spans[field].start + row) for field in ("h_lower", "h_upper"))
        if not lower[1] and not upper[1] and lower[0] <= upper[0]:
            sides.append((row, "fixed"))
        elif lower == upper:
            sides.append((row, "E"))
        else:
            sides += [(row, kind) for kind, side in (("G", lower), ("L", upper)) if math.isfinite(side[0])]
    return sides
