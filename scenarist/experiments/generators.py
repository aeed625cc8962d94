"""The problem generators that a plan can name."""

import inspect
from collections.abc import Callable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats

if TYPE_CHECKING:
    from scenarist.api import Problem


class ProblemInstance(NamedTuple):
    """A problem, with what is known of a solution that its generator planted in it."""

    problem: "Problem"
    planted_objective: float | None = None  # with complementarity constraints, only a local optimum
    planted_x: Floats | None = None


class ProblemGenerator(NamedTuple):
    """A function in `problems/<package>/generators.py`, which is imported on first use."""

    package: str
    name: str
    size_argument: str  # the argument that a plan's sizes set
    as_instance: Callable[[Any], ProblemInstance] = ProblemInstance  # converts what the function returns

    @property
    def function(self) -> Callable[..., Any]:
        """The generator itself."""
        function: Callable[..., Any] = resolve_name(
            f"scenarist.problems.{self.package}.generators:{self.name}"
        )
        return function

    def bind(self, arguments: dict[str, Any], size: int, seed: int) -> dict[str, Any]:
        """Return a plan's arguments with the size added, and the seed too unless they have one.

        Raises TypeError if the generator does not take them.
        """
        signature = inspect.signature(self.function)
        if "seed" in signature.parameters:
            arguments = {"seed": seed} | arguments
        return dict(signature.bind(**arguments, **{self.size_argument: size}).arguments)

    def generate(self, arguments: dict[str, Any]) -> ProblemInstance:
        """Return the problem that these arguments define."""
        return self.as_instance(self.function(**arguments))


def _from_planted_qp(planted: Any) -> ProblemInstance:
    return ProblemInstance(planted.problem, planted.objective, planted.x)


def _from_planted_lcp(planted: Any) -> ProblemInstance:
    return ProblemInstance(planted.problem, planted_x=planted.f)


def _from_planted_qpcc(planted: Any) -> ProblemInstance:
    return ProblemInstance(planted.problem(), planted.objective, np.append(planted.x, planted.y))


def _from_planted_sqpcc(planted: Any) -> ProblemInstance:
    return ProblemInstance(planted.problem(), planted.cost(planted.x, planted.y), planted.x)


def _from_calamai_vicente(generated: Any) -> ProblemInstance:
    return ProblemInstance(generated.problem, generated.objective)


GENERATORS = {
    generator.name: generator
    for generator in (
        ProblemGenerator("twostage", "planted_qp", "scenarios", _from_planted_qp),
        ProblemGenerator("lcp", "planted_lcp", "scenarios", _from_planted_lcp),
        ProblemGenerator("markets", "network_market", "samples"),
        ProblemGenerator("nonlinear", "planted_qpcc", "m", _from_planted_qpcc),
        ProblemGenerator("nonlinear", "obstacle", "side"),
        ProblemGenerator("smpcc", "planted_sqpcc", "scenarios", _from_planted_sqpcc),
        ProblemGenerator("smpcc", "stackelberg", "scenarios"),
        ProblemGenerator("bilevel", "calamai_vicente", "size", _from_calamai_vicente),
        ProblemGenerator("bidding", "random_bidding", "scenarios"),
    )
}
