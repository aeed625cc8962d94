"""Matches a CVXPY model's Parameters with the arrays, tables and distributions that the user gave."""

from collections.abc import Callable, Mapping, Sequence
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
from scenarist.problems.modelling.cvxpy.parameter_checks import check_attributes, check_binary, place_of
from scenarist.problems.uncertainty.arguments import (
    ParsedArgument,
    holds_distribution,
    parse_random,
    shape_of,
)
from scenarist.problems.uncertainty.random_data import combine_arguments, loading_of
from scenarist.problems.uncertainty.scenarios import Scenarios


class RandomParameters:
    """The random Parameters of a model, with the data for them.

    `scenarios` and `probabilities` are the arguments of `from_cvxpy`. They may also cover Parameters that are
    not in the model, but that its CallbackParams read. A Parameter that is not random must have a value.
    """

    def __init__(self, model_parameters: Sequence[cp.Parameter], scenarios: Any, probabilities: Any) -> None:
        self._given: list[cp.Parameter] = []  # the Parameters that have scenarios
        self._data: list[Any] = []  # what the user gave for each of those
        self._probabilities = probabilities
        self._labels: tuple[str, ...] = ()  # of the scenarios, if a table has them

        callback_inputs = {
            id(parameter): parameters_read_by(parameter)
            for parameter in model_parameters
            if isinstance(parameter, cp.CallbackParam)
        }
        groups = [model_parameters, *callback_inputs.values()]
        candidates = list({id(parameter): parameter for group in groups for parameter in group}.values())
        if is_table(scenarios):
            tables = [self._read_table(candidates, scenarios)]
        elif isinstance(scenarios, Mapping):
            tables = self._read_mapping(candidates, scenarios)
        else:
            raise InputError(
                "scenarios: expected {parameter: array or distribution}, a pandas, polars or Arrow table, "
                "or a path"
            )
        for table in tables:
            self._take_labels_and_probabilities(table)
        self._callbacks = _random_callbacks(model_parameters, self._given, callback_inputs)

    @property
    def parameters(self) -> list[cp.Parameter]:
        """The Parameters that were given scenarios, followed by the CallbackParams that read any of those."""
        return self._given + self._callbacks

    def loadings(
        self, needs_sign: Callable[[cp.Parameter], bool], logical_leaves: Sequence[cp.Expression]
    ) -> tuple[list[Sparse], Scenarios]:
        """Return each Parameter's loading, and the distribution of the scenario vector ξ.

        A loading is the matrix that turns (ξ, 1) into the Parameter's entries, row by row. The scenarios are
        checked against each Parameter's attributes, for which `needs_sign` tells whether convexity rests on
        its sign. Parameters among the `logical_leaves` must be 0 or 1.
        """
        terms, scenarios = combine_arguments(self._arguments(), self._probabilities, {}, self._labels)
        loadings = [
            loading_of(parameter_terms, parameter.size, scenarios.width)
            for parameter, parameter_terms in zip(self._given, terms.values(), strict=True)
        ]
        for callback in self._callbacks:
            loadings, scenarios = with_callback_values(callback, self._given, loadings, scenarios)
        for parameter, loading in zip(self.parameters, loadings, strict=True):
            check_attributes(parameter, loading, scenarios, needs_sign)
            if any(parameter is leaf for leaf in logical_leaves):
                check_binary(parameter, loading, scenarios)
        return loadings, scenarios

    def _arguments(self) -> dict[str, ParsedArgument]:
        """Return the checked data of each Parameter, by what messages call them."""
        arguments: dict[str, ParsedArgument] = {}
        for parameter, data in zip(self._given, self._data, strict=True):
            place = place_of(parameter)
            while place in arguments:  # primes tell Parameters of one name apart
                place += "'"
            arguments[place] = parse_random(place, _reshaped(place, data, parameter.shape), parameter.shape)
        return arguments

    def _read_table(self, candidates: Sequence[cp.Parameter], source: Any) -> ScenarioTable:
        """Add every Parameter that has columns in one table, and return that table."""
        names = [parameter.name() for parameter in candidates]
        table = read_table(source, names, "scenarios")
        for parameter in candidates:
            values = table.find_quantity(parameter.name(), parameter.shape)
            if values is None:
                continue
            if names.count(parameter.name()) > 1:
                raise InputError(
                    f"two parameters are named {parameter.name()}, so columns cannot tell them apart"
                )
            self._add(parameter, values)
        if not self._given:
            raise InputError(f"no column of {table!r} is named for a parameter; they are {', '.join(names)}")
        return table

    def _read_mapping(
        self, candidates: Sequence[cp.Parameter], scenarios: Mapping[Any, Any]
    ) -> list[ScenarioTable]:
        """Add the Parameters that are the keys of a mapping, and return the tables among its values."""
        names = [parameter.name() for parameter in candidates]
        tables: dict[str | int, ScenarioTable] = {}  # each is read once, however many Parameters use it
        for key, data in scenarios.items():
            parameter = _find_parameter(candidates, key)
            if is_table(data):
                identity = str(data) if isinstance(data, str | PathLike) else id(data)
                if identity not in tables:
                    tables[identity] = read_table(data, names, place_of(parameter))
                self._add(parameter, tables[identity].sole_quantity(parameter.name(), parameter.shape))
            else:
                self._add(parameter, data)
        return list(tables.values())

    def _add(self, parameter: cp.Parameter, data: Any) -> None:
        if any(parameter is earlier for earlier in self._given):
            raise InputError(f"{place_of(parameter)} is given twice")
        self._given.append(parameter)
        self._data.append(data)

    def _take_labels_and_probabilities(self, table: ScenarioTable) -> None:
        """Use a table's scenario labels and probabilities, and warn of columns that no Parameter took."""
        if table.labels and not self._labels:
            self._labels = table.labels
        unused_columns = table.describe_unused_columns()
        if unused_columns:
            warn(f"{table.source}: no parameter takes the columns {unused_columns}")
        if table.probabilities is None:
            return
        if self._probabilities is not None:
            same_length = np.shape(self._probabilities) == (len(table),)
            if not (same_length and np.allclose(self._probabilities, table.probabilities, atol=0)):
                raise InputError(f"{table.source}: its probabilities differ from the others given")
        self._probabilities = table.probabilities


