"""The random parameters of a CVXPY model, and the arrays, tables and laws given for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Sparse
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.io.tables.reading import is_table, read_table
from scenarist.problems.io.tables.table import ScenarioTable
from scenarist.problems.modelling.cvxpy.callbacks import parameters_read_by, value_of, with_callback_values
from scenarist.problems.uncertainty.arguments import Argument, holds_distribution, parse, shape_of
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.problems.uncertainty.random_data import combine, least_values, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios


@dataclass
class RandomParameters:
    """The Parameters that were given scenarios, followed by the CallbackParams that read any of those."""

    probabilities: Any
    parameters: list[Any] = field(default_factory=list)
    _values: list[Any] = field(default_factory=list)
    _labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, in_model: Sequence[Any], scenarios: Any, probabilities: Any) -> "RandomParameters":
        """`in_model` is all the model's parameters. Those that only its callbacks read may be random too."""
        inputs = {id(own): parameters_read_by(own) for own in in_model if isinstance(own, cp.CallbackParam)}
        distinct = {id(own): own for group in (in_model, *inputs.values()) for own in group}
        everything = list(distinct.values())
        random, names = cls(probabilities), [parameter.name() for parameter in everything]
        tables: dict[Any, ScenarioTable] = {}
        if is_table(scenarios):
            table = tables[None] = read_table(scenarios, names, "scenarios")
            for parameter in everything:
                if (values := table._quantity(parameter.name(), parameter.shape)) is not None:
                    random._add(parameter, values, names)
            if not random.parameters:
                raise InputError(
                    f"no column of {table!r} is named for a parameter; they are {', '.join(names)}"
                )
        elif isinstance(scenarios, Mapping):
            for key, value in scenarios.items():
                parameter = _parameter(everything, key)
                if is_table(value):
                    source = str(value) if isinstance(value, str | PathLike) else id(value)
                    if source not in tables:
                        tables[source] = read_table(value, names, _place(parameter))
                    value = tables[source]._only_quantity(parameter.name(), parameter.shape)
                random._add(parameter, value, [])
        else:
            raise InputError(
                "scenarios: expected {parameter: array or law}, a pandas, polars or Arrow table, or a path"
            )
        for table in tables.values():
            random._adopt(table)
        given = {id(parameter) for parameter in random.parameters}
        for parameter in in_model:
            if id(parameter) in given:
                continue
            if any(id(own) in given for own in inputs.get(id(parameter), ())):
                random.parameters.append(parameter)
            elif isinstance(parameter, cp.CallbackParam):
                value_of(parameter)
            elif parameter.value is None:
                raise InputError(f"the parameter {parameter.name()} has neither scenarios nor a value")
        return random

    def _add(self, parameter: Any, value: Any, names: Sequence[str]) -> None:
        if any(parameter is own for own in self.parameters):
            raise InputError(f"{_place(parameter)} is given twice")
        if names.count(parameter.name()) > 1:
            raise InputError(
                f"two parameters are named {parameter.name()}, so columns cannot tell them apart"
            )
        self.parameters.append(parameter)
        self._values.append(value)

    def _adopt(self, table: ScenarioTable) -> None:
        self._labels = self._labels or table.labels or ()
        if unused := table._unused():
            warn(f"{table._source}: no parameter takes the columns {unused}")
        if table.probabilities is None:
            return
        if self.probabilities is not None and not (
            np.shape(self.probabilities) == (len(table),)
            and np.allclose(self.probabilities, table.probabilities, atol=0)
        ):
            raise InputError(f"{table._source}: its probabilities differ from the others given")
        self.probabilities = table.probabilities

    def loadings(
        self, needs_sign: Callable[[Any], bool], logical: Sequence[Any]
    ) -> tuple[list[Sparse], Scenarios]:
        """Return for each parameter the matrix that turns (ξ, 1) into its row-major entries, and the source
        of ξ. Parameters among `logical` must be 0 or 1."""
        given, callbacks = self.parameters[: len(self._values)], self.parameters[len(self._values) :]
        arguments: dict[str, Argument] = {}
        for parameter, value in zip(given, self._values, strict=True):
            place = _place(parameter) + "'" * sum(own.startswith(_place(parameter)) for own in arguments)
            arguments[place] = parse(place, _shaped(place, value, parameter.shape), parameter.shape)
        terms, scenarios = combine(arguments, self.probabilities, {}, self._labels)
        loadings = [
            loading_of(own, parameter.size, scenarios.width)
            for parameter, own in zip(given, terms.values(), strict=True)
        ]
        for callback in callbacks:
            loadings, scenarios = with_callback_values(callback, given, loadings, scenarios)
        for parameter, loading in zip(self.parameters, loadings, strict=True):
            _check_attributes(parameter, loading, scenarios, needs_sign)
            if any(parameter is leaf for leaf in logical) and not _is_binary(loading, scenarios):
                raise InputError(f"{_place(parameter)}: is used in cp.logic, so it must always be 0 or 1")
        return loadings, scenarios


