"""Checked arguments, joined into entries that are affine in one scenario vector ξ."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Ints, Sparse, as_floats, rows_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.arguments import Argument
from scenarist.problems.uncertainty.distributions import Joint, normalised
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor, SamplerFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, from_factors

CHECKED_DRAWS = 1024  # of a sampler, whose support is unknown


class Terms(NamedTuple):
    """Each entry gains weight × ξ[coordinate], or the weight alone where the coordinate is −1."""

    entries: Ints
    weights: Floats
    coordinates: Ints


def combine(
    arguments: dict[str, Argument], probabilities: Any, partners: dict[str, str], labels: tuple[str, ...] = ()
) -> tuple[dict[str, Terms], Scenarios]:
    """Every argument's terms, and the source of ξ: one table, independent of each law.

    One law at the same place in an argument and in its partner is drawn once.
    """
    terms: dict[str, list[tuple[Any, Any, Any]]] = {}
    table, width = [], 0
    for name, argument in arguments.items():
        varies = (argument.values != argument.values[:, :1]).any(axis=1)
        table.append(rows_where(varies, argument.values))
        terms[name] = [
            (argument.entries[~varies], argument.values[~varies, 0], -1),
            (argument.entries[varies], 1.0, width + np.arange(len(table[-1]))),
        ]
        width += len(table[-1])
    factors: list[Factor] = []
    if (weights := _table_probabilities(arguments, probabilities)) is not None:
        rows = [part for part in table if len(part)] or [np.empty((0, len(weights)))]
        factors.append(FiniteFactor(rows[0] if len(rows) == 1 else np.concatenate(rows), weights))

    starts: dict[object, int] = {}
    for name, argument in arguments.items():
        for entries, law, factor, coordinates in argument.laws:
            key = id(factor) if isinstance(law, Joint) else (partners.get(name, name), entries[0], id(law))
            if key not in starts:
                starts[key] = width
                factors.append(factor)
                width += factor.width
            terms[name].append((entries, 1.0, starts[key] + coordinates))
    joined = {
        name: Terms(*map(np.concatenate, zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)))
        for name, parts in terms.items()
    }
    return joined, from_factors(factors, labels)


def loading_of(terms: Terms, size: int, width: int) -> Sparse:
    """The matrix that turns (ξ, 1) into an argument's entries."""
    columns = np.where(terms.coordinates < 0, width, terms.coordinates)
    return sparse.csr_array((terms.weights, (terms.entries, columns)), (size, width + 1))


def least_values(rows: Sparse, scenarios: Scenarios) -> tuple[Floats, Any]:
    """The least value of each row of rows @ (ξ, 1), and whether it involves finite factors only."""
    rows = sparse.csc_array(rows)
    least, finite, start = rows[:, [-1]].toarray()[:, 0], np.ones(rows.shape[0], bool), 0
    for factor in scenarios.factors:
        own, start = sparse.csr_array(rows[:, start : start + factor.width]), start + factor.width
        if own.count_nonzero() == 0:
            continue
        points, rays = factor.support
        if isinstance(factor, SamplerFactor):
            points = factor.draws(np.random.SeedSequence(0), 0, CHECKED_DRAWS)
        lowest = (own @ (points if points.size else factor.mean[:, None])).min(axis=1)
        least += np.where((own @ rays < 0).any(axis=1), -np.inf, lowest)
        finite &= isinstance(factor, FiniteFactor) | (np.diff(own.indptr) == 0)
    return least, finite


def _table_probabilities(arguments: dict[str, Argument], probabilities: Any) -> Floats | None:
    counts = {name: argument.values.shape[1] for name, argument in arguments.items() if argument.tabled}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arguments disagree on the number of scenarios: {listed}")
    if counts:
        if probabilities is None:
            probabilities = _indexed_probabilities(arguments)
        return normalised("probabilities", probabilities, next(iter(counts.values())))
    if probabilities is not None and np.size(probabilities) != 1:
        raise InputError("probabilities were given, but no argument has a leading scenario axis")
    return None if probabilities is None else normalised("probabilities", probabilities, 1)


def _indexed_probabilities(arguments: dict[str, Argument]) -> Floats | None:
    """Return the probabilities that the arguments' frames hold in their indices, or None if none has any."""
    first, probabilities = "", None
    for name, argument in arguments.items():
        if argument.probabilities is None:
            continue
        weights = as_floats(f"{name}: the probabilities in its index", argument.probabilities)
        if probabilities is None:
            first, probabilities = name, weights
        elif not np.allclose(weights, probabilities, atol=0):
            raise InputError(f"{name}: the probabilities in its index differ from those of {first}")
    return probabilities
