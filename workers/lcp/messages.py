"""What the master of a stochastic LCP asks of the workers, and what they reply."""

from dataclasses import dataclass
from typing import NamedTuple

from scenarist.problems.core.arrays import Floats
from scenarist.workers.lcp.lemke import Basis


@dataclass(frozen=True)
class LcpRequest:
    """One round, in which each scenario solves its LCP at f, with M + δI and q + Nf − δ × its centre."""

    f: Floats
    delta: float = 0.0
    recentre: bool = False  # whether each centre first moves to the scenario's last solution
    wants_jacobian: bool = False
    # A round may solve only a random subset of the scenarios.
    subset_rule: str = "all"  # the option `subset`
    subset_share: float = 1.0
    subset_seed: tuple[int, ...] = ()


@dataclass
class ScenarioSums:
    """The outcome of a round in some scenarios. Its sums are weighted by probability."""

    coupling: Floats  # the sum of Wz + b; an unbiased estimate of that if only a subset was solved
    jacobian: Floats  # of the coupling term in f, or empty
    variance: float = 0.0  # of that estimate, summed over its entries
    squared_distance: float = 0.0  # the sum of ‖z − centre‖²
    residual: float = 0.0  # the largest natural residual of a solved scenario, in the scaled problem
    user_residual: float = 0.0  # the largest in the user's units
    worst_scenario: int = 0  # the one that has `residual`
    failed_scenario: int | None = None  # the first for which no solution was found
    solves: int = 0
    work: int = 0

    def plus(self, later: "ScenarioSums") -> "ScenarioSums":
        """Return the outcome in these scenarios and some later ones together."""
        worse = self if self.residual >= later.residual else later
        return ScenarioSums(
            coupling=self.coupling + later.coupling,
            jacobian=self.jacobian + later.jacobian,
            variance=self.variance + later.variance,
            squared_distance=self.squared_distance + later.squared_distance,
            residual=worse.residual,
            user_residual=max(self.user_residual, later.user_residual),
            worst_scenario=worse.worst_scenario,
            failed_scenario=later.failed_scenario if self.failed_scenario is None else self.failed_scenario,
            solves=self.solves + later.solves,
            work=self.work + later.work,
        )


class WarmStarts(NamedTuple):
    """What scenarios carry from one round to the next, a row each."""

    bases: Basis
    z: Floats
    centres: Floats | None  # of the proximal terms, if there have been any
