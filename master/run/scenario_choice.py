"""Which scenarios an exact method solves, and how a result says so."""

import math
from dataclasses import replace

from scenarist.master.run.options import DEFAULT_SCHEME, Options
from scenarist.problems.core.errors import InputError
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios, is_enumerated

MAX_ENUMERATED = 10**9


def sample_caveat(options: Options) -> str:
    """Return the sentence that tells the user that only a sample was solved, if that is so."""
    if not options.samples:
        return ""
    return (
        f" This concerns a sample-average problem of {options.samples:,} scenarios (seed {options.seed}), "
        "not the whole distribution."
    )


def scheme_of(options: Options) -> str:
    """Return the sampling scheme that the options name, with "auto" settled."""
    return DEFAULT_SCHEME if options.sampling == "auto" else options.sampling


def sampled_if_needed(scenarios: Scenarios, options: Options, size: int) -> Options:
    """Return options that ask for a sample of this size, if none is asked for and the outcomes are too many.

    This serves the methods that have no sequential form.
    """
    if options.samples or is_enumerated(scenarios):
        return options
    return replace(options, samples=size)


def chosen_scenarios(scenarios: Scenarios, options: Options) -> Scenarios:
    """Return the scenarios that an exact method solves under these options."""
    if options.samples:
        if options.sampling == "importance":
            raise InputError("sampling: importance sampling needs the method sampled or cut-sampling")
        return scenarios.sample(options.samples, options.seed, scheme_of(options))
    count = scenarios.count
    if count is None or (count > MAX_ENUMERATED and not isinstance(scenarios, ListedScenarios)):
        size = "infinitely many" if count is None else f"about 10^{math.log10(count):.1f}"
        raise InputError(
            f"the problem has {size} scenarios, too many to list; give --samples N (in Python, samples=N)"
        )
    return scenarios
