"""Declares games of several leaders, and the ways to sweep through their best responses."""

from typing import NamedTuple

from scenarist.master.lcp.family import EQUILIBRIUM_ADVICE
from scenarist.master.run.family import BASIC_OPTIONS, POOL_OPTIONS, SAMPLE_OPTIONS, Family, Method, lazy

_OPTIONS = BASIC_OPTIONS | POOL_OPTIONS | SAMPLE_OPTIONS | {"max_iterations", "starts"}


class SweepRule(NamedTuple):
    """How the leaders' best responses are combined."""

    name: str  # which the result gives as its method
    simultaneous: bool  # whether all respond to one profile, or each to the moves of those before it
    accelerated: bool = False  # by Anderson's method


# A method's `build` gives its `SweepRule`.
LEADERS = Family(
    noun="a Nash-Stackelberg game",
    problem_type="scenarist.problems.leaders.problem:NashStackelberg",
    result_type="scenarist.master.leaders.result:LeadersResult",
    methods=(
        Method("auto", _OPTIONS, lambda: SweepRule("gauss-seidel", simultaneous=False, accelerated=True)),
        Method("gauss-seidel", _OPTIONS, lambda: SweepRule("gauss-seidel", simultaneous=False)),
        Method("jacobi", _OPTIONS, lambda: SweepRule("jacobi", simultaneous=True)),
    ),
    solver=lazy("scenarist.master.leaders.solve:solve_leaders"),
    describe=lazy("scenarist.master.leaders.describe:describe"),
    evaluation_advice=EQUILIBRIUM_ADVICE,
)
