"""The presets: named combinations of the parts of an interior-point method, and the fallbacks of "auto"."""

from typing import Any, NamedTuple

from scenarist.master.run.options import PARTS, Options

INEXACT_STEPS = ("cg-diagonal", "cg-cholesky", "cg-projection")  # the values of `step` that use CG


class Initialisation(NamedTuple):
    """How an attempt is initialised: its first parameters, its start and its scaling."""

    bound_push: float = 0.1  # the relative margin between the start and its bounds
    mu: float = 0.1
    penalty: float = 1.0  # ρ, on the complementarity pairs
    scale_rows_down: bool = True  # whether rows with large gradients are scaled
    perturbation: float = 0.0  # the relative size of a fixed move of the start
    other_units: bool = False  # the fitted ones if the user's would be chosen, and the other way round


# Pairs are best begun far from both their bounds, so that no early choice between them sticks.
FAR_FROM_BOUNDS = Initialisation(bound_push=1.0, mu=1.0)
# This suits a start that is thought to be near a solution.
WARM_START = Initialisation(bound_push=1e-2, mu=1e-3, penalty=10.0)


class Preset(NamedTuple):
    """One interior-point method. The first four fields are values of the options of the same names."""

    complementarity: str
    step: str
    acceptance: str
    barrier: str
    escapes_saddles: bool = False  # along directions of negative curvature
    initialisation: Initialisation = Initialisation()
    separate_steps: bool = True  # whether scenarios have their own step lengths, and catch up alone

    @property
    def inexact(self) -> bool:
        """Whether the Newton systems are solved by conjugate gradients."""
        return self.step in INEXACT_STEPS


_DEFAULT = Preset("penalty", "sparse", "filter", "superlinear", escapes_saddles=True)

# By the values of the option `method`.
PRESETS = {
    "interior": _DEFAULT,
    "linear-slow": Preset("relaxation", "sparse", "lagrangian", "slow"),
    "linear-fast": Preset("relaxation", "sparse", "lagrangian", "fast"),
    "curvilinear-slow": Preset("relaxation", "sparse", "curvilinear", "slow"),
    "curvilinear-fast": Preset("relaxation", "sparse", "curvilinear", "fast"),
    "luksan": Preset("penalty", "cg-diagonal", "luksan", "adaptive"),
    "argaez": Preset("penalty", "sparse", "centrality", "centrality"),
    "argaez-inexact": Preset("penalty", "cg-projection", "centrality", "centrality"),
    "hei": Preset("penalty", "cg-cholesky", "filter", "superlinear"),
}

# What "auto" tries in turn if the default fails.
FALLBACKS = (
    _DEFAULT._replace(
        complementarity="relaxation", initialisation=Initialisation(bound_push=0.01, scale_rows_down=False)
    ),
    _DEFAULT._replace(
        acceptance="lagrangian",
        barrier="adaptive",
        initialisation=Initialisation(bound_push=0.01, penalty=10.0),
        separate_steps=False,
    ),
    _DEFAULT._replace(initialisation=Initialisation(other_units=True)),
    _DEFAULT._replace(initialisation=Initialisation(mu=1.0, perturbation=0.5)),
)


def presets_for(
    options: Options,
    paired: bool,
    initialisation: Initialisation | None = None,
    fitted: bool = False,
    smoothed: bool = False,
) -> list[Preset]:
    """Return the presets to try in turn. A named method or part, or a given initialisation, has no fallback.

    `paired` says whether the model has complementarity pairs, `fitted` whether it has fitted units that
    differ from the user's, and `smoothed` whether it has smoothed norms.
    """
    first = _DEFAULT if options.method == "auto" else PRESETS[options.method]
    first = first._replace(**_chosen_parts(options))
    if initialisation is not None:
        return [first._replace(initialisation=initialisation)]
    if paired:
        first = first._replace(initialisation=FAR_FROM_BOUNDS)
    if not has_fallbacks(options):
        return [first]
    if smoothed:
        # A norm has no curvature along its rays, and a filter accepts the huge steps that follow.
        first = first._replace(acceptance="lagrangian")
    return [first, *(preset for preset in FALLBACKS if fitted or not preset.initialisation.other_units)]


def has_fallbacks(options: Options) -> bool:
    """Return whether the user has left the choice of the method and of all its parts to the solver."""
    return options.method == "auto" and not _chosen_parts(options)


def _chosen_parts(options: Options) -> dict[str, Any]:
    return {part: getattr(options, part) for part in PARTS if getattr(options, part)}
