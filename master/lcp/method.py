"""What a method for a stochastic LCP sees of each round, and what it must supply."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, storable
from scenarist.master.run.options import Options
from scenarist.problems.core.arrays import Floats
from scenarist.workers.lcp.messages import LcpRequest, ScenarioSums

ROUNDING_FLOOR = 1e-11  # in the scaled problem; no smaller residual is asked for on account of large units

storable("Sums", "load jacobian variance movement residual user_residual worst failed solves work")(
    ScenarioSums
)


@storable("LcpPoint", "f equation sums complete residual user_residual")
@dataclass(frozen=True)
class LcpPoint:
    """A first-stage point f, with the outcome of a round of scenario LCPs there."""

    f: Floats
    equation: Floats  # Bf − E[Wz + b], which is to be complementary to f
    sums: ScenarioSums
    complete: bool  # whether every scenario was solved
    residual: float  # the largest natural residual of either stage, in the scaled problem ...
    user_residual: float  # ... and in the user's units

    def is_within_tolerance(self, options: Options) -> bool:
        """Return whether the residual passes the test of `abs_tol`, or that of `tol`.

        The latter is made in both units, so that neither tiny data nor huge data make it empty.
        """
        assert options.tol
        if self.user_residual <= (options.abs_tol or 0.0):
            return True
        passes_in_user_units = self.user_residual <= options.tol or self.residual <= ROUNDING_FLOOR
        return self.residual <= options.tol and passes_in_user_units


class MethodFailed(Exception):
    """A method has used up its safeguards without converging."""


class LcpMethod(Checkpointable, ABC):
    """A rule that chooses each round of scenario LCPs from the outcome of the last."""

    @abstractmethod
    def first_request(self, f: Floats) -> LcpRequest:
        """Return the first round, which is at f."""

    @abstractmethod
    def next_request(self, point: LcpPoint) -> LcpRequest:
        """Return the round that follows this outcome, or raise `MethodFailed`."""


def natural_residual(f: Floats, equation: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return f − clip(f − equation, lower, upper), which is zero just where f is complementary to `equation`.

    It is computed in a form in which a large f does not swallow it.
    """
    return np.asarray(np.clip(equation, f - upper, f - lower))
