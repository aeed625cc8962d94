"""Declares deterministic nonlinear programs and MPCCs, and the interior-point methods."""

from functools import partial

from scenarist.master.nonlinear.presets import PRESETS
from scenarist.master.run.family import BASIC_OPTIONS, POOL_OPTIONS, Family, Method, lazy
from scenarist.master.run.options import PARTS

INTERIOR_POINT_OPTIONS = BASIC_OPTIONS | POOL_OPTIONS | {"max_iterations", "starts", *PARTS}
NONLINEAR_ADVICE = "is nonlinear; to evaluate x, fix it by its bounds and solve"


def interior_point_methods(accepts: frozenset[str]) -> tuple[Method, ...]:
    """Return a method for each preset, and "auto", which falls back on others if the first fails.

    A method's `build` gives its first preset.
    """
    presets = {"auto": PRESETS["interior"]} | PRESETS
    return tuple(Method(name, accepts, partial(presets.get, name)) for name in presets)


NONLINEAR = Family(
    noun="a deterministic nonlinear problem",
    problem_type="scenarist.problems.nonlinear.problem:MPCC",
    result_type="scenarist.master.nonlinear.result:NonlinearResult",
    methods=interior_point_methods(INTERIOR_POINT_OPTIONS),
    solver=lazy("scenarist.master.nonlinear.solve:solve_mpcc"),
    describe=lazy("scenarist.master.nonlinear.describe:describe"),
    evaluation_advice=NONLINEAR_ADVICE,
    ampl_solution=lazy("scenarist.master.nonlinear.ampl:ampl_solution"),
    has_scenarios=False,
)
