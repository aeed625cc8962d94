"""Reads a stoch file, which gives the distribution of the core's random entries.

An INDEP section lists independent entries, a BLOCKS section independent groups of entries, and a SCENARIOS
section whole scenarios.
"""

import math
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from scenarist.problems.io.smps.core import Core, Entry
from scenarist.problems.io.smps.records import Keywords, Record, Section, is_number, parse_sections
from scenarist.problems.io.smps.stoch import MODES, RandomGroup
from scenarist.problems.io.smps.stoch_entries import EntryParser
from scenarist.problems.io.text import read_lines

_KEYWORDS = Keywords(
    supported={"STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS"},
    unsupported={
        "CHANCE": "chance constraints",
        "ICC": "integrated chance constraints",
        "SIMPLE": "simple-recourse penalties",
        "ROBUST": "robust penalties",
        "PLINQUAD": "piecewise linear-quadratic penalties",
        "NODES": "trees given by nodes",
        "DISTRIB": "separately declared distributions",
    },
)
_CONTINUOUS_FAMILIES = {"NORMAL", "UNIFORM", "LOGNORM", "LOGNORMAL"}
_MAX_LOG_MEAN = 700  # exp overflows a little above this


def read_stoch(path: Path, core: Core) -> list[RandomGroup]:
    """Return the independent groups of random entries in a stoch file, in order of appearance."""
    return parse_sections(
        path, read_lines(path), _KEYWORDS, lambda sections: _StochReader(core).read(sections)
    )


class _StochReader:
    """Gathers the lines of a stoch file into groups. A group's lines need not be adjacent."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._parser = EntryParser(core)
        self._groups: dict[Hashable, RandomGroup] = {}  # by a key that all of a group's lines share

    def read(self, sections: list[Section]) -> list[RandomGroup]:
        """Return the groups that these sections define."""
        for section in sections:
            if section.keyword in ("STOCH", "NAME"):
                if section.records:
                    raise section.records[0].unexpected("INDEP, BLOCKS or SCENARIOS")
                continue
            family, mode = _family_and_mode(section)
            if section.keyword != "INDEP":
                self._read_outcomes(section, mode)
            elif family == "DISCRETE":
                self._read_discrete_entries(section, mode)
            else:
                self._read_continuous_entries(section, family, mode)
        return list(self._groups.values())

    def _read_discrete_entries(self, section: Section, mode: str) -> None:
        """Read INDEP DISCRETE, in which each line gives one outcome of an entry and its probability."""
        for record in section.records:
            entry, value = self._parse_independent_entry(record)
            key = (entry, mode)
            if key not in self._groups:
                self._groups[key] = RandomGroup(self._core.describe(entry), record, mode, {entry: record})
            self._groups[key].add_outcome(record, probability=record.words[-1], changes={entry: value})

    def _read_continuous_entries(self, section: Section, family: str, mode: str) -> None:
        """Read an INDEP section in which each line gives the two parameters of an entry's distribution."""
        for record in section.records:
            entry, first_parameter = self._parse_independent_entry(record)
            second_parameter = record.parse_number(record.words[-1])
            distribution = _continuous_distribution(record, family, first_parameter, second_parameter)
            group = RandomGroup(self._core.describe(entry), record, mode, {entry: record})
            if isinstance(distribution, float):
                group.add_outcome(record, probability="1", changes={entry: distribution})
            else:
                group.distribution = distribution
            self._groups[record.line] = group

    def _parse_independent_entry(self, record: Record) -> tuple[Entry, float]:
        """Return the entry and value that start an INDEP line. An optional period and a number follow."""
        words = record.words
        length = 4 if self._parser.is_bound_line(words) else 3
        if len(words) <= length or any(map(is_number, words[length:-2])):
            raise record.unexpected("a column, a row, a value, an optional period and a probability")
        [(entry, value)] = self._parser.parse(record, words[:length])
        return entry, value

    def _read_outcomes(self, section: Section, mode: str) -> None:
        """Read BLOCKS or SCENARIOS. A BL or SC line opens an outcome, and the next lines set its entries."""
        core = self._core
        are_scenarios = section.keyword == "SCENARIOS"
        code = "SC" if are_scenarios else "BL"
        # All scenarios form one group, whose mode is REPLACE. So any other mode is applied here.
        add_to_core = are_scenarios and mode == "ADD"
        multiply_core = are_scenarios and mode == "MULTIPLY"
        group = None
        for record in section.records:
            if self._opens_outcome(record.words, code):
                group = (
                    self._open_scenario(record) if are_scenarios else self._open_block_outcome(record, mode)
                )
                continue
            if group is None:
                raise record.unexpected(f"a {code} line")
            outcome = group.outcomes[-1]
            for entry, value in self._parser.parse(record, record.words):
                if entry in outcome:
                    raise record.error(f"{core.describe(entry)} is given twice under one {code} line")
                if add_to_core:
                    value = core.value(entry) + value
                elif multiply_core:
                    value = core.value(entry) * value
                outcome[entry] = value
                group.entries.setdefault(entry, record)

    def _opens_outcome(self, words: list[str], code: str) -> bool:
        """Return whether a line starts with the code BL or SC, rather than with a column of that name."""
        if words[0].upper() != code:
            return False
        sets_matrix_entry = (
            len(words) in (3, 5)
            and words[0] in self._core.columns
            and words[1] in self._core.rows
            and is_number(words[2])
        )
        return not sets_matrix_entry

    def _open_block_outcome(self, record: Record, mode: str) -> RandomGroup:
        """Add the outcome that a line "BL block period probability" opens, and return its block."""
        if len(record.words) < 3:
            raise record.unexpected("BL, a block name, a period and a probability")
        name = record.words[1]
        key = ("block", name, mode)
        if key not in self._groups:
            self._groups[key] = RandomGroup(f"block {name}", record, mode)
        group = self._groups[key]
        parent = 0 if group.outcomes else None  # later outcomes list only what differs from the first
        group.add_outcome(record, probability=record.words[-1], changes={}, parent=parent)
        return group

    def _open_scenario(self, record: Record) -> RandomGroup:
        """Add the scenario that a line "SC name parent probability period" opens, and return their group."""
        if len(record.words) < 4:
            raise record.unexpected("SC, a scenario name, its parent, a probability and a period")
        _, name, parent_name, probability, *_ = record.words
        if "scenarios" not in self._groups:
            self._groups["scenarios"] = RandomGroup("the scenarios", record, "REPLACE")
        group = self._groups["scenarios"]
        if name in group.scenario_indices:
            raise record.error(f"scenario '{name}' is defined twice")
        parent = group.scenario_indices.get(parent_name)
        if parent is None and parent_name.strip("'\"").upper() != "ROOT":
            raise record.error(f"unknown parent scenario '{parent_name}'")
        group.add_outcome(record, probability, changes={}, parent=parent)
        group.scenario_indices[name] = len(group.scenario_indices)
        return group


