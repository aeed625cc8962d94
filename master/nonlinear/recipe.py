"""The parts of an interior-point method, and the named ways to combine them."""

from typing import NamedTuple

from scenarist.master.options import PARTS, Options


class Recipe(NamedTuple):
    complementarity: str
    step: str
    acceptance: str
    barrier: str
    escapes: bool = False  # whether it leaves saddles along negative curvature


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
    Recipe("relaxation", "sparse", "filter", "fast", escapes=True),
    Recipe("penalty", "sparse", "lagrangian", "adaptive", escapes=True),
)


def recipes_for(options: Options) -> list[Recipe]:
    """In the order in which to try them. A method or a part that the user names is never replaced."""
    chosen = {part: getattr(options, part) for part in PARTS if getattr(options, part)}
    first = RECIPES["interior" if options.method == "auto" else options.method]._replace(**chosen)
    return [first, *FALLBACKS] if options.method == "auto" and not chosen else [first]
