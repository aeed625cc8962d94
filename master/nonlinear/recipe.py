"""The parts of an interior-point method, and the named ways to combine them."""

from typing import NamedTuple

from scenarist.master.run.options import PARTS, Options


class Opening(NamedTuple):
    """How a run begins."""

    push: float = 0.1  # of the start, away from its bounds
    mu: float = 0.1
    penalty: float = 1.0
    scales_rows: bool = True
    jolt: float = 0.0  # the relative size of a fixed disturbance of the start
    other_units: bool = False  # the fitted ones if the user's would be chosen, and the other way round


# Pairs are best begun far from both their sides, so that no early choice between them sticks.
PAIRED = Opening(push=1.0, mu=1.0)
NEARBY = Opening(push=1e-2, mu=1e-3, penalty=10.0)  # from a point that is thought to be near a solution


class Recipe(NamedTuple):
    complementarity: str
    step: str
    acceptance: str
    barrier: str
    escapes: bool = False  # whether it leaves saddles along negative curvature
    opening: Opening = Opening()
    own_steps: bool = True  # whether scenarios have their own step lengths, and catch up alone


RECIPES = {
    "interior": Recipe("penalty", "sparse", "filter", "superlinear", escapes=True),
    "linear-slow": Recipe("relaxation", "sparse", "lagrangian", "slow"),
    "linear-fast": Recipe("relaxation", "sparse", "lagrangian", "fast"),
    "curvilinear-slow": Recipe("relaxation", "sparse", "curvilinear", "slow"),
    "curvilinear-fast": Recipe("relaxation", "sparse", "curvilinear", "fast"),
    "luksan": Recipe("penalty", "cg-diagonal", "luksan", "adaptive"),
    "argaez": Recipe("penalty", "sparse", "centrality", "centrality"),
    "argaez-inexact": Recipe("penalty", "cg-projection", "centrality", "centrality"),
    "hei": Recipe("penalty", "cg-cholesky", "filter", "superlinear"),
}
FALLBACKS = (
    Recipe("relaxation", "sparse", "filter", "superlinear", True, Opening(0.01, scales_rows=False)),
    Recipe("penalty", "sparse", "lagrangian", "adaptive", True, Opening(0.01, penalty=10.0), False),
    Recipe("penalty", "sparse", "filter", "superlinear", True, Opening(other_units=True)),
    Recipe("penalty", "sparse", "filter", "superlinear", True, Opening(mu=1.0, jolt=0.5)),
)


def recipes_for(
    options: Options,
    paired: bool,
    opening: Opening | None = None,
    fitted: bool = False,
    smoothed: bool = False,
) -> list[Recipe]:
    """In the order in which to try them. A named method or part, or an `opening`, has no fallback.

    `fitted` says whether there are fitted units that differ from the user's, and `smoothed` whether the model
    has smoothed norms.
    """
    chosen = {part: getattr(options, part) for part in PARTS if getattr(options, part)}
    first = RECIPES["interior" if options.method == "auto" else options.method]._replace(**chosen)
    if opening:
        return [first._replace(opening=opening)]
    first = first._replace(opening=PAIRED) if paired else first
    if options.method != "auto" or chosen:
        return [first]
    if smoothed:
        # A norm has no curvature along its rays, and a filter accepts the huge steps that follow.
        first = first._replace(acceptance="lagrangian")
    return [first, *(recipe for recipe in FALLBACKS if fitted or not recipe.opening.other_units)]
