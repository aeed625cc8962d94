"""Which scenarios an exact method solves, and how a result says so."""

import math
from dataclasses import replace

from scenarist.master.run.options import DEFAULT_SCHEME, Options
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.scenarios import Scenarios, Table, is_enumerated

MAX_ENUMERATED = 10**9


def sample_caveat(options: Options) -> str:
    if not options.samples:
        return ""
    return (
        f" This concerns a sample-average problem of {options.samples:,} scenarios (seed {options.seed}), "
        "not the whole distribution."
    )


def scheme_of(options: Options) -> str:
    return DEFAULT_SCHEME if options.sampling == "auto" else options.sampling


def sampled_if_needed(scenarios: Scenarios, options: Options, size: int) -> Options:
    """For a method that has no sequential form: a law with too many outcomes gives one sample."""
    return replace(options, samples=options.samples or (None if is_enumerated(scenarios) else size))


def chosen_scenarios(scenarios: Scenarios, options: Options) -> Scenarios:
    """The scenarios that an exact method solves under these options."""
    if options.samples:
        if options.sampling == "importance":
            raise InputError("sampling: importance sampling needs the method sampled or cut-sampling")
        return scenarios.drawn(options.samples, options.seed, scheme_of(options))
    count = scenarios.count
    if count is None or (count > MAX_ENUMERATED and not isinstance(scenarios, Table)):
        size = "infinitely many" if count is None else f"about 10^{math.log10(count):.1f}"
        raise InputError(
            f"the problem has {size} scenarios, too many to list; give --samples N (in Python, samples=N)"
        )
    return scenarios
