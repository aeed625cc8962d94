"""Declares stochastic linear complementarity problems, and their methods."""

from scenarist.master.run.family import BASIC_OPTIONS, POOL_OPTIONS, SAMPLE_OPTIONS, Family, Method, lazy
from scenarist.master.run.options import Options

_OPTIONS = BASIC_OPTIONS | POOL_OPTIONS | SAMPLE_OPTIONS | {"abs_tol", "max_iterations"}
EQUILIBRIUM_ADVICE = "an equilibrium has no one objective to evaluate; solve it instead"


def choose_method(problem: object, options: Options) -> str:
    """Return Newton's method, unless subsets of the scenarios are asked for."""
    return "newton" if options.subset == "all" else "splitting"


# A method's `build` takes the scaled model and the options, and gives an `LcpMethod`.
COMPLEMENTARITY = Family(
    noun="a complementarity problem",
    problem_type="scenarist.problems.lcp.problem:StochasticLCP",
    methods=(
        Method("newton", _OPTIONS, lazy("scenarist.master.lcp.newton:ProximalNewton"), strict=True),
        Method("splitting", _OPTIONS | {"subset"}, lazy("scenarist.master.lcp.splitting:Splitting")),
    ),
    choose_method=choose_method,
    solver=lazy("scenarist.master.lcp.solve:solve_stochastic_lcp"),
    describe=lazy("scenarist.master.lcp.describe:describe"),
    evaluation_advice=EQUILIBRIUM_ADVICE,
)
