"""Feasibility cuts, which are made from the Farkas rays of infeasible scenarios.

If the scenarios are a sample and W is fixed, one ray serves every outcome of the distribution. The cut is
then made for the outcome that violates it most.
"""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStage, TwoStageModel
from scenarist.workers.core import tolerances
from scenarist.workers.twostage.batch import INFEASIBLE
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.subproblems import CertifiedSolutions

CUTS_PER_CHUNK = 4  # only the deepest are sent to the master
CANCELLATION = 1e-6  # a sum that is this small beside its terms is taken for zero


@dataclass(frozen=True)
class FeasibilityCut:
    """A cut made at x: depth + slope'(x′ − x) ≤ 0 holds at every x′ that is feasible in the scenario."""

    scenario: int
    depth: float  # the cut's violation at x
    slope: Floats
    # The number of a sampled scenario means nothing outside its sample, so such a cut carries its ξ.
    outcome: Floats | None = None
    from_tail: bool = False  # whether the cut rests on outcomes beyond that ξ, in an unbounded tail

    @classmethod
    def unsatisfiable(
        cls, model: TwoStageModel, scenario: int, x: Floats, from_tail: bool = False
    ) -> "FeasibilityCut":
        """Return the cut 1 ≤ 0, for a scenario in which no decision is feasible."""
        outcome = _sampled_outcome(model, scenario)
        return cls(scenario, depth=1.0, slope=0 * x, outcome=outcome, from_tail=from_tail)


def deepest(cuts: list[FeasibilityCut]) -> list[FeasibilityCut]:
    """Return the few most violated cuts, the deepest first."""
    return sorted(cuts, key=lambda cut: -cut.depth)[:CUTS_PER_CHUNK]


def feasibility_cuts(
    model: TwoStageModel,
    certifier: Certifier,
    x: Floats,
    start: int,
    values: Floats,
    solved: CertifiedSolutions,
) -> list[FeasibilityCut]:
    """Return cuts for the few most infeasible scenarios of a batch, whose first scenario is `start`."""
    infeasible = np.flatnonzero(solved.status == INFEASIBLE)
    worst_first = infeasible[np.argsort(-solved.lower[infeasible], kind="stable")]
    cuts = []
    for s in worst_first[:CUTS_PER_CHUNK].tolist():
        depth = float(solved.lower[s])
        if depth == np.inf:
            return [FeasibilityCut.unsatisfiable(model, start + s, x)]
        ray = solved.z[:, [s]].copy()
        slope = _slope(certifier, values[:, [s]].copy(), ray)
        cut = FeasibilityCut(start + s, depth, slope, _sampled_outcome(model, start + s))
        if cut.outcome is not None and not model.second.is_random("W"):
            cut = _strengthened(cut, ray, model, certifier, x)
        cuts.append(cut)
    return cuts


def _sampled_outcome(model: TwoStageModel, scenario: int) -> Floats | None:
    """Return a scenario's ξ if x must be feasible in a whole distribution, and otherwise None."""
    if not model.population:
        return None
    xi, _ = model.scenarios.block(scenario, scenario + 1)
    return xi[:, 0]


def _slope(certifier: Certifier, values: Floats, ray: Floats) -> Floats:
    """Return −T'ray for one scenario, whose random entries and ray are given as columns."""
    return np.asarray(certifier.cut_slopes(values, ray, weights=np.ones(1), edges=np.arange(2))[0])


def _strengthened(
    cut: FeasibilityCut, ray: Floats, model: TwoStageModel, certifier: Certifier, x: Floats
) -> FeasibilityCut:
    """Return the cut that the same ray gives in the distribution's worst outcome, if that is deeper."""
    assert cut.outcome is not None
    worst = _worst_outcome(model, x, ray[:, 0], cut.outcome)
    if worst is None:
        return FeasibilityCut.unsatisfiable(model, cut.scenario, x, from_tail=True)
    values = np.ascontiguousarray(model.second.realise(worst[:, None]))
    depth = certifier.proven_violations(certifier.batch_at(values, x), ray, tolerances.RAY)[0]
    if depth > cut.depth:
        return FeasibilityCut(cut.scenario, float(depth), _slope(certifier, values, ray), worst)
    return cut


def _worst_outcome(model: TwoStageModel, x: Floats, ray: Floats, xi: Floats) -> Floats | None:
    """Return ξ with each independent factor moved to where the ray proves the greatest violation.

    Returns None if the violation grows without limit in some tail, whatever x is.
    """
    stage = model.second
    gradient, term_sizes = _violation_gradient(stage, x, ray)
    effect_on_T = abs(stage.loading[stage.random_spans["T"]]).sum(axis=0)
    worst = xi.copy()
    start = 0
    for factor in model.population:
        span = slice(start, start + factor.width)
        start = span.stop
        points, tails = factor.support
        grows = gradient[span] @ tails > CANCELLATION * (term_sizes[span] @ np.abs(tails))
        independent_of_x = effect_on_T[span] @ np.abs(tails) == 0
        if (grows & independent_of_x).any():
            return None
        relevant = np.flatnonzero(gradient[span])
        if len(relevant):
            choices = np.column_stack([worst[span], points])
            with np.errstate(invalid="ignore"):  # an outcome may make a bound infinite
                worst[span] = choices[:, np.nanargmax(gradient[span][relevant] @ choices[relevant])]
    return worst


def _violation_gradient(stage: SecondStage, x: Floats, ray: Floats) -> tuple[Floats, Floats]:
    """Return the gradient in ξ of the violation that a ray proves, and the size of each component's terms."""
    reduced_costs = -ray @ stage.matrix("W", stage.base)
    z = np.where(np.abs(ray) > tolerances.DUAL, ray, 0)
    r = np.where(np.abs(reduced_costs) > tolerances.DUAL, reduced_costs, 0)
    rates = stage.dual_gradient(x, z[:, None], r[:, None], priced=False)[:, 0]
    return rates @ stage.loading, np.abs(rates) @ abs(stage.loading)
