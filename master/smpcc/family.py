"""Declares stochastic MPCCs, which the interior-point methods solve by scenario blocks."""

from scenarist.master.nonlinear.family import INTERIOR_POINT_OPTIONS, NONLINEAR_ADVICE, interior_point_methods
from scenarist.master.run.family import SAMPLE_OPTIONS, Family, lazy

STOCHASTIC_MPCC = Family(
    noun="a nonlinear problem",
    problem_type="scenarist.problems.smpcc.problem:StochasticMPCC",
    result_type="scenarist.master.nonlinear.result:NonlinearResult",
    methods=interior_point_methods(INTERIOR_POINT_OPTIONS | SAMPLE_OPTIONS | {"confidence", "subset"}),
    solver=lazy("scenarist.master.smpcc.solve:solve_smpcc"),
    describe=lazy("scenarist.master.smpcc.describe:describe"),
    evaluation_advice=NONLINEAR_ADVICE,
)
