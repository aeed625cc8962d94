"""Feasibility cuts, from a scenario's Farkas ray or from the worst outcome that a law allows for it."""

from dataclasses import dataclass

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import Model
from scenarist.workers.core import tolerances
from scenarist.workers.twostage.batch import INFEASIBLE
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.subproblems import Solved

CUTS_PER_CHUNK = 4
CANCELLED = 1e-6  # a sum this small beside its terms is taken for zero


@dataclass(frozen=True)
class FeasibilityCut:
    """depth + slope'(x′ − x) ≤ 0 holds at every x′ that is feasible in this scenario."""

    scenario: int
    depth: float
    slope: Floats
    # Under a law, scenario numbers mean nothing beyond one sample, so the cut carries its ξ.
    outcome: Floats | None = None
    from_tail: bool = False  # whether it rests on outcomes beyond that ξ, in a tail with no end

    @classmethod
    def hopeless(cls, model: Model, scenario: int, x: Floats, from_tail: bool = False) -> "FeasibilityCut":
        """Return the cut that no decision passes."""
        outcome = _outcome(model, scenario) if model.population else None
        return cls(scenario, 1.0, 0 * x, outcome, from_tail)


def _outcome(model: Model, scenario: int) -> Floats:
    return model.scenarios.block(scenario, scenario + 1)[0][:, 0]


def deepest(cuts: list[FeasibilityCut]) -> list[FeasibilityCut]:
    return sorted(cuts, key=lambda cut: -cut.depth)[:CUTS_PER_CHUNK]


def feasibility_cuts(
    model: Model, certifier: Certifier, x: Floats, start: int, values: Floats, solved: Solved
) -> list[FeasibilityCut]:
    """The deepest few of a batch whose first scenario is `start`."""
    infeasible, cuts = np.flatnonzero(solved.status == INFEASIBLE), []
    for s in infeasible[np.argsort(-solved.lower[infeasible], kind="stable")[:CUTS_PER_CHUNK]].tolist():
        own, ray, depth = values[:, [s]].copy(), solved.z[:, [s]].copy(), float(solved.lower[s])
        if depth == np.inf:
            return [FeasibilityCut.hopeless(model, start + s, x)]
        outcome = _outcome(model, start + s) if model.population else None
        if outcome is not None and not model.second.is_random("W"):  # then the ray serves every outcome
            worst = _worst_outcome(model, x, ray[:, 0], outcome)
            if worst is None:
                cuts.append(FeasibilityCut.hopeless(model, start + s, x, from_tail=True))
                continue
            there, same_ray = np.ascontiguousarray(model.second.realise(worst[:, None])), ray.copy()
            if depth < (deeper := certifier.depth(certifier.pose(there, x), same_ray, tolerances.RAY)[0]):
                own, ray, depth, outcome = there, same_ray, float(deeper), worst
        slope = certifier.slopes(own, ray, np.ones(1), np.arange(2))[0]
        cuts.append(FeasibilityCut(start + s, depth, slope, outcome))
    return cuts


def _worst_outcome(model: Model, x: Floats, ray: Floats, xi: Floats) -> Floats | None:
    """ξ with each factor moved to where the ray's breach is greatest; None if that has no limit at any x."""
    stage, start = model.second, 0
    z, r = (np.where(np.abs(v) > tolerances.DUAL, v, 0) for v in (ray, -ray @ stage.matrix("W", stage.base)))
    rates = stage.dual_rates(x, z[:, None], r[:, None], priced=False)[:, 0]
    gradient, sizes = rates @ stage.loading, np.abs(rates) @ abs(stage.loading)
    in_T = abs(stage.loading[stage.random_spans["T"]]).sum(axis=0)
    xi = xi.copy()
    for factor in model.population:
        own, start = slice(start, start + factor.width), start + factor.width
        points, rays = factor.support
        rising = gradient[own] @ rays > CANCELLED * (sizes[own] @ np.abs(rays))
        if (rising & (in_T[own] @ np.abs(rays) == 0)).any():
            return None
        if len(used := np.flatnonzero(gradient[own])):
            choices = np.column_stack([xi[own], points])
            with np.errstate(invalid="ignore"):  # an outcome may open a bound
                xi[own] = choices[:, np.nanargmax(gradient[own][used] @ choices[used])]
    return xi
