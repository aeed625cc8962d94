"""CVXPY's CallbackParams, whose values a user's function computes from other Parameters.

A callback that reads a random Parameter is random too, so it is called once for each outcome.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.factors import FiniteFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, Table, from_factors, is_enumerated

_REDIRECTING = threading.RLock()


def parameters_read_by(callback: Any) -> list[Any]:
    """Return the Parameters whose values this CallbackParam reads, directly or through others."""
    read: dict[int, Any] = {}

    def lookup(parameter: Any, present: Callable[[], Any]) -> Any:
        if parameter is not callback:
            read[id(parameter)] = parameter
        value = present()
        return np.ones(parameter.shape)[()] if value is None else value

    with _values_from(lookup), np.errstate(all="ignore"):
        try:
            callback.value  # noqa: B018
        except Exception:  # the stand-in values may not suit it; a true fault shows when it is evaluated
            return list(read.values())
    return list(read.values())


def with_callback_values(
    callback: Any, random: Sequence[Any], loadings: Sequence[Sparse], scenarios: Scenarios
) -> tuple[list[Sparse], Scenarios]:
    """Give the scenarios further coordinates that hold the callback's value in each.

    Random Parameter i is loadings[i] @ (ξ, 1). Returns those loadings for the new ξ, followed by the
    callback's, and the new source of ξ.
    """
    loading_of = {id(parameter): loading for parameter, loading in zip(random, loadings, strict=False)}
    inputs = [parameter for parameter in parameters_read_by(callback) if id(parameter) in loading_of]
    while True:
        scenarios, number = _one_finite_factor(callback, inputs, loading_of, scenarios)
        values, missed = _values_by_outcome(callback, inputs, loading_of, scenarios, number)
        if missed is None:
            break
        inputs.append(missed)  # it is read in some outcomes only

    factors = list(scenarios.factors)
    factor, end = factors[number], sum(factor.width for factor in factors[: number + 1])
    assert isinstance(factor, FiniteFactor)
    factors[number] = replace(factor, outcomes=np.vstack([factor.outcomes, values]))
    widened = []
    for loading in loadings:
        gap = sparse.csr_array((loading.shape[0], callback.size))
        widened.append(sparse.hstack([loading[:, :end], gap, loading[:, end:]], format="csr"))
    widened.append(sparse.eye_array(callback.size, scenarios.width + callback.size + 1, k=end, format="csr"))
    return widened, from_factors(factors, scenarios.names if isinstance(scenarios, Table) else ())


def _one_finite_factor(
    callback: Any, inputs: list[Any], loading_of: dict[int, Sparse], scenarios: Scenarios
) -> tuple[Scenarios, int]:
    """Return a source of the same scenarios in which one finite factor drives all inputs, and its number."""
    factors = scenarios.factors
    factor_of_coordinate = np.repeat(np.arange(len(factors)), [factor.width for factor in factors])
    coordinates = [loading_of[id(parameter)][:, :-1].nonzero()[1] for parameter in inputs]
    involved = np.unique(factor_of_coordinate[np.concatenate([np.empty(0, int), *coordinates])]).tolist()
    if not involved:  # the inputs are the same in every row of a table
        involved = [number for number, factor in enumerate(factors) if isinstance(factor, FiniteFactor)][:1]
    if len(involved) == 1 and isinstance(factors[involved[0]], FiniteFactor):
        return scenarios, involved[0]
    if is_enumerated(scenarios):
        return scenarios.listed(), 0
    raise InputError(
        f"the CallbackParam {callback.name()} depends on {', '.join(own.name() for own in inputs)}, whose "
        "outcomes cannot be listed, so it cannot be computed for each. Write it as an expression of the "
        "Parameters, give it its own part of an sc.Joint sampler, or give a table of samples"
    )


class _UnexpectedInput(BaseException):
    """Passes through a callback that reads a random Parameter which was not known to be an input."""


def _values_by_outcome(
    callback: Any, inputs: list[Any], loading_of: dict[int, Sparse], scenarios: Scenarios, number: int
) -> tuple[Floats, Any]:
    """Return the callback's entries in each outcome of a factor, or else a further input that it reads."""
    factor = scenarios.factors[number]
    assert isinstance(factor, FiniteFactor)
    start, count = sum(own.width for own in scenarios.factors[:number]), len(factor.probabilities)
    tables = {}
    for parameter in inputs:
        loading = loading_of[id(parameter)]
        entries = loading[:, start : start + factor.width] @ factor.outcomes + loading[:, [-1]].toarray()
        tables[id(parameter)] = entries.T.reshape(count, *parameter.shape)

    def lookup(parameter: Any, present: Callable[[], Any]) -> Any:
        if id(parameter) in tables:
            return tables[id(parameter)][outcome].copy()
        if id(parameter) in loading_of:
            raise _UnexpectedInput(parameter)
        return present()

    values = np.empty((callback.size, count))
    with _values_from(lookup):
        for outcome in range(count):
            try:
                values[:, outcome] = value_of(callback).ravel()
            except _UnexpectedInput as unexpected:
                return values, unexpected.args[0]
            except InputError as error:
                place = scenarios.label(outcome) if isinstance(scenarios, Table) else f"outcome {outcome}"
                raise InputError(f"{error}, in {place}") from None
    return values, None


def value_of(callback: Any) -> Floats:
    """Return the callback's present value, or raise an InputError that names it."""
    try:
        value = callback.value
    except Exception as error:
        raise InputError(f"the CallbackParam {callback.name()} raised {error!r}") from error
    entries = np.asarray(value.toarray() if sparse.issparse(value) else value, np.float64)
    if not np.isfinite(entries).all():
        raise InputError(f"the CallbackParam {callback.name()} has no finite value")
    return entries


@contextmanager
def _values_from(lookup: Callable[[Any, Callable[[], Any]], Any]) -> Iterator[None]:
    """Within this, reading any Parameter's value in this thread calls lookup(parameter, its usual getter).

    A callback is opaque, so this is the one way to see what it reads. No Parameter is changed.
    """
    thread = threading.get_ident()

    def redirected(usual: property, convert: Callable[[Any], Any]) -> property:
        def get(parameter: Any) -> Any:
            if threading.get_ident() != thread:
                return usual.__get__(parameter)
            return convert(lookup(parameter, lambda: usual.__get__(parameter)))

        return property(get, usual.fset)

    places: list[tuple[Any, str, Callable[[Any], Any]]] = [
        (cp.Parameter, "value", lambda value: value),
        (cp.CallbackParam, "value", lambda value: value),
        (cp.Parameter, "value_sparse", sparse.coo_array),
    ]
    with _REDIRECTING:
        originals = [(kind, name, getattr(kind, name), name in kind.__dict__) for kind, name, _ in places]
        try:
            for kind, name, convert in places:
                setattr(kind, name, redirected(getattr(kind, name), convert))
            yield
        finally:
            for kind, name, usual, defined_there in originals:
                setattr(kind, name, usual)
                if not defined_there:
                    delattr(kind, name)
