"""Reads a plan, and lists the runs of its grid."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from scenarist.experiments.generators import GENERATORS
from scenarist.master.families import checked_options
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError, errors_at
from scenarist.problems.core.limits import MAX_SAMPLES
from scenarist.problems.io import entries
from scenarist.problems.io.documents import read_toml, unique
from scenarist.problems.io.formats import format_of
from scenarist.problems.io.smps.locate import locate

COSTS = ("seconds", "iterations", "solves", "work")
MEASURES = (
    *COSTS,
    "objective",
    "lower_bound",
    "upper_bound",
    "gap",
    "residual",
    "estimate",
    "planted",
    "distance",
)
OPTIONS = [own.name for own in fields(Options) if own.name not in ("seed", "address", "checkpoint")]
MAX_RUNS = 10**6


@dataclass(frozen=True)
class Run:
    problem: str
    size: int | None
    method: str
    seed: int
    source: dict[str, Any]  # a generator and its arguments, or a file's checksum
    options: dict[str, Any]
    path: Path | None

    @cached_property
    def id(self) -> str:
        """It changes with anything that defines the run, so an old row is never taken for a new run's."""
        definition = [self.problem, self.size, self.method, self.seed, self.source, self.options]
        return "run-" + hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def file(self) -> tuple[Path, bool] | None:
        """The arguments of `read` that give the problem, or None if a generator makes it."""
        return None if self.path is None else (self.path, self.source.get("maximize", False))

    def __str__(self) -> str:
        return f"{self.problem}{f', size {self.size}' if self.size else ''}, {self.method}, seed {self.seed}"


@dataclass(frozen=True)
class Plan:
    title: str
    measures: list[str]
    runs: list[Run]


def read_plan(path: Path) -> Plan:
    given = read_toml(path)
    with errors_at(path):
        return _plan(path, given)


def _plan(path: Path, given: dict[str, Any]) -> Plan:
    plan = entries.table(
        "", given, ["problems"], ["title", "sizes", "methods", "seeds", "options", "measures"]
    )
    common = _settings(entries.table("options", plan.get("options", {}), [], OPTIONS))
    with errors_at("options"):
        checked_options(common)
    methods = _named("methods", plan.get("methods", [common.get("method", "auto")]), "method")
    for name, own in methods.items():
        with errors_at(f"method {name!r}"):
            checked_options(common | entries.table("", own, [], OPTIONS))
    seeds, runs = _numbers("seeds", plan.get("seeds", [0]), 0), list[Run]()
    sizes = _numbers("sizes", plan["sizes"], 1) if "sizes" in plan else [None]
    for name, entry in _named("problems", plan["problems"], "path").items():
        with errors_at(f"problem {name!r}"):
            own_sizes = _numbers("sizes", entry.pop("sizes"), 1) if "sizes" in entry else sizes
            if len(runs) + len(own_sizes) * len(seeds) * len(methods) > MAX_RUNS:
                raise InputError(f"brings the grid to more than {MAX_RUNS:,} runs")
            problem = _Problem(entry, path.parent)
            runs += [
                problem.run(name, size, method, seed, common | options)
                for size in own_sizes
                for seed in seeds
                for method, options in methods.items()
            ]
    measures = _listed("measures", plan.get("measures", ["seconds", "iterations"]))
    measures = [entries.choice("measures", own, MEASURES, "a column") for own in measures]
    return Plan(str(plan.get("title", path.stem)), measures, runs)


class _Problem:
    def __init__(self, entry: dict[str, Any], folder: Path) -> None:
        self._arguments, self._generator, self._path = dict(entry), None, None
        if "generator" in entry:
            name = entries.choice("generator", self._arguments.pop("generator"), GENERATORS, "a generator")
            self._generator = GENERATORS[name]
        elif isinstance(path := entries.table("", entry, ["path"], ["maximize"])["path"], str):
            self._path = folder / path
            self._source: dict[str, Any] = {"checksum": _checksum(self._path)}
            if not isinstance(maximize := entry.get("maximize", False), bool):
                raise InputError(f"maximize: expected true or false, got {maximize!r}")
            if maximize:  # left out otherwise, so that the runs of stored tables keep their ids
                self._source["maximize"] = True
        else:
            raise InputError(f"path: expected text, got {path!r}")

    def run(self, name: str, size: int | None, method: str, seed: int, options: dict[str, Any]) -> Run:
        if self._generator is None:
            if size and "samples" in options:
                raise InputError(f"a file's size is its number of samples, which method {method!r} sets too")
            sampled = {"samples": size} if size else {}
            return Run(name, size, method, seed, self._source, options | sampled, self._path)
        if size is None:
            raise InputError(f"needs sizes, which set its argument {self._generator.size}")
        try:
            source = {"generator": self._generator.name} | self._generator.complete(
                self._arguments, size, seed
            )
            json.dumps(source)
        except TypeError as error:
            raise InputError(f"{self._generator.name}: {str(error).rpartition('bind() ')[2]}") from None
        return Run(name, size, method, seed, source, options, None)


def _checksum(path: Path) -> str | None:
    """None if the files cannot be read. That makes failed runs, not a bad plan."""
    with suppress(OSError, ValueError):
        paths = locate(path) if format_of(path) == "smps" else [path]
        return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()[:16]
    return None


def _settings(given: dict[str, Any]) -> dict[str, Any]:
    """Keys and the options' words are in lower case. Names and paths stay as they are."""
    plain = unique((key.lower(), own) for key, own in given.items())
    return {
        key: own.lower() if key in OPTIONS and isinstance(own, str) else own for key, own in plain.items()
    }


def _listed(place: str, given: Any) -> list[Any]:
    if given == []:
        raise InputError(f"{place}: is empty")
    return given if isinstance(given, list) else [given]


def _numbers(place: str, given: Any, least: int) -> list[Any]:
    numbers = _listed(place, given)
    for number in numbers:
        if type(number) is not int or number < least:
            raise InputError(f"{place}: expected whole numbers of at least {least}, got {number!r}")
    if least and max(numbers) > MAX_SAMPLES:
        raise InputError(f"{place}: {max(numbers):,} is more than the limit of {MAX_SAMPLES:,}")
    if len(set(numbers)) < len(numbers):
        raise InputError(f"{place}: has a number twice")
    return numbers


def _named(place: str, given: Any, key: str) -> dict[str, dict[str, Any]]:
    """An entry that is only text is the value of `key`."""
    named: dict[str, dict[str, Any]] = {}
    for number, entry in enumerate(_listed(place, given), 1):
        if not isinstance(entry, str | dict):
            raise InputError(f"{place}, entry {number}: expected text or a table, got {entry!r}")
        own = _settings({key: entry} if isinstance(entry, str) else entry)
        name = own.pop("name", own.get("generator", own.get(key)))
        if not (isinstance(name, str) and name) or name in named:
            raise InputError(f"{place}, entry {number}: needs a name of its own")
        named[name] = own
    return named
