"""The types of the CasADi arguments that users pass to the nonlinear problem classes.

CasADi's classes are described by a protocol, so that naming them costs no import.
"""

from collections.abc import Sequence
from typing import Protocol, SupportsFloat, TypeAlias

from numpy.typing import ArrayLike


class CasadiMatrix(Protocol):
    """A casadi.SX or casadi.MX expression, or a casadi.DM of numbers."""

    def numel(self) -> int: ...


# Symbols, or a list of the parts that are stacked to form them.
Symbols: TypeAlias = CasadiMatrix | Sequence[CasadiMatrix]

# Expressions or numbers, or a list of the parts that are stacked to form them. The items of a list are typed
# as `object`, which is what mypy infers if it mixes the two.
Expressions: TypeAlias = CasadiMatrix | ArrayLike | SupportsFloat | Sequence[object]

# The two sides (G, H) of the complementarity constraints 0 ≤ G ⊥ H ≥ 0, as a tuple or a list.
Complements: TypeAlias = tuple[Expressions, Expressions] | Sequence[object]
