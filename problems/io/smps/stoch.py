"""The stoch file: independent groups of random entries."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from scenarist.problems.core.limits import MAX_NUMBERS, check_size
from scenarist.problems.io.smps.core import VALUED_BOUNDS, Core, Entry, as_bound
from scenarist.problems.io.smps.records import Record, Section, is_number, parse
from scenarist.problems.io.text import read_lines
from scenarist.problems.uncertainty.distributions import normalised
from scenarist.problems.uncertainty.factors import FiniteFactor, UnivariateFactor

MODES = ("REPLACE", "ADD", "MULTIPLY")
_BOUNDS = {"UP": Entry("upper"), "LO": Entry("lower"), "FX": Entry("fixed")}
_PLAIN_TYPES = {"LI": "LO", "UI": "UP", "SC": "UP"}
_LAWS = {"NORMAL", "UNIFORM", "LOGNORM", "LOGNORMAL"}
_REFUSED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "SIMPLE": "simple-recourse penalties",
    "ROBUST": "robust penalties",
    "PLINQUAD": "piecewise linear-quadratic penalties",
    "NODES": "trees given by nodes",
    "DISTRIB": "separately declared distributions",
}


@dataclass
class Group:
    """Entries that are drawn together: an INDEP entry, a block, or all scenarios."""

    title: str
    record: Record
    mode: str
    entries: dict[Entry, Record] = field(default_factory=dict)
    outcomes: list[dict[Entry, float]] = field(default_factory=list)  # what differs from ...
    parents: list[int | None] = field(default_factory=list)  # ... an earlier one, or from the core
    probabilities: list[float] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)
    law: Any = None

    def open_outcome(
        self, record: Record, probability: str, changes: dict[Entry, float], parent: int | None = None
    ) -> None:
        self.probabilities.append(record.number(probability))
        if not 0 <= self.probabilities[-1] <= 1.01:
            raise record.error(f"the probability {probability} is not between 0 and 1")
        self.outcomes.append(changes)
        self.parents.append(parent)

    def factor(self, core: Core) -> FiniteFactor | UnivariateFactor:
        if self.law is not None:
            return UnivariateFactor(self.law, self.law.dist.name)
        name = f"{self.record.place}: the probabilities of {self.title}"
        size = len(self.entries) * len(self.outcomes)
        check_size(f"{self.record.place}: the table of {self.title}", size, "numbers", MAX_NUMBERS)
        rows, values = (
            {entry: i for i, entry in enumerate(self.entries)},
            np.empty((len(self.entries), len(self.outcomes))),
        )
        unchanged = np.array(
            [{"REPLACE": core.value(own), "ADD": 0.0, "MULTIPLY": 1.0}[self.mode] for own in rows]
        )
        for k, (changes, parent) in enumerate(zip(self.outcomes, self.parents, strict=True)):
            values[:, k] = unchanged if parent is None else values[:, parent]
            values[[rows[entry] for entry in changes], k] = list(changes.values())
        return FiniteFactor(values, normalised(name, self.probabilities, len(self.outcomes)))


def read_stoch(path: Path, core: Core) -> list[Group]:
    keywords = {"STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS"}
    return parse(path, read_lines(path), keywords, _REFUSED, lambda sections: _Reader(core).read(sections))


class _Reader:
    def __init__(self, core: Core) -> None:
        self.core = core
        self.groups: dict[object, Group] = {}
        self.rhs_name: str | None = None  # if the core gives it none
        self.known: dict[tuple[str, str], Entry] = {}

    def read(self, sections: list[Section]) -> list[Group]:
        for section in sections:
            if section.keyword in ("STOCH", "NAME"):
                for record in section.records:
                    raise record.expected("INDEP, BLOCKS or SCENARIOS")
                continue
            mode = next((word for word in section.qualifiers if word in MODES), "REPLACE")
            law = " ".join(word for word in section.qualifiers if word != mode) or "DISCRETE"
            if law != "DISCRETE" and (section.keyword != "INDEP" or law not in _LAWS):
                raise section.header.error(
                    f"{section.keyword} {law} is not supported; the laws are DISCRETE and, under INDEP, "
                    "NORMAL, UNIFORM and LOGNORM, with REPLACE, ADD or MULTIPLY"
                )
            if section.keyword == "INDEP":
                self._read_independent(section, law, mode)
            else:
                self._read_outcomes(section, mode)
        return list(self.groups.values())

    def _read_independent(self, section: Section, law: str, mode: str) -> None:
        for record in section.records:
            size = 4 if self._is_bound(record.words) else 3
            if len(record.words) <= size or any(map(is_number, record.words[size:-2])):
                raise record.expected("a column, a row, a value, an optional period and a probability")
            ((entry, value),) = self._entries(record, record.words[:size])
            key = (entry, mode) if law == "DISCRETE" else record.line
            group = self.groups.setdefault(
                key, Group(self.core.describe(entry), record, mode, {entry: record})
            )
            if law == "DISCRETE":
                group.open_outcome(record, record.words[-1], {entry: value})
            elif isinstance(
                drawn := _continuous_law(record, law, value, record.number(record.words[-1])), float
            ):
                group.open_outcome(record, "1", {entry: drawn})
            else:
                group.law = drawn

    def _read_outcomes(self, section: Section, mode: str) -> None:
        """BLOCKS and SCENARIOS: a BL or SC line opens an outcome, and the lines after it change entries."""
        scenarios = section.keyword == "SCENARIOS"
        code, group, changed = "SC" if scenarios else "BL", None, set[Entry]()
        for record in section.records:
            if self._opens_outcome(record.words, code):
                group = self._open_scenario(record) if scenarios else self._open_block(record, mode)
                changed.clear()
                continue
            if group is None:
                raise record.expected(f"a {code} line")
            for entry, value in self._entries(record, record.words):
                if entry in changed:
                    raise record.error(f"{self.core.describe(entry)} is given twice under one {code} line")
                changed.add(entry)
                if scenarios and mode != "REPLACE":
                    value = (
                        self.core.value(entry) + value if mode == "ADD" else self.core.value(entry) * value
                    )
                group.entries.setdefault(entry, record)
                group.outcomes[-1][entry] = value

    def _opens_outcome(self, words: list[str], code: str) -> bool:
        if words[0].upper() != code:
            return False
        names_entry = len(words) in (3, 5) and words[1] in self.core.rows and is_number(words[2])
        return not (names_entry and words[0] in self.core.columns)

    def _open_block(self, record: Record, mode: str) -> Group:
        if len(record.words) < 3:
            raise record.expected("BL, a block name, a period and a probability")
        name = record.words[1]
        group = self.groups.setdefault(("block", name, mode), Group(f"block {name}", record, mode))
        # Later outcomes list only what differs from the first.
        group.open_outcome(record, record.words[-1], {}, 0 if group.outcomes else None)
        return group

    def _open_scenario(self, record: Record) -> Group:
        if len(record.words) < 4:
            raise record.expected("SC, a scenario name, its parent, a probability and a period")
        _, name, parent, probability, *_ = record.words
        group = self.groups.setdefault("scenarios", Group("the scenarios", record, "REPLACE"))
        if name in group.names:
            raise record.error(f"scenario '{name}' is defined twice")
        if parent not in group.names and parent.strip("'\"").upper() != "ROOT":
            raise record.error(f"unknown parent scenario '{parent}'")
        group.open_outcome(record, probability, {}, group.names.get(parent))
        group.names[name] = len(group.names)
        return group

    def _is_bound(self, words: list[str]) -> bool:
        if len(words) < 4 or words[0].upper() not in _BOUNDS:
            return False
        return not (words[0] in self.core.columns and words[1] in self.core.rows and is_number(words[2]))

    def _entries(self, record: Record, words: list[str]) -> Iterator[tuple[Entry, float]]:
        if self._is_bound(words):
            if len(words) != 4:
                raise record.expected("a bound type, a set name, a column and a value")
            entry = _BOUNDS[words[0].upper()]._replace(column=self.core.columns.find(words[2], record))
            yield entry, as_bound(record.number(words[3], infinite=True))
            return
        for row, value in record.pairs(words[1:], infinite=True):
            if (words[0], row) not in self.known:
                self.known[words[0], row] = self._entry(record, words[0], row)
            entry = self.known[words[0], row]
            if entry.kind not in ("matrix", "hessian"):
                value = as_bound(value)
            elif math.isinf(value):
                raise record.error("the value is infinite, which only a bound may be")
            yield entry, value

    def _entry(self, record: Record, name: str, row_name: str) -> Entry:
        core = self.core
        if name not in core.columns:
            if name in core.sets["RANGES"]:
                return Entry("range", core.rows.find(row_name, record))
            if self._names_rhs(record, name):
                return Entry("rhs", core.rows.find(row_name, record))
        column = core.columns.find(name, record)
        if core.rows.get(row_name) is None and row_name in core.columns:
            other = core.columns.find(row_name, record)
            return Entry("hessian", min(column, other), max(column, other))
        if core.rows.get(row_name) is None and row_name in core.sets["BOUNDS"]:
            return self._bound_named_by_set(record, column)
        return Entry("matrix", core.rows.find(row_name, record), column)

    def _bound_named_by_set(self, record: Record, column: int) -> Entry:
        """Return the bound that a line "column set value" changes. As in mpi-sppy, it is the last one to
        which the core gives a value, or else the upper bound."""
        types = [kind for kind in self.core.bound_types.get(column, []) if kind in VALUED_BOUNDS]
        sides = [_BOUNDS[_PLAIN_TYPES.get(kind, kind)] for kind in types]
        entry = (sides[-1] if sides else _BOUNDS["UP"])._replace(column=column)
        if len(set(sides)) != 1:
            record.warn(
                f"this line is read as {self.core.describe(entry)}; to choose, write it as UP, LO or FX, "
                "then the set, the column and the value"
            )
        return entry

    def _names_rhs(self, record: Record, name: str) -> bool:
        """Public files often call the right-hand side RHS or RIGHT here, whatever the core calls it."""
        upper = name.upper()
        if name in self.core.sets["RHS"] or upper in (self.rhs_name, "RIGHT") or upper.startswith("RHS"):
            return True
        if not self.core.sets["RHS"] and self.rhs_name is None and self.core.columns.get(name) is None:
            self.rhs_name = upper
            record.warn(f"'{name}' is no column and the core names no right-hand side, so it is read as that")
            return True
        return False


def _continuous_law(record: Record, law: str, first: float, second: float) -> Any:
    """A scipy.stats law, or its only value if it has no spread."""
    from scipy import stats

    if law == "UNIFORM":
        if not -math.inf < first <= second:
            raise record.error(f"the uniform law's ends {first:g} and {second:g} are not finite and in order")
        return stats.uniform(first, second - first) if second > first else first
    if second < 0:
        raise record.error(f"the variance {second:g} is negative")
    if not abs(first) < (math.inf if law == "NORMAL" else 700):
        raise record.error(
            f"the mean {first:g} is too large" + ("" if law == "NORMAL" else " for a logarithm")
        )
    if law == "NORMAL":
        return stats.norm(first, math.sqrt(second)) if second else first
    return stats.lognorm(math.sqrt(second), 0, math.exp(first)) if second else math.exp(first)
