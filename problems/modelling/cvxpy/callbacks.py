"""CVXPY's CallbackParams, whose values a user's function computes from other Parameters.

A callback that reads a random Parameter is random too, so it is called once for each outcome, and its values
become further coordinates of the scenario vector ξ. A random Parameter's loading is the matrix that turns
(ξ, 1) into its entries.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.problems.uncertainty.scenarios import (
    ListedScenarios,
    Scenarios,
    is_enumerated,
    scenarios_from_factors,
)

# Gives the value that a Parameter should appear to have, from the Parameter and a getter of its actual value.
Interceptor: TypeAlias = Callable[[cp.Parameter, Callable[[], Any]], Any]

_INTERCEPTION_LOCK = threading.RLock()


class _UnexpectedInput(BaseException):
    """Raised when a callback reads a random Parameter that was not known to be one of its inputs.

    It is no `Exception`, so that it passes through any handlers in the user's function.
    """

    def __init__(self, parameter: cp.Parameter) -> None:
        super().__init__()
        self.parameter = parameter


def value_of(callback: cp.CallbackParam) -> Floats:
    """Return the callback's present value, or raise an InputError that names it."""
    try:
        value = callback.value
    except Exception as error:
        raise InputError(f"the CallbackParam {callback.name()} raised {error!r}") from error
    entries = np.asarray(value.toarray() if sparse.issparse(value) else value, np.float64)
    if not np.isfinite(entries).all():
        raise InputError(f"the CallbackParam {callback.name()} has no finite value")
    return entries


def parameters_read_by(callback: cp.CallbackParam) -> list[cp.Parameter]:
    """Return the Parameters that a trial call of the callback reads, directly or through other callbacks."""
    read: dict[int, cp.Parameter] = {}

    def record(parameter: cp.Parameter, actual_value: Callable[[], Any]) -> Any:
        if parameter is not callback:
            read[id(parameter)] = parameter
        value = actual_value()
        return np.ones(parameter.shape)[()] if value is None else value

    # The ones that stand in for missing values may make the callback fail. A true fault shows later.
    with _intercepting_values(record), np.errstate(all="ignore"), suppress(Exception):
        _ = callback.value
    return list(read.values())


def with_callback_values(
    callback: cp.CallbackParam,
    random_parameters: Sequence[cp.Parameter],
    loadings: Sequence[Sparse],
    scenarios: Scenarios,
) -> tuple[list[Sparse], Scenarios]:
    """Give ξ further coordinates that hold the callback's value in each scenario.

    `loadings` starts with those of the random Parameters. Returns all the loadings for the new ξ, followed by
    the callback's, and the distribution of the new ξ.
    """
    loading_of = {
        id(parameter): loading for parameter, loading in zip(random_parameters, loadings, strict=False)
    }
    inputs = [parameter for parameter in parameters_read_by(callback) if id(parameter) in loading_of]
    while True:
        scenarios, number = _with_inputs_in_one_factor(callback, inputs, loading_of, scenarios)
        try:
            values = _values_by_outcome(callback, inputs, loading_of, scenarios, number)
            break
        except _UnexpectedInput as unexpected:  # it is read in some outcomes only
            inputs.append(unexpected.parameter)

    # The new coordinates are inserted at the end of those of the inputs' factor.
    factors = list(scenarios.factors)
    input_factor = factors[number]
    assert isinstance(input_factor, FiniteFactor)
    end = sum(factor.width for factor in factors[: number + 1])
    factors[number] = replace(input_factor, outcomes=np.vstack([input_factor.outcomes, values]))
    new_loadings = []
    for loading in loadings:
        zeros = sparse.csr_array((loading.shape[0], callback.size))
        new_loadings.append(sparse.hstack([loading[:, :end], zeros, loading[:, end:]], format="csr"))
    new_width = scenarios.width + callback.size
    new_loadings.append(sparse.eye_array(callback.size, new_width + 1, k=end, format="csr"))
    names = scenarios.names if isinstance(scenarios, ListedScenarios) else ()
    return new_loadings, scenarios_from_factors(factors, names)