def _place(parameter: Any) -> str:
    return f"scenarios[{parameter.name()}]"


def _parameter(everything: Sequence[Any], key: Any) -> Any:
    found = [own for own in everything if own is key or (isinstance(key, str) and own.name() == key)]
    if len(found) != 1:
        raise InputError(f"scenarios: {key} is not {'one' if found else 'a'} Parameter of the problem")
    return found[0]


def _shaped(place: str, value: Any, shape: tuple[int, ...]) -> Any:
    found = shape_of(place, value)
    if holds_distribution(value):
        return np.full(shape, np.array(value, object)) if found == () and len(shape) > 1 else value
    if found[1:] == shape and found:
        return value
    if found and np.prod(found[1:]) == np.prod(shape) and len(found) <= 2 and not sparse.issparse(value):
        return np.reshape(value, (-1, *shape))  # a column per entry
    raise InputError(
        f"{place}: expected shape ({', '.join(['scenarios', *map(str, shape)])}) or a law, got {found}"
    )


def _is_binary(loading: Sparse, scenarios: Scenarios) -> bool:
    """Return whether a parameter, each of whose entries is a constant or a coordinate, is always 0 or 1."""
    binary: list[bool] = []
    for factor in scenarios.factors:
        if isinstance(factor, FiniteFactor):
            binary += [bool(np.isin(outcomes, (0, 1)).all()) for outcomes in factor.outcomes]
        else:
            binary += [False] * factor.width
    constants, coordinates = loading[:, [-1]].toarray(), loading[:, :-1].nonzero()[1]
    return bool(np.isin(constants, (0, 1)).all()) and all(binary[j] for j in coordinates)


def _check_attributes(
    parameter: Any, loading: Sparse, scenarios: Scenarios, needs_sign: Callable[[Any], bool]
) -> None:
    """CVXPY relies on what a parameter declares, so every outcome must bear that out."""
    attributes, place = parameter.attributes, _place(parameter)
    signs = [sign for sign, holds in ((1, parameter.is_nonneg()), (-1, parameter.is_nonpos())) if holds]
    symmetric = attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]
    if not (signs or symmetric or attributes["diag"] or parameter.sparse_idx is not None):
        return
    index = np.arange(parameter.size).reshape(parameter.shape)
    tests = [(sign * loading, f"is not {'nonneg' if sign > 0 else 'nonpos'}") for sign in signs]
    if symmetric:
        tests.append((loading - loading[index.swapaxes(-1, -2).ravel()], "is not symmetric"))
    allowed = (
        np.eye(parameter.shape[-1], dtype=bool) if attributes["diag"] else np.ones(parameter.shape, bool)
    )
    if parameter.sparse_idx is not None:
        allowed[...] = False
        allowed[parameter.sparse_idx] = True
    outside = sparse.diags_array(1.0 * ~np.broadcast_to(allowed, parameter.shape).ravel()) @ loading
    tests += [(sign * outside, "is not zero outside its pattern") for sign in (1, -1)]
    for rows, cause in tests:
        least, finite = least_values(rows, scenarios)
        wrong = np.flatnonzero(
            least < -1e-9 * symmetric * (1 + np.abs(loading[:, :-1] @ np.abs(scenarios.mean())))
        )
        if len(wrong) == 0:
            continue
        entry = parameter.name() + str(list(map(int, np.unravel_index(wrong[0], parameter.shape)))) * bool(
            parameter.shape
        )
        if finite[wrong[0]] or cause[-6:] not in ("nonneg", "nonpos") or needs_sign(parameter):
            raise InputError(f"{place}: in some scenario {entry} {cause}, as the Parameter declares")
        warn(
            f"{place}: under its law {entry} {cause} in all outcomes. Convexity does not rely on that sign, "
            "but if a constraint does, the problem is infeasible; truncate the distribution to rule that out"
        )
