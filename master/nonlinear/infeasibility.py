"""Says which of the user's constraints are missed at the point where a local solve gave up."""

from collections.abc import Sequence

from scenarist.problems.core.errors import listed
from scenarist.problems.nonlinear.problem import MPCC
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios
from scenarist.workers.nonlinear.breaches import Breach

TAILS = (
    " Every outcome that is drawn must be feasible, however unlikely. If a tail is at fault, truncate the "
    "distribution, for example with scipy.stats.truncnorm."
)


def explanation(
    problem: MPCC | StochasticMPCC, breaches: Sequence[Breach], scenarios: Scenarios | None
) -> str:
    """Return sentences that name the breaches, or nothing if there are none."""
    missed = []
    for breach in breaches:
        names, place = problem.constraint_names, ""
        if isinstance(problem, StochasticMPCC) and scenarios is not None and breach.scenario is not None:
            names, place = problem.recourse_constraint_names, _scenario(problem, scenarios, breach.scenario)
        name = names[breach.row] if 0 <= breach.row < len(names) else "a complementarity pair or a kink"
        missed.append(f"{name} by {breach.amount:.3g}{place}")
    drawn = isinstance(scenarios, Sample) and any(breach.scenario is not None for breach in breaches)
    return misses(missed) + (TAILS if drawn else "")


def misses(missed: Sequence[str]) -> str:
    """Return the sentence that lists what a point misses, or nothing for an empty list."""
    return f" The last point misses {'; '.join(missed)}." if missed else ""


def _scenario(problem: StochasticMPCC, scenarios: Scenarios, number: int) -> str:
    """Return the scenario's name with the values of the user's symbols in it."""
    words = f" in {scenarios.label(number)}"
    if problem.random_inputs is None:
        return words
    values = problem.random_inputs.entries(scenarios.block(number, number + 1)[0]).nonzeros()
    settings = [
        f"{name} = {value:.6g}" for name, value in zip(problem.random_inputs.names, values, strict=True)
    ]
    return f"{words}, where {listed(settings)}"
