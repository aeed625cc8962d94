"""Says which constraints of a stochastic MPCC are violated, and in which scenarios."""

from collections.abc import Sequence

from scenarist.master.nonlinear.infeasibility import describe_violation, violations_sentence
from scenarist.problems.core.errors import listed
from scenarist.problems.smpcc.problem import StochasticMPCC
from scenarist.problems.uncertainty.scenarios import Sample, Scenarios
from scenarist.workers.nonlinear.violations import Violation

ADVICE_ON_TAILS = (
    " Every outcome that is drawn must be feasible, however unlikely. If a tail is at fault, truncate the "
    "distribution, for example with scipy.stats.truncnorm."
)


def explain_violations(problem: StochasticMPCC, violations: Sequence[Violation], scenarios: Scenarios) -> str:
    """Return sentences that name the violations, or nothing if there are none."""
    descriptions = []
    for violation in violations:
        if violation.scenario is None:
            descriptions.append(describe_violation(violation, problem.constraint_names))
        else:
            constraint = describe_violation(violation, problem.recourse_constraint_names)
            descriptions.append(
                f"{constraint} in {_describe_scenario(problem, scenarios, violation.scenario)}"
            )
    explanation = violations_sentence(descriptions)
    if isinstance(scenarios, Sample) and any(violation.scenario is not None for violation in violations):
        explanation += ADVICE_ON_TAILS
    return explanation


def _describe_scenario(problem: StochasticMPCC, scenarios: Scenarios, number: int) -> str:
    """Return the scenario's name, with the values of the user's random symbols in it."""
    label = scenarios.label(number)
    inputs = problem.random_inputs
    if inputs is None:
        return label
    xi, _ = scenarios.block(number, number + 1)
    values = inputs.entries(xi).nonzeros()
    settings = [f"{name} = {value:.6g}" for name, value in zip(inputs.names, values, strict=True)]
    return f"{label}, where {listed(settings)}"
