"""Writing problems and results, without ever overwriting the input."""

import json
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from scenarist.api import read
from scenarist.master.families import family_of
from scenarist.master.run.options import Options
from scenarist.master.run.result import Result
from scenarist.master.run.scenario_choice import chosen_scenarios
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.formats import format_of
from scenarist.problems.io.smps.locate import locate
from scenarist.problems.io.smps.writer import extensive_form_lines, smps_files
from scenarist.problems.io.text import write_files
from scenarist.reports.stored import add_distribution_unless_interrupted

_SMPS_SUFFIXES = (".smps", ".cor", ".tim", ".sto")
_OTHER_FORMATS = (".lp", ".gz", ".json", ".nl", ".csv")  # a target with such a suffix is no folder


def convert(source: Path, target: Path, options: Options, maximize: bool = False) -> list[Path]:
    """Write a problem as SMPS or as its extensive form, and return the files' paths."""
    given = read(source, maximize)
    family = family_of(given)
    problem = family.as_two_stage(given) if family.as_two_stage else None
    if problem is None:
        raise InputError(f"{source}: is {family.noun}, which SMPS and MPS cannot express")
    as_extensive_form = target.suffix.lower() == ".mps"
    model = problem.numerical_model
    if as_extensive_form or options.samples:
        model = replace(model, scenarios=chosen_scenarios(model.scenarios, options))
    if as_extensive_form:
        files = {target: extensive_form_lines(model, problem.model_names, problem.maximize)}
    else:
        names_a_file = target.suffix.lower() in _SMPS_SUFFIXES
        if not names_a_file and target.suffix.lower() in _OTHER_FORMATS:
            raise InputError(
                f"{target}: cannot write {target.suffix}; name a .mps file, a .smps file or a folder"
            )
        stem = target.with_suffix("") if names_a_file else target / target.resolve().name
        files = smps_files(model, problem.model_names, problem.maximize, stem)
    for path in files:
        check_destination(path, source)
    write_files(files)
    return list(files)


def deliver(
    result: Result,
    as_json: bool,
    output: Path | None,
    outcomes: Path | None = None,
    page: Path | None = None,
    title: str = "",
) -> None:
    """Print a result, and write the files that were asked for.

    `output` takes the decision if it is a .csv file, and otherwise the whole result as JSON. `outcomes` takes
    a row for each scenario, and `page` the report.
    """
    decision_file = None
    json_file = output
    if output and output.suffix.lower() == ".csv":
        decision_file = output
        json_file = None
    if page or json_file:
        result = add_distribution_unless_interrupted(result)
    write_json(result.to_dict(), None if as_json else str(result), json_file)
    for target, write in ((decision_file, result.to_csv), (outcomes, result.outcomes_to_csv)):
        if target and result.x is None:
            print(f"warning: there is no decision, so {target} was not written", file=sys.stderr)
        elif target:
            write(target)
    if page:
        from scenarist.reports.views import write_report

        write_report(result, page, title)


def write_json(record: dict[str, Any], summary: str | None, output: Path | None) -> None:
    """Print the summary, or the record as JSON if there is none, and write the JSON to `output` if given."""
    encoded = json.dumps(record, allow_nan=False)
    print(encoded if summary is None else summary, flush=True)
    if output:
        write_files({output: [encoded]})


def check_destinations(paths_by_flag: dict[str, Path | None], source: Path | None = None) -> None:
    """Raise an error, before any work is done, if two flags name one file or a file cannot be written."""
    flag_of_path: dict[Path, str] = {}
    for flag, path in paths_by_flag.items():
        if path is None:
            continue
        first_flag = flag_of_path.setdefault(path.resolve(), flag)
        if first_flag != flag:
            raise InputError(f"{path}: {first_flag} and {flag} name the same file")
        check_destination(path, source)


def check_destination(path: Path, source: Path | None = None, other_input: Path | None = None) -> None:
    """Raise an error if a file cannot be written, or is the problem `source` or the other input."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; name a file")
    inputs = [file for file in (source, other_input) if file]
    if source and format_of(source) == "smps":
        inputs += locate(source)
    if path.exists() and any(path.samefile(file) for file in inputs if file.exists()):
        raise InputError(f"{path}: is one of the input files; choose another name")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written, as {folder} is not a writable folder")