def _with_inputs_in_one_factor(
    callback: cp.CallbackParam,
    inputs: list[cp.Parameter],
    loading_of: dict[int, Sparse],
    scenarios: Scenarios,
) -> tuple[Scenarios, int]:
    """Return the same scenarios in a form where one finite factor gives all the inputs, and its number."""
    factors = scenarios.factors
    factor_of_coordinate = np.repeat(np.arange(len(factors)), [factor.width for factor in factors])
    coordinates = [loading_of[id(parameter)][:, :-1].nonzero()[1] for parameter in inputs]
    involved = np.unique(factor_of_coordinate[np.concatenate([np.empty(0, int), *coordinates])]).tolist()
    if not involved:  # the inputs are the same in every row of a table, so any finite factor will do
        involved = [number for number, factor in enumerate(factors) if isinstance(factor, FiniteFactor)][:1]
    if len(involved) == 1 and isinstance(factors[involved[0]], FiniteFactor):
        return scenarios, involved[0]
    if is_enumerated(scenarios):
        return scenarios.listed(), 0
    input_names = ", ".join(parameter.name() for parameter in inputs)
    raise InputError(
        f"the CallbackParam {callback.name()} depends on {input_names}, whose "
        "outcomes cannot be listed, so it cannot be computed for each. Write it as an expression of the "
        "Parameters, give it its own part of an sc.Joint sampler, or give a table of samples"
    )


def _values_by_outcome(
    callback: cp.CallbackParam,
    inputs: list[cp.Parameter],
    loading_of: dict[int, Sparse],
    scenarios: Scenarios,
    factor_number: int,
) -> Floats:
    """Return the callback's entries (entries × outcomes) in each outcome of the factor of its inputs.

    Raises _UnexpectedInput if it reads a random Parameter that is not among `inputs`.
    """
    factor = scenarios.factors[factor_number]
    assert isinstance(factor, FiniteFactor)
    start = sum(earlier.width for earlier in scenarios.factors[:factor_number])
    count = len(factor.probabilities)
    outcomes_of = {}
    for parameter in inputs:
        loading = loading_of[id(parameter)]
        entries = loading[:, start : start + factor.width] @ factor.outcomes + loading[:, [-1]].toarray()
        outcomes_of[id(parameter)] = entries.T.reshape(count, *parameter.shape)

    def value_in_outcome(parameter: cp.Parameter, actual_value: Callable[[], Any]) -> Any:
        if id(parameter) in outcomes_of:
            return outcomes_of[id(parameter)][outcome].copy()  # `outcome` is that of the loop below
        if id(parameter) in loading_of:
            raise _UnexpectedInput(parameter)
        return actual_value()

    values = np.empty((callback.size, count))
    with _intercepting_values(value_in_outcome):
        for outcome in range(count):
            try:
                values[:, outcome] = value_of(callback).ravel()
            except InputError as error:
                place = (
                    scenarios.label(outcome)
                    if isinstance(scenarios, ListedScenarios)
                    else f"outcome {outcome}"
                )
                raise InputError(f"{error}, in {place}") from None
    return values


@contextmanager
def _intercepting_values(interceptor: Interceptor) -> Iterator[None]:
    """Make every Parameter's value come from the interceptor, in this thread and within this context.

    A callback is opaque, so patching CVXPY's properties is the one way to see what it reads. No Parameter is
    changed.
    """
    thread = threading.get_ident()

    def intercepted(original: property, convert: Callable[[Any], Any]) -> property:
        def get(parameter: cp.Parameter) -> Any:
            if threading.get_ident() != thread:
                return original.__get__(parameter)
            return convert(interceptor(parameter, lambda: original.__get__(parameter)))

        return property(get, original.fset)

    # Each property's class and name, and the conversion of a value to the form that the property returns.
    properties: list[tuple[type, str, Callable[[Any], Any]]] = [
        (cp.Parameter, "value", lambda value: value),
        (cp.CallbackParam, "value", lambda value: value),
        (cp.Parameter, "value_sparse", sparse.coo_array),
    ]
    with _INTERCEPTION_LOCK:
        saved = [(cls, name, getattr(cls, name), name not in cls.__dict__) for cls, name, _ in properties]
        try:
            for cls, name, convert in properties:
                setattr(cls, name, intercepted(getattr(cls, name), convert))
            yield
        finally:
            for cls, name, original, was_inherited in saved:
                setattr(cls, name, original)
                if was_inherited:
                    delattr(cls, name)
