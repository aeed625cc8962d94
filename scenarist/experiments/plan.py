"""Reads an experiment's plan, and lists a run for each of its problems, sizes, seeds and methods."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from scenarist.experiments.generators import GENERATORS
from scenarist.master.families import checked_options
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_SAMPLES
from scenarist.problems.io import value_checks
from scenarist.problems.io.documents import dict_without_repeats, read_toml
from scenarist.problems.io.formats import format_of
from scenarist.problems.io.smps.locate import locate

# The columns that a plan can summarise. Those that measure effort are also drawn.
EFFORT_MEASURES = ("seconds", "iterations", "solves", "work")
MEASURES = (
    *EFFORT_MEASURES,
    "objective",
    "lower_bound",
    "upper_bound",
    "gap",
    "residual",
    "estimate",
    "planted",
    "distance",
)
# The options of `solve` that a plan can set.
OPTION_NAMES = [
    field.name for field in fields(Options) if field.name not in ("seed", "address", "checkpoint")
]
MAX_RUNS = 10**6
RUN_ID_PREFIX = "run-"
_OPTIONAL_KEYS = ["title", "sizes", "methods", "seeds", "options", "measures"]

Settings = dict[str, Any]  # one table of a plan, such as a method's options


class ProblemFile(NamedTuple):
    """The arguments of `read` that give a problem."""

    path: Path
    maximize: bool


@dataclass(frozen=True)
class PlannedRun:
    """One solve of an experiment. `problem` and `method` are the names that the plan gives them."""

    problem: str
    size: int | None
    method: str
    seed: int
    source: dict[str, Any]  # a generator and its arguments, or a file's checksum
    options: Settings
    path: Path | None = None  # of the problem, unless a generator makes it

    @cached_property
    def id(self) -> str:
        """A hash of all that defines the run, so that an old row is never taken for a new run's."""
        definition = [self.problem, self.size, self.method, self.seed, self.source, self.options]
        return RUN_ID_PREFIX + _short_hash(json.dumps(definition, sort_keys=True).encode())

    @property
    def file(self) -> ProblemFile | None:
        """The file that holds the problem, or None if a generator makes it."""
        if self.path is None:
            return None
        return ProblemFile(self.path, self.source.get("maximize", False))

    def __str__(self) -> str:
        size = f", size {self.size}" if self.size else ""
        return f"{self.problem}{size}, {self.method}, seed {self.seed}"


@dataclass(frozen=True)
class Plan:
    """The runs of an experiment, and the columns by which to summarise them."""

    title: str
    measures: list[str]
    runs: list[PlannedRun]


def read_plan(path: Path) -> Plan:
    """Return the plan in a TOML file, or raise an error that names the entry at fault."""
    document = read_toml(path)
    with errors_at(path):
        plan = value_checks.checked_table("", document, ["problems"], _OPTIONAL_KEYS)
        runs = _runs_of(plan, path.parent)
        names = _as_list("measures", plan.get("measures", ["seconds", "iterations"]))
        measures = [value_checks.checked_choice("measures", name, MEASURES, "a column") for name in names]
    return Plan(str(plan.get("title", path.stem)), measures, runs)


def _runs_of(plan: Settings, folder: Path) -> list[PlannedRun]:
    """Return the runs of a plan whose paths start from this folder."""
    methods = _options_by_method(plan)
    seeds = _distinct_integers("seeds", plan.get("seeds", [0]), minimum=0)
    default_sizes: Sequence[int | None] = _sizes(plan["sizes"]) if "sizes" in plan else [None]
    runs: list[PlannedRun] = []
    for name, entry in _entries_by_name("problems", plan["problems"], main_key="path").items():
        with errors_at(f"problem {name!r}"):
            sizes = _sizes(entry.pop("sizes")) if "sizes" in entry else default_sizes
            if len(runs) + len(sizes) * len(seeds) * len(methods) > MAX_RUNS:
                raise InputError(f"brings the grid to more than {MAX_RUNS:,} runs")
            problem = (
                _GeneratorEntry(name, entry) if "generator" in entry else _FileEntry(name, entry, folder)
            )
            for size, seed, method in product(sizes, seeds, methods):
                runs.append(problem.plan_run(size, method, seed, dict(methods[method])))
    return runs


def _options_by_method(plan: Settings) -> dict[str, Settings]:
    """Return each method's checked options, which include those that all methods share."""
    shared = _in_lower_case(value_checks.checked_table("options", plan.get("options", {}), [], OPTION_NAMES))
    with errors_at("options"):
        checked_options(shared)
    listed = plan.get("methods", [shared.get("method", "auto")])
    methods = {}
    for name, entry in _entries_by_name("methods", listed, main_key="method").items():
        with errors_at(f"method {name!r}"):
            checked_options(shared | value_checks.checked_table("", entry, [], OPTION_NAMES))
        methods[name] = shared | entry
    return methods


