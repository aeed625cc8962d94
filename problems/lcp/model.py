"""The numerical form of a stochastic LCP."""

from dataclasses import dataclass
from typing import NamedTuple

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.uncertainty.affine import AffineBuilder, AffineData
from scenarist.problems.uncertainty.scenarios import Scenarios


@dataclass(frozen=True)
class LcpModel:
    """0 ≤ z ⊥ Mz + Nf + q ≥ 0 in each scenario, and Bf − E[Wz + b] ⊥ f within its bounds."""

    data: AffineData  # M, N, W, q and b
    free: Flags
    B: Floats
    lower: Floats
    upper: Floats
    scenarios: Scenarios

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.data, self.free, self.B, self.lower, self.upper, self.scenarios)


def lcp_builder(n: int, first: int) -> AffineBuilder:
    shapes = {"M": (n, n), "N": (n, first), "W": (first, n), "q": (n, 1), "b": (first, 1)}
    return AffineBuilder(shapes, matrices=("M", "N", "W"))


class Units(NamedTuple):
    """The user's z is `z` times the scaled model's, and so on; `w` and `equation` are those of the rows."""

    z: Floats
    w: Floats
    f: Floats
    equation: Floats

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.z, self.w, self.f, self.equation)
