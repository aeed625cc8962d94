"""How the complementarity pairs enter each barrier problem: by a penalty or by a relaxation.

A pair asks for d_a d_b = 0, where d_a and d_b are the distances of two quantities from their bounds. Its
complementarity residual is min(d_a, d_b).
"""

from collections import deque

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.barrier import is_centred
from scenarist.workers.nonlinear.messages import BarrierParameters, Residuals

PENALTY_GROWTH = 10.0
MAX_PENALTY = 1e10
RESIDUAL_POWER = 0.4  # a residual above μ to this power is not the barrier's doing, which gives about √μ
MEMORY, REDUCTION = 5, 0.9  # the products stagnate if above this share of the largest of the last so many

# For raising ρ in advance.
TARGET_POWER = 0.75  # the residual is aimed at μ to this power
MAX_GROWTH_AHEAD, MAX_PENALTY_AHEAD = 30, 1e7


class PairTreatment(Checkpointable):
    """A way to put the pairs into the barrier problems.

    This base class leaves them out, which suits a problem with none, or with one member of each fixed.
    """

    def initial_parameters(self, mu: float, penalty: float) -> BarrierParameters:
        """Return the parameters of the first barrier problem."""
        return BarrierParameters(mu)

    def tightened(self, parameters: BarrierParameters, residuals: Residuals) -> BarrierParameters:
        """Return the parameters for another barrier problem with the same μ, if the pairs need one.

        Otherwise return them as they are. It is called once in each iteration.
        """
        return parameters

    def with_mu(self, parameters: BarrierParameters, mu: float) -> BarrierParameters:
        """Return the parameters that go with a new μ."""
        return parameters._replace(mu=mu)


class Relaxation(PairTreatment):
    """Replaces each pair by d_a d_b ≤ γ, with γ = μ (Shanbhag, 2005)."""

    def initial_parameters(self, mu: float, penalty: float) -> BarrierParameters:
        """Return the first parameters, with γ = μ and no penalty."""
        return BarrierParameters(mu, relaxation=mu)

    def with_mu(self, parameters: BarrierParameters, mu: float) -> BarrierParameters:
        """Return the parameters of a new μ, which γ follows."""
        return BarrierParameters(mu, relaxation=mu)


class Penalty(PairTreatment):
    """Adds ρ Σ d_a d_b to the objective (Lukšan, Matonoha and Vlček, 2010).

    Their rule raises ρ at almost every early iteration. Here it rises only while the complementarity residual
    is more than μ explains, and either the barrier problem is solved or the products have stopped falling
    (Leyffer, López-Calva and Nocedal, 2006).
    """

    STORED = {"products": "_recent_products"}

    def __init__(self) -> None:
        self._recent_products: deque[float] = deque(maxlen=MEMORY)

    def initial_parameters(self, mu: float, penalty: float) -> BarrierParameters:
        """Return the first parameters, with ρ as given."""
        return BarrierParameters(mu, penalty=penalty)

    def tightened(self, parameters: BarrierParameters, residuals: Residuals) -> BarrierParameters:
        """Note the pairs' products, and return the parameters with a larger ρ if that is due."""
        recent = self._recent_products
        stagnant = (
            len(recent) == MEMORY
            and residuals.max_primal <= residuals.max_pair_residual
            and residuals.pair_products > REDUCTION * max(recent)
        )
        recent.append(residuals.pair_products)
        may_rise = violates_pairs(residuals, parameters) and parameters.penalty < MAX_PENALTY
        if may_rise and (stagnant or is_centred(residuals, parameters.mu)):
            recent.clear()
            return parameters._replace(penalty=PENALTY_GROWTH * parameters.penalty)
        return parameters


# By the values of the option `complementarity`.
PAIR_TREATMENTS: dict[str, type[PairTreatment]] = {"penalty": Penalty, "relaxation": Relaxation}


def violates_pairs(residuals: Residuals, parameters: BarrierParameters) -> bool:
    """Return whether, under a penalty, the complementarity residual is larger than the barrier explains."""
    return bool(parameters.penalty and residuals.max_pair_residual > parameters.mu**RESIDUAL_POWER)


def with_penalty_ahead(parameters: BarrierParameters, residuals: Residuals) -> BarrierParameters:
    """Return the parameters of a new μ, with ρ raised as far as that μ is likely to need.

    Among many scenarios some pair always has a residual of about 1/ρ. Raising ρ whenever μ falls saves
    solving each barrier problem twice.
    """
    growth = min(max(residuals.max_pair_residual / parameters.mu**TARGET_POWER, 1.0), MAX_GROWTH_AHEAD)
    limit = max(MAX_PENALTY_AHEAD, parameters.penalty)
    return parameters._replace(penalty=min(parameters.penalty * growth, limit))
