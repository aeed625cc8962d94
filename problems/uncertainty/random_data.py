"""Joins a problem's checked arguments into entries that are affine in one scenario vector ξ.

The first coordinates of ξ are the entries that vary along the arguments' scenario axis. Those of the
distributions follow.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from scenarist.problems.core.arrays import Flags, Floats, Ints, Sparse, as_floats, rows_where
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.affine import CONSTANT
from scenarist.problems.uncertainty.arguments import ParsedArgument, RandomEntries
from scenarist.problems.uncertainty.distributions import Joint, normalised_probabilities
from scenarist.problems.uncertainty.factors import Factor, FiniteFactor, SamplerFactor
from scenarist.problems.uncertainty.scenarios import Scenarios, scenarios_from_factors

SUPPORT_DRAWS = 1024  # of a sampler function, which stand in for its unknown support


class ArgumentTerms(NamedTuple):
    """The terms of an argument's entries, which are numbered row by row.

    A term adds weight × ξ[coordinate] to its entry, or the weight alone where the coordinate is CONSTANT.
    """

    entries: Ints
    weights: Floats
    coordinates: Ints


def combine_arguments(
    arguments: dict[str, ParsedArgument],
    probabilities: ArrayLike | None,
    partners: dict[str, str],
    labels: tuple[str, ...] = (),
) -> tuple[dict[str, ArgumentTerms], Scenarios]:
    """Return the terms of each argument, and the distribution of ξ.

    The arguments that have a scenario axis form one table, with these `probabilities` and `labels`. That
    table and the distributions are mutually independent, with two exceptions. All the parts of a `Joint`
    share one draw. So does one distribution at the same entry of an argument and of its partner, such as an
    upper and a lower bound.
    """
    terms: dict[str, list[ArgumentTerms]] = {}
    table_rows = []
    width = 0
    for name, argument in arguments.items():
        varies = (argument.values != argument.values[:, :1]).any(axis=1)
        rows = rows_where(varies, argument.values)
        terms[name] = [
            _broadcast_terms(argument.entries[~varies], argument.values[~varies, 0], CONSTANT),
            _broadcast_terms(argument.entries[varies], 1.0, width + np.arange(len(rows))),
        ]
        table_rows.append(rows)
        width += len(rows)

    factors: list[Factor] = []
    table_probabilities = _table_probabilities(arguments, probabilities)
    if table_probabilities is not None:
        factors.append(_table_factor(table_rows, table_probabilities))

    first_coordinate_of: dict[object, int] = {}
    for name, argument in arguments.items():
        for random in argument.random_entries:
            draw = _draw_key(partners.get(name, name), random)
            if draw not in first_coordinate_of:
                first_coordinate_of[draw] = width
                factors.append(random.factor)
                width += random.factor.width
            coordinates = first_coordinate_of[draw] + random.coordinates
            terms[name].append(_broadcast_terms(random.entries, 1.0, coordinates))

    joined = {
        name: ArgumentTerms(*map(np.concatenate, zip(*parts, strict=True))) for name, parts in terms.items()
    }
    return joined, scenarios_from_factors(factors, labels)


def _broadcast_terms(entries: Ints, weights: Floats | float, coordinates: Ints | int) -> ArgumentTerms:
    """Return terms in which a single weight or coordinate is repeated for every entry."""
    return ArgumentTerms(*np.broadcast_arrays(entries, weights, coordinates))


def _draw_key(argument_name: str, random: RandomEntries) -> object:
    """Return a key that is equal for entries that share one draw."""
    if isinstance(random.distribution, Joint):
        return id(random.factor)
    return (argument_name, random.entries[0], id(random.distribution))


def _table_factor(table_rows: list[Floats], probabilities: Floats) -> FiniteFactor:
    """Return the factor that stacks each argument's rows. They may be large, so a lone part is not copied."""
    parts = [rows for rows in table_rows if len(rows)]
    if not parts:
        return FiniteFactor(np.empty((0, len(probabilities))), probabilities)
    return FiniteFactor(parts[0] if len(parts) == 1 else np.concatenate(parts), probabilities)


def _table_probabilities(arguments: dict[str, ParsedArgument], probabilities: Any) -> Floats | None:
    """Return the probabilities along the scenario axis, or None if the arguments form no table."""
    counts = {
        name: argument.values.shape[1] for name, argument in arguments.items() if argument.has_scenario_axis
    }
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the arguments disagree on the number of scenarios: {listed}")
    if counts:
        if probabilities is None:
            probabilities = _probabilities_from_indices(arguments)
        return normalised_probabilities("probabilities", probabilities, next(iter(counts.values())))
    if probabilities is None:
        return None
    if np.size(probabilities) != 1:
        raise InputError("probabilities were given, but no argument has a leading scenario axis")
    return normalised_probabilities("probabilities", probabilities, 1)


def _probabilities_from_indices(arguments: dict[str, ParsedArgument]) -> Floats | None:
    """Return the probabilities that the arguments' frames hold in their indices, or None if none has any."""
    first_name = ""
    probabilities = None
    for name, argument in arguments.items():
        if argument.probabilities is None:
            continue
        weights = as_floats(f"{name}: the probabilities in its index", argument.probabilities)
        if probabilities is None:
            first_name = name
            probabilities = weights
        elif not np.allclose(weights, probabilities, atol=0):
            raise InputError(f"{name}: the probabilities in its index differ from those of {first_name}")
    return probabilities


def loading_of(terms: ArgumentTerms, size: int, width: int) -> Sparse:
    """Return the matrix that turns (ξ, 1) into an argument's `size` entries. `width` is the length of ξ."""
    columns = np.where(terms.coordinates == CONSTANT, width, terms.coordinates)
    return sparse.csr_array((terms.weights, (terms.entries, columns)), (size, width + 1))


def infima(rows: Sparse, scenarios: Scenarios) -> tuple[Floats, Flags]:
    """Return the infimum of each entry of rows @ (ξ, 1), and whether the entry has finite factors only.

    The factors are independent, so the infimum is the sum of the infima over each factor's support.
    """
    rows = sparse.csc_array(rows)
    least = rows[:, [-1]].toarray()[:, 0]
    finite_factors_only = np.ones(rows.shape[0], bool)
    start = 0
    for factor in scenarios.factors:
        coefficients = sparse.csr_array(rows[:, start : start + factor.width])
        start += factor.width
        if coefficients.count_nonzero() == 0:
            continue
        points, rays = factor.support
        if isinstance(factor, SamplerFactor):
            points = factor.reference_draws(SUPPORT_DRAWS)
        if not points.size:
            points = factor.mean[:, None]
        unbounded_below = (coefficients @ rays < 0).any(axis=1)
        least += np.where(unbounded_below, -np.inf, (coefficients @ points).min(axis=1))
        if not isinstance(factor, FiniteFactor):
            finite_factors_only &= np.diff(coefficients.indptr) == 0
    return least, finite_factors_only
