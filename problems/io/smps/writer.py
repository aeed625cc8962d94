"""Writes a two-stage problem as SMPS, or as its extensive form (deterministic equivalent) in MPS."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from scenarist.problems.core.program import Program
from scenarist.problems.io.smps.mps_writer import (
    OBJECTIVE_ROW,
    MpsRow,
    data_line,
    mps_lines,
    mps_rows,
    safe_names,
)
from scenarist.problems.io.smps.stoch_writer import stoch_lines
from scenarist.problems.io.smps.written_form import PERIOD_NAMES, WrittenForm
from scenarist.problems.twostage.extensive import extensive_form
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.problems.twostage.problem import TwoStageNames


def extensive_form_lines(model: TwoStageModel, names: TwoStageNames, maximize: bool) -> Iterator[str]:
    """Return the lines of an MPS file with the extensive form. Scenario k's rows and columns end in _k.

    A model is always a minimisation, so with `maximize` its objective is negated back.
    """
    program = extensive_form(model)
    if maximize:
        program = replace(program, cost=-program.cost, hessian=-program.hessian, constant=-program.constant)
    scenarios = range(len(model.scenarios))
    second_row_names = [f"{row}_{k}" for k in scenarios for row in names.second_rows]
    y_names = [f"{column}_{k}" for k in scenarios for column in names.y]
    row_names = safe_names([*names.first_rows, *second_row_names])
    return mps_lines(
        program,
        title=_title(names),
        row_names=row_names,
        column_names=safe_names([*names.x, *y_names]),
        rows=mps_rows(program, row_names),
        maximize=maximize,
    )


def smps_files(
    model: TwoStageModel, names: TwoStageNames, maximize: bool, stem: Path
) -> dict[Path, Iterator[str]]:
    """Return, by path, the lines of the core, time and stoch files, and of the .smps file that lists them."""
    form = WrittenForm(model.negated() if maximize else model, names)
    title = _title(names)
    core, time, stoch, listing = (
        stem.with_name(stem.name + extension) for extension in (".cor", ".tim", ".sto", ".smps")
    )
    return {
        core: _core_lines(form, title, maximize),
        time: _time_lines(form, title),
        stoch: stoch_lines(form, title),
        listing: iter([core.name, time.name, stoch.name]),
    }


def _title(names: TwoStageNames) -> str:
    return safe_names([names.problem])[0]


def _core_lines(form: WrittenForm, title: str, maximize: bool) -> Iterator[str]:
    """Return the lines of the core file: both stages as one program, with the matrix [[A, 0], [T, W]]."""
    first, stage = form.model.first, form.model.second
    second = stage.program(form.core_values, np.zeros(first.n))
    T = stage.matrix("T", stage.flat_vector(form.core_values))

    rows = mps_rows(first, form.row_names)
    for model_row, row_type in form.second_rows:
        lower, upper = second.row_lower[model_row], second.row_upper[model_row]
        if row_type is None:
            rows.append(MpsRow.from_bounds(lower, upper))
        else:
            rows.append(MpsRow(row_type, rhs=upper if row_type == "L" else lower))

    model_rows = np.array([row.model_row for row in form.second_rows], dtype=int)
    blocks = [[first.matrix, None], [T[model_rows], second.matrix[model_rows]]]
    program = Program(
        cost=np.concatenate([first.cost, second.cost]),
        hessian=sparse.block_diag([first.hessian, second.hessian], format="csc"),
        matrix=sparse.block_array(blocks, format="csc"),
        row_lower=np.concatenate([first.row_lower, second.row_lower[model_rows]]),
        row_upper=np.concatenate([first.row_upper, second.row_upper[model_rows]]),
        lower=np.concatenate([first.lower, second.lower]),
        upper=np.concatenate([first.upper, second.upper]),
        integer=np.concatenate([first.integer, second.integer]),
        constant=second.constant,
    )
    return mps_lines(
        program,
        title=title,
        row_names=form.row_names,
        column_names=form.column_names,
        rows=rows,
        maximize=maximize,
    )


def _time_lines(form: WrittenForm, title: str) -> Iterator[str]:
    """Yield the lines of the time file, in the implicit form where that is possible."""
    first = form.model.first
    first_period, second_period = PERIOD_NAMES
    rows, columns = form.row_names, form.column_names
    yield f"TIME          {title}"
    if form.second_rows:
        yield "PERIODS       IMPLICIT"
        yield data_line("", columns[0], rows[0] if first.m else OBJECTIVE_ROW, "", first_period)
        yield data_line("", columns[first.n], rows[first.m], "", second_period)
    else:  # the implicit form cannot describe a second period without rows
        yield "PERIODS       EXPLICIT"
        yield from (data_line("", period) for period in PERIOD_NAMES)
        yield "ROWS"
        yield from (data_line("", row, first_period) for row in rows)
        yield "COLUMNS"
        yield from (data_line("", column, first_period) for column in columns[: first.n])
        yield from (data_line("", column, second_period) for column in columns[first.n :])
    yield "ENDATA"