def _random_callbacks(
    model_parameters: Sequence[cp.Parameter],
    given: Sequence[cp.Parameter],
    callback_inputs: dict[int, list[cp.Parameter]],
) -> list[cp.CallbackParam]:
    """Return the CallbackParams that read a `given` Parameter, and check that all the others have values."""
    given_ids = {id(parameter) for parameter in given}
    callbacks = []
    for parameter in model_parameters:
        if id(parameter) in given_ids:
            continue
        if any(id(read) in given_ids for read in callback_inputs.get(id(parameter), ())):
            callbacks.append(parameter)
        elif isinstance(parameter, cp.CallbackParam):
            value_of(parameter)  # which raises an error if there is none
        elif parameter.value is None:
            raise InputError(f"the parameter {parameter.name()} has neither scenarios nor a value")
    return callbacks


def _find_parameter(candidates: Sequence[cp.Parameter], key: object) -> cp.Parameter:
    """Return the Parameter that a key of `scenarios` stands for, which is that Parameter or its name."""
    if isinstance(key, str):
        found = [parameter for parameter in candidates if parameter.name() == key]
    else:
        found = [parameter for parameter in candidates if parameter is key]
    if len(found) != 1:
        raise InputError(f"scenarios: {key} is not {'one' if found else 'a'} Parameter of the problem")
    return found[0]


def _reshaped(place: str, data: Any, shape: tuple[int, ...]) -> Any:
    """Return the data for a Parameter of this shape in a form that `parse` accepts.

    A scalar distribution is repeated for every entry of a matrix. An array needs a scenario axis, after which
    it may have the Parameter's shape or one column per entry.
    """
    given_shape = shape_of(place, data)
    if holds_distribution(data):
        if given_shape == () and len(shape) > 1:
            return np.full(shape, np.array(data, object))
        return data
    if given_shape and given_shape[1:] == shape:
        return data
    has_column_per_entry = len(given_shape) in (1, 2) and np.prod(given_shape[1:]) == np.prod(shape)
    if has_column_per_entry and not sparse.issparse(data):
        return np.reshape(data, (-1, *shape))
    expected = ", ".join(["scenarios", *map(str, shape)])
    raise InputError(f"{place}: expected shape ({expected}) or a distribution, got {given_shape}")
