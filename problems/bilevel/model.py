"""The numerical form of a bilevel program. Its variables are v = (x, y), and every objective is minimised.

With scenarios, a solution is held in one of two layouts. `points` is a matrix with a row v = (x, y) for each
scenario, in which x repeats. A `flat` vector holds x once, followed by each scenario's y.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi
import numpy as np
from casadi import SX

from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.nonlinear.model import Expression, Function, NonlinearModel, Pairs, values_function
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios

# A deterministic problem has one outcome, with no data.
NO_SCENARIOS = ListedScenarios(np.zeros((0, 1)), np.ones(1))
FINGERPRINT_DRAWS = 8  # scenarios at which the functions are evaluated; part of the checkpoint format


class Level(NamedTuple):
    """One player's problem: minimise f over some of the variables, subject to g ≤ 0 and h = 0."""

    columns: Ints  # the variables that it chooses, within v
    function: Function  # (v, ξ) → f, g, h

    @classmethod
    def of(cls, columns: Ints, v: Expression, xi: Expression, *outputs: Expression) -> "Level":
        """Return the level whose `outputs` are the expressions f, g and h in the symbols v and ξ."""
        return cls(columns, casadi.Function("level", [v, xi], [casadi.densify(output) for output in outputs]))

    @property
    def inequality_count(self) -> int:
        """The length of g."""
        return self.function.numel_out(1)

    @property
    def equality_count(self) -> int:
        """The length of h."""
        return self.function.numel_out(2)

    def expressions(self, v: Expression, xi: Expression) -> list[Expression]:
        """Return f, g and h at v and ξ, each as a column of expressions."""
        return [casadi.vec(SX(part)) for part in self.function.call([v, xi])]


@dataclass(frozen=True)
class BilevelModel:
    """A leader, and followers who are in Nash equilibrium with each other in each scenario."""

    leader: Level
    followers: tuple[Level, ...]
    lower: Floats  # of v, as are `upper` and `start`
    upper: Floats
    start: Floats
    scenarios: Scenarios
    # In place of followers, y may solve a complementarity problem 0 ≤ y ⊥ w ≥ 0. This is (v, ξ) → w.
    complementarity: Function | None = None

    @property
    def n(self) -> int:
        """The length of v."""
        return len(self.start)

    @property
    def nx(self) -> int:
        """The length of x."""
        return len(self.leader.columns)

    @property
    def ny(self) -> int:
        """The length of one scenario's y."""
        return self.n - self.nx

    @property
    def n_xi(self) -> int:
        """The length of ξ."""
        return self.leader.function.numel_in(1)

    def scenario_data(self) -> tuple[Floats, Floats]:
        """Return ξ, with a row for each scenario, and the probabilities."""
        xi, probabilities = self.scenarios.block(0, len(self.scenarios))
        return np.ascontiguousarray(xi.T), probabilities

    def symbols(self) -> tuple[Expression, Expression]:
        """Return new symbols for v and ξ."""
        return SX.sym("v", self.n), SX.sym("xi", self.n_xi)

    def with_scenarios(self, scenarios: Scenarios) -> "BilevelModel":
        """Return the model over other scenarios, which are generated once and kept as a table."""
        return replace(self, scenarios=scenarios.listed())

    def as_points(self, flat: Floats) -> Floats:
        """Return a row of v for each scenario, from x followed by each scenario's y or by one y for all."""
        count = len(self.scenarios)
        y = flat[self.nx :].reshape(-1, self.ny)
        if len(y) != count:
            y = np.tile(y[0], (count, 1))
        return np.hstack([np.tile(flat[: self.nx], (count, 1)), y])

    def as_flat(self, points: Floats) -> Floats:
        """Return x followed by each scenario's y, from a row for each scenario that begins with v."""
        return np.append(points[0, : self.nx], points[:, self.nx : self.n])

    def extensive_form(self) -> "BilevelModel":
        """Return the deterministic equivalent, which has a copy of the followers for each scenario."""
        xi, probabilities = self.scenario_data()
        nx, ny = self.nx, self.ny
        flat = SX.sym("v", nx + len(xi) * ny)
        no_xi = SX.sym("xi", 0)
        leader_parts = []
        followers = []
        for k, row in enumerate(xi):
            columns = np.append(np.arange(nx), nx + k * ny + np.arange(ny))
            v, data = flat[columns.tolist()], casadi.DM(row)
            leader_parts.append(self.leader.expressions(v, data))
            for follower in self.followers:
                followers.append(
                    Level.of(columns[follower.columns], flat, no_xi, *follower.expressions(v, data))
                )

        costs, inequalities, equalities = zip(*leader_parts, strict=True)
        expected_cost = casadi.dot(casadi.DM(probabilities), casadi.vertcat(*costs))
        constraints = _distinct_rows(inequalities), _distinct_rows(equalities)
        return BilevelModel(
            leader=Level.of(self.leader.columns, flat, no_xi, expected_cost, *constraints),
            followers=tuple(followers),
            lower=self.as_flat(self.as_points(self.lower)),
            upper=self.as_flat(self.as_points(self.upper)),
            start=self.as_flat(self.as_points(self.start)),
            scenarios=NO_SCENARIOS,
        )

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        v, xi = self.symbols()
        parts = [part for level in (self.leader, *self.followers) for part in level.expressions(v, xi)]
        w = self.complementarity(v, xi) if self.complementarity else 0
        values = values_function(v, xi, SX(0), casadi.vertcat(*parts, w))
        all_functions = NonlinearModel(values, self.lower, self.upper, Pairs.of([]), self.start)
        draws = self.scenarios.sample(FINGERPRINT_DRAWS, 0).block(0, FINGERPRINT_DRAWS)[0]
        sizes = [part.numel() for part in parts]
        return all_functions.fingerprint_parts(draws), sizes, self.nx, self.scenarios


def _distinct_rows(by_scenario: tuple[Expression, ...]) -> Expression:
    """Stack the scenarios' constraints without repeats, so that one in x alone comes only once."""
    rows = casadi.cse(casadi.vertcat(SX(0, 1), *by_scenario)).nonzeros()
    distinct = {row.element_hash(): row for row in rows}
    return casadi.vertcat(SX(0, 1), *distinct.values())
