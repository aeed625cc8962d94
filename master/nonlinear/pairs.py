"""How the pairs enter each barrier problem."""

from collections import deque

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.barrier import is_centred
from scenarist.workers.nonlinear.replies import Errors, Terms

GROWTH, MAX_AHEAD, MAX_PENALTY = 10.0, 1e7, 1e10
MEMORY, FALLING = 5, 0.9  # products are stuck if they are above this share of the last so many


def overlaps(errors: Errors, terms: Terms) -> bool:
    """Whether both members of some pair are larger than the barrier explains; it gives them about √μ."""
    return bool(terms.penalty and errors.max_overlap > terms.mu**0.4)


def ahead_of_overlap(terms: Terms, errors: Errors) -> Terms:
    """Among many scenarios some pair always overlaps, by about 1/ρ. Raising ρ whenever μ falls saves
    solving each barrier problem twice."""
    growth = min(max(errors.max_overlap / terms.mu**0.75, 1.0), 30)
    return terms._replace(penalty=min(terms.penalty * growth, max(MAX_AHEAD, terms.penalty)))


class Unpaired(Checkpointable):
    """For a problem with no pairs, or with one side of each fixed."""

    def first(self, mu: float, penalty: float) -> Terms:
        return Terms(mu)

    def tightened(self, terms: Terms, errors: Errors) -> Terms:
        """The terms for another try at the same μ, if the pairs need one."""
        return terms

    def at(self, terms: Terms, mu: float) -> Terms:
        return terms._replace(mu=mu)


class Relaxation(Unpaired):
    """d_a d_b ≤ γ, with γ = μ (Shanbhag, 2005)."""

    def first(self, mu: float, penalty: float) -> Terms:
        return Terms(mu, relaxation=mu)

    def at(self, terms: Terms, mu: float) -> Terms:
        return Terms(mu, relaxation=mu)


class Penalty(Unpaired):
    """ρ Σ d_a d_b joins the objective (Lukšan, Matonoha and Vlček, 2010).

    Their rule raises ρ at almost every early iteration. Here it rises only while the pairs overlap by more
    than μ explains, and either the barrier problem is solved or the products have stopped falling (Leyffer,
    López-Calva and Nocedal, 2006).
    """

    STORED = {"products": "_products"}

    def __init__(self) -> None:
        self._products: deque[float] = deque(maxlen=MEMORY)

    def first(self, mu: float, penalty: float) -> Terms:
        return Terms(mu, penalty)

    def tightened(self, terms: Terms, errors: Errors) -> Terms:
        full = len(self._products) == self._products.maxlen
        stuck = (
            full
            and errors.max_primal <= errors.max_overlap
            and errors.pair_products > FALLING * max(self._products)
        )
        self._products.append(errors.pair_products)
        if (
            overlaps(errors, terms)
            and terms.penalty < MAX_PENALTY
            and (stuck or is_centred(errors, terms.mu))
        ):
            self._products.clear()
            return terms._replace(penalty=GROWTH * terms.penalty)
        return terms


TREATMENTS = {"penalty": Penalty, "relaxation": Relaxation}
