"""Writes a stoch file, with one section for each independent factor of the distribution."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from scenarist.problems.core.arrays import Floats, Sparse
from scenarist.problems.core.errors import InputError
from scenarist.problems.io.smps.mps_writer import data_line, safe_names
from scenarist.problems.io.smps.written_form import PERIOD_NAMES, WrittenForm
from scenarist.problems.uncertainty.factors import FiniteFactor, UnivariateFactor
from scenarist.problems.uncertainty.scenarios import IndependentProduct, ListedScenarios

_SECOND_PERIOD = PERIOD_NAMES[1]


def stoch_lines(form: WrittenForm, title: str) -> Iterator[str]:
    """Yield the lines of the stoch file, or raise an error if SMPS cannot express the distribution."""
    yield f"STOCH         {title}"
    for index, factor in enumerate(form.model.scenarios.factors):
        coordinates = slice(form.factor_starts[index], form.factor_starts[index + 1])
        loading = sparse.csr_array(form.model.second.loading[:, coordinates])
        dependent_entries = np.flatnonzero(np.diff(loading.indptr)).tolist()
        entries = [entry for entry in dependent_entries if form.addresses[entry]]
        if isinstance(factor, FiniteFactor):
            yield from _discrete_section(form, factor, entries, loading, block_name=f"BLOCK{index + 1}")
        elif isinstance(factor, UnivariateFactor):
            yield from _continuous_section(form, factor, entries, weights=loading.toarray()[entries, 0])
        else:
            raise _inexpressible(f"the {factor.name} distribution")
    yield "ENDATA"


def _discrete_section(
    form: WrittenForm, factor: FiniteFactor, entries: list[int], loading: Sparse, block_name: str
) -> Iterator[str]:
    """Yield a factor's outcomes: as a block if it is one of several, and otherwise as the scenarios.

    `entries` are the random entries that depend on it, and `loading` has the weights of its coordinates.
    """
    modes = {form.modes[entry] for entry in entries}
    if len(modes) > 1:
        raise _inexpressible("a block that both replaces entries and adds to them")
    mode = modes.pop() if modes else "REPLACE"
    values = loading[entries] @ factor.outcomes
    if mode == "REPLACE":
        stage = form.model.second
        values += stage.base[stage.positions[entries], None]

    scenarios = form.model.scenarios
    is_block = isinstance(scenarios, IndependentProduct)
    keyword = "BLOCKS" if is_block else "SCENARIOS"
    header = f"{keyword:14}DISCRETE"
    yield header if mode == "REPLACE" else f"{header}      {mode}"

    given_names = scenarios.names if isinstance(scenarios, ListedScenarios) else ()
    names = safe_names(given_names or (f"S{k}" for k in range(len(factor.probabilities))))
    signs = [form.sign(entry) for entry in entries]
    for name, probability, outcome in zip(names, factor.probabilities, values.T, strict=True):
        if is_block:
            yield data_line("BL", block_name, _SECOND_PERIOD, probability)
        else:
            yield data_line("SC", name, "ROOT", probability, _SECOND_PERIOD)
        for entry, sign, value in zip(entries, signs, outcome, strict=True):
            for address in form.addresses[entry]:
                yield data_line(*address, sign * value)


def _continuous_section(
    form: WrittenForm, factor: UnivariateFactor, entries: list[int], weights: Floats
) -> Iterator[str]:
    """Yield the INDEP section of a continuous factor, which has these weights in these random entries."""
    if not entries:
        return
    addresses = [address for entry in entries for address in form.addresses[entry]]
    mode = form.modes[entries[0]]
    is_scaled = weights[0] * form.sign(entries[0]) != 1
    if len(addresses) > 1 or (mode == "ADD" and is_scaled):
        raise _inexpressible("a continuous distribution that sets several entries")
    family, first_parameter, second_parameter = _family_and_parameters(factor)
    yield f"INDEP         {family:14}{mode}"
    yield data_line(*addresses[0], first_parameter, _SECOND_PERIOD, second_parameter)


def _family_and_parameters(factor: UnivariateFactor) -> tuple[str, float, float]:
    """Return the format's name for a continuous distribution, and its two parameters."""
    distribution = factor.distribution
    if factor.name == "norm":
        return "NORMAL", distribution.mean(), distribution.var()
    if factor.name == "uniform":
        lower, upper = distribution.support()
        return "UNIFORM", lower, upper
    if factor.name == "lognorm" and distribution.support()[0] == 0:
        # If the logarithm has mean μ and variance σ², the median is exp(μ) and the mean is exp(μ + σ²/2).
        log_mean = math.log(distribution.median())
        log_variance = 2 * (math.log(distribution.mean()) - log_mean)
        return "LOGNORM", log_mean, log_variance
    raise _inexpressible(f"the {factor.name} distribution")


def _inexpressible(what: str) -> InputError:
    return InputError(f"SMPS cannot express {what}; write a sample of it with --samples")
