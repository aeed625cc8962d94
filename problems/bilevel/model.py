"""The numerical form of a bilevel program. Its variables are v = (x, y), and every objective is minimised."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import Expression, Function, NonlinearModel, Pairs, values_function
from scenarist.problems.uncertainty.scenarios import Scenarios, Table

NO_SCENARIOS = Table(np.zeros((0, 1)), np.ones(1))


class Level(NamedTuple):
    """One player's problem."""

    columns: Ints  # its own variables, within v
    function: Function  # (v, ξ) → the objective, rows ≤ 0 and rows = 0

    @classmethod
    def of(cls, columns: Ints, v: Expression, xi: Expression, *parts: Expression) -> "Level":
        return cls(columns, casadi.Function("level", [v, xi], [casadi.densify(part) for part in parts]))

    def at(self, v: Expression, xi: Expression) -> list[Expression]:
        return [casadi.vec(SX(part)) for part in self.function.call([v, xi])]


@dataclass(frozen=True)
class BilevelModel:
    """The followers are in Nash equilibrium with each other."""

    leader: Level
    followers: tuple[Level, ...]
    lower: Floats
    upper: Floats
    start: Floats
    scenarios: Scenarios
    responses: Function | None = None  # (v, ξ) → w; in the place of followers, 0 ≤ y ⊥ w ≥ 0

    @property
    def n(self) -> int:
        return len(self.start)

    @property
    def nx(self) -> int:
        return len(self.leader.columns)

    @property
    def data(self) -> tuple[Floats, Floats]:
        """ξ, a row per scenario, and the probabilities."""
        xi, probabilities = self.scenarios.block(0, len(self.scenarios))
        return np.ascontiguousarray(xi.T), probabilities

    def symbols(self) -> tuple[Expression, Expression]:
        return SX.sym("v", self.n), SX.sym("xi", self.leader.function.numel_in(1))

    def listed(self, scenarios: Scenarios) -> "BilevelModel":
        """Over these scenarios, made once."""
        return replace(self, scenarios=scenarios.listed())

    def spread(self, flat: Floats) -> Floats:
        """A row of v for each scenario, from x followed by one y for all or by each scenario's."""
        count, y = len(self.scenarios), flat[self.nx :].reshape(-1, self.n - self.nx)
        return np.hstack([np.tile(flat[: self.nx], (count, 1)), y if len(y) == count else y[[0] * count]])

    def flat(self, points: Floats) -> Floats:
        return np.append(points[0, : self.nx], points[:, self.nx : self.n])

    def extensive(self) -> "BilevelModel":
        """With no scenarios, but followers of its own for each."""
        (xi, probabilities), nx, ny = self.data, self.nx, self.n - self.nx
        whole, none = SX.sym("v", nx + len(xi) * ny), SX.sym("xi", 0)
        columns = [np.append(np.arange(nx), nx + k * ny + np.arange(ny)) for k in range(len(xi))]
        parts = [(own, whole[own.tolist()], casadi.DM(row)) for own, row in zip(columns, xi, strict=True)]
        costs, *rows = zip(*(self.leader.at(v, row) for _, v, row in parts), strict=True)
        expected = casadi.dot(casadi.DM(probabilities), casadi.vertcat(*costs))
        leader = Level.of(self.leader.columns, whole, none, expected, *map(_distinct, rows))
        followers = tuple(
            Level.of(own[follower.columns], whole, none, *follower.at(v, row))
            for own, v, row in parts
            for follower in self.followers
        )
        lower, upper, start = (self.flat(self.spread(own)) for own in (self.lower, self.upper, self.start))
        return BilevelModel(leader, followers, lower, upper, start, NO_SCENARIOS)

    def fingerprint_parts(self) -> object:
        v, xi = self.symbols()
        parts = [part for level in (self.leader, *self.followers) for part in level.at(v, xi)]
        values = values_function(
            v, xi, SX(0), casadi.vertcat(*parts, self.responses(v, xi) if self.responses else 0)
        )
        probed = NonlinearModel(values, self.lower, self.upper, Pairs.of([]), self.start)
        draws = self.scenarios.drawn(8, 0).block(0, 8)[0]
        return probed.fingerprint_parts(draws), [part.numel() for part in parts], self.nx, self.scenarios


def _distinct(columns: tuple[Expression, ...]) -> Expression:
    """Rows in x alone would otherwise come once for each scenario."""
    rows = casadi.cse(casadi.vertcat(SX(0, 1), *columns)).nonzeros()
    return casadi.vertcat(SX(0, 1), *{row.element_hash(): row for row in rows}.values())
