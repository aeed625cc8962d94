"""The numerical form of a stochastic LCP."""

from dataclasses import dataclass
from typing import NamedTuple

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.uncertainty.affine import AffineBuilder, AffineData
from scenarist.problems.uncertainty.scenarios import Scenarios


@dataclass(frozen=True)
class LcpModel:
    """The problem 0 ≤ z ⊥ Mz + Nf + q ≥ 0 in each scenario, and Bf − E[Wz + b] ⊥ f within its bounds."""

    data: AffineData  # M, N, W, q and b, as affine functions of the random vector ξ
    free: Flags  # the z that have no sign, and whose rows are equations
    B: Floats
    lower: Floats  # the bounds on f
    upper: Floats
    scenarios: Scenarios

    def scenario_data(self, k: int) -> Floats:
        """Return the flat array of all the entries of M, N, W, q and b in scenario k."""
        xi, _ = self.scenarios.block(k, k + 1)
        return self.data.flat_vector(self.data.realise(xi)[:, 0])

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.data, self.free, self.B, self.lower, self.upper, self.scenarios)


def lcp_builder(n: int, f_size: int) -> AffineBuilder:
    """Return an empty builder of M, N, W, q and b, for a problem whose z has n entries."""
    shapes = {"M": (n, n), "N": (n, f_size), "W": (f_size, n), "q": (n, 1), "b": (f_size, 1)}
    return AffineBuilder(shapes, matrices=("M", "N", "W"))


class LcpUnits(NamedTuple):
    """The factors, entry by entry, that turn the quantities of a scaled model into the user's."""

    z: Floats
    w: Floats  # of the scenarios' rows, Mz + Nf + q
    f: Floats
    equation: Floats  # of the first stage's rows, Bf − E[Wz + b]

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.z, self.w, self.f, self.equation)
