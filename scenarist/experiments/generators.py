"""The generators that a plan can name."""

import inspect
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats


class Instance(NamedTuple):
    problem: Any
    objective: float | None = None  # at the planted solution, which for pairs is a local one
    x: Floats | None = None


class Generator(NamedTuple):
    family: str
    name: str
    size: str  # the argument that a plan's sizes set

    @property
    def function(self) -> Any:
        return getattr(import_module(f"scenarist.problems.{self.family}.generators"), self.name)

    def complete(self, arguments: dict[str, Any], size: int, seed: int) -> dict[str, Any]:
        """Raises TypeError if the generator does not take these. A seed among them stays."""
        signature = inspect.signature(self.function)
        seeded = {"seed": seed} if "seed" in signature.parameters else {}
        return dict(signature.bind(**seeded | arguments, **{self.size: size}).arguments)

    def make(self, arguments: dict[str, Any]) -> Instance:
        made = self.function(**arguments)
        match self.name:
            case "planted_qp":
                return Instance(made.problem, made.objective, made.x)
            case "planted_lcp":
                return Instance(made.problem, None, made.f)
            case "planted_qpcc":
                return Instance(made.problem(), made.objective, np.append(made.x, made.y))
            case "planted_sqpcc":
                return Instance(made.problem(), made.cost(made.x, made.y), made.x)
            case "calamai_vicente":
                return Instance(made.problem, made.objective)
        return Instance(made)


GENERATORS = {
    generator.name: generator
    for generator in (
        Generator("twostage", "planted_qp", "scenarios"),
        Generator("lcp", "planted_lcp", "scenarios"),
        Generator("markets", "network_market", "samples"),
        Generator("nonlinear", "planted_qpcc", "m"),
        Generator("nonlinear", "obstacle", "side"),
        Generator("smpcc", "planted_sqpcc", "scenarios"),
        Generator("smpcc", "stackelberg", "scenarios"),
        Generator("bilevel", "calamai_vicente", "size"),
        Generator("bidding", "random_bidding", "scenarios"),
    )
}