def _family_and_mode(section: Section) -> tuple[str, str]:
    """Return the family of distributions and the mode in a header. The defaults are DISCRETE and REPLACE."""
    mode = next((word for word in section.qualifiers if word in MODES), "REPLACE")
    family = " ".join(word for word in section.qualifiers if word != mode) or "DISCRETE"
    is_supported = family == "DISCRETE" or (section.keyword == "INDEP" and family in _CONTINUOUS_FAMILIES)
    if not is_supported:
        raise section.header.error(
            f"{section.keyword} {family} is not supported; the distributions are DISCRETE and, under INDEP, "
            "NORMAL, UNIFORM and LOGNORM, with REPLACE, ADD or MULTIPLY"
        )
    return family, mode


def _continuous_distribution(record: Record, family: str, first: float, second: float) -> Any:
    """Return the scipy.stats distribution with two parameters, or its only value if it is degenerate.

    For UNIFORM the parameters are the two ends. For NORMAL they are the mean and the variance, and for
    LOGNORM the mean and the variance of the logarithm.
    """
    from scipy import stats

    if family == "UNIFORM":
        lower, upper = first, second
        if not -math.inf < lower <= upper:
            raise record.error(
                f"the uniform distribution's ends {lower:g} and {upper:g} are not finite and in order"
            )
        return stats.uniform(lower, upper - lower) if upper > lower else lower

    mean, variance = first, second
    if variance < 0:
        raise record.error(f"the variance {variance:g} is negative")
    if family == "NORMAL":
        if not math.isfinite(mean):
            raise record.error(f"the mean {mean:g} is too large")
        return stats.norm(mean, math.sqrt(variance)) if variance > 0 else mean

    if not abs(mean) < _MAX_LOG_MEAN:
        raise record.error(f"the mean {mean:g} is too large for a logarithm")
    median = math.exp(mean)
    return stats.lognorm(math.sqrt(variance), 0, median) if variance > 0 else median