class _GeneratorEntry:
    """An entry of a plan's `problems` that names a generator, and gives its arguments."""

    def __init__(self, name: str, entry: Settings) -> None:
        self._name = name
        self._generator = GENERATORS[
            value_checks.checked_choice("generator", entry["generator"], GENERATORS, "a generator")
        ]
        self._arguments = {key: value for key, value in entry.items() if key != "generator"}

    def plan_run(self, size: int | None, method: str, seed: int, options: Settings) -> PlannedRun:
        """Return the run on the problem that is generated at this size."""
        generator = self._generator
        if size is None:
            raise InputError(f"needs sizes, which set its argument {generator.size_argument}")
        try:
            source = {"generator": generator.name} | generator.bind(self._arguments, size, seed)
            json.dumps(source)  # the table must be able to hold the arguments
        except TypeError as error:
            _, _, cause = str(error).rpartition("bind() ")
            raise InputError(f"{generator.name}: {cause}") from None
        return PlannedRun(self._name, size, method, seed, source, options)


class _FileEntry:
    """An entry of a plan's `problems` that gives a path."""

    def __init__(self, name: str, entry: Settings, folder: Path) -> None:
        path = value_checks.checked_table("", entry, ["path"], ["maximize"])["path"]
        if not isinstance(path, str):
            raise InputError(f"path: expected text, got {path!r}")
        maximize = entry.get("maximize", False)
        if not isinstance(maximize, bool):
            raise InputError(f"maximize: expected true or false, got {maximize!r}")
        self._name = name
        self._path = folder / path
        self._source: dict[str, Any] = {"checksum": _checksum(self._path)}
        if maximize:  # left out otherwise, so that the runs of stored tables keep their ids
            self._source["maximize"] = True

    def plan_run(self, size: int | None, method: str, seed: int, options: Settings) -> PlannedRun:
        """Return the run on a sample of this size, or on the whole problem if there is no size."""
        if size:
            if "samples" in options:
                raise InputError(f"a file's size is its number of samples, which method {method!r} sets too")
            options = options | {"samples": size}
        return PlannedRun(self._name, size, method, seed, self._source, options, self._path)


def _checksum(path: Path) -> str | None:
    """Return a hash of a problem's files, or None if they cannot be read, which fails only its runs."""
    try:
        paths = locate(path) if format_of(path) == "smps" else [path]
        return _short_hash(b"".join(map(Path.read_bytes, paths)))
    except (OSError, ValueError):
        return None


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _in_lower_case(table: Settings) -> Settings:
    """Return a table with its keys and its options' values in lower case, but not its names and paths."""
    settings = dict_without_repeats((key.lower(), value) for key, value in table.items())
    return {
        key: value.lower() if key in OPTION_NAMES and isinstance(value, str) else value
        for key, value in settings.items()
    }


def _as_list(place: str, value: Any) -> list[Any]:
    """Return a list that is not empty. A single value stands for a list of one."""
    if value == []:
        raise InputError(f"{place}: is empty")
    return value if isinstance(value, list) else [value]


def _sizes(value: Any) -> list[int]:
    return _distinct_integers("sizes", value, minimum=1, maximum=MAX_SAMPLES)


def _distinct_integers(place: str, value: Any, minimum: int, maximum: int | None = None) -> list[int]:
    """Return a list of whole numbers within these limits, of which none is repeated."""
    numbers = _as_list(place, value)
    for number in numbers:
        if type(number) is not int or number < minimum:
            raise InputError(f"{place}: expected whole numbers of at least {minimum}, got {number!r}")
    if maximum is not None and max(numbers) > maximum:
        raise InputError(f"{place}: {max(numbers):,} is more than the limit of {maximum:,}")
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{place}: has a number twice")
    return numbers


def _entries_by_name(place: str, value: Any, main_key: str) -> dict[str, Settings]:
    """Return a list of tables by their names. An entry that is only text is the value of `main_key`.

    A table with no `name` is named for its generator, or else for the value of `main_key`.
    """
    named: dict[str, Settings] = {}
    for number, entry in enumerate(_as_list(place, value), 1):
        if not isinstance(entry, str | dict):
            raise InputError(f"{place}, entry {number}: expected text or a table, got {entry!r}")
        settings = _in_lower_case({main_key: entry} if isinstance(entry, str) else entry)
        name = settings.pop("name", settings.get("generator", settings.get(main_key)))
        if not isinstance(name, str) or not name or name in named:
            raise InputError(f"{place}, entry {number}: needs a name of its own")
        named[name] = settings
    return named
