"""The forward market as a `LeadersGame`, under each of the two rules that price forward sales.

A profile's x holds the forward positions, its y the spot market's z, and its costs are minus the profits.
"""

import math

import numpy as np

from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.leaders.bilevel_game import BilevelGame
from scenarist.master.leaders.game import BestResponse, Profile
from scenarist.master.markets.spot_market import SpotMarket
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.presets import WARM_START
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.markets.allaz_vila import leader_models

ARBITRAGE_TOLERANCE_SHARE = 0.1  # of the run's tolerance, by which a forward and a spot price may differ

# For each start after the first, so many candidates are evaluated. One start in so many gets a local solve.
CANDIDATES_PER_START, STARTS_PER_SOLVE = 3, 4
RADIUS_EXPONENTS = (-1, 0.7)  # a candidate's spread is 10 to such a power, times the largest mean sales
SAME_POSITION = 1e-4  # relative
SAME_COST = 1e-12  # relative


class ForwardCurveGame:
    """Each firm must keep the forward price at the expected spot price (Shanbhag, 2005, section 5.2).

    Given the others, that leaves a firm one choice, as `Market` checks. So its MPCC is a stochastic LCP.
    """

    def __init__(self, spot: SpotMarket) -> None:
        data = spot.data
        self._spot = spot
        self.leader_columns = spot.firm_columns
        self.leader_names = spot.firm_names
        typical_price = np.abs(data.means[data.intercept]).max() or 1.0
        typical_quantity = typical_price / np.abs(data.means[data.slope]).max()
        self._price_unit = min(typical_price, 1.0)
        self.x_units = np.full(len(data.pair_firm), min(typical_quantity, 1.0))
        self.cost_units = np.full(len(data.firms), min(typical_price * typical_quantity, 1.0))

    def evaluate(self, x: Floats, nearby: Profile | None, progress: Progress) -> Profile:
        """Return the profile at x. A firm's cost is ∞ if the two prices differ at one of its nodes."""
        return self._cleared(x, progress)

    def best_response(
        self, leader: int, profile: Profile, multistart: bool, progress: Progress
    ) -> BestResponse:
        """Return the firm's only feasible choice, which may be the one that it has."""
        if math.isfinite(profile.costs[leader]):
            return BestResponse(profile)
        return BestResponse(self._cleared(profile.x, progress, moving_firm=leader))

    def _cleared(self, x: Floats, progress: Progress, moving_firm: int | None = None) -> Profile:
        """Clear the spot market, and give an infinite cost to the firms that are off the forward curve."""
        data, accounts = self._spot.data, self._spot.accounts
        profile, spot_prices = self._spot.clear(x, progress, moving_firm)
        forward_prices = data.forward_prices(accounts.node_incidence @ profile.x)
        allowed = ARBITRAGE_TOLERANCE_SHARE * progress.tol * (self._price_unit + np.abs(spot_prices))
        mispriced_nodes = np.abs(forward_prices - spot_prices) > allowed
        infeasible_firms = accounts.firm_incidence @ mispriced_nodes[data.pair_node] > 0
        return profile._replace(costs=np.where(infeasible_firms, math.inf, profile.costs))


class AllazVilaGame(BilevelGame):
    """Positions are free, and sell at the expected spot price (Allaz and Vila, 1993).

    Each best response is a stochastic MPCC. Solving the spot market as an LCP evaluates and verifies it.
    """

    def __init__(self, spot: SpotMarket) -> None:
        super().__init__(leader_models(spot.data, spot.scenarios), spot.firm_columns, spot.firm_names)
        self._spot = spot

    def evaluate(self, x: Floats, nearby: Profile | None, progress: Progress) -> Profile:
        """Return the profile at x, by solving the spot market."""
        profile, _ = self._spot.clear(x, progress)
        return profile

    def solve_from_other_starts(
        self, solver: BilevelSolver, leader: int, profile: Profile, inner: Progress
    ) -> list[Outcome]:
        """Evaluate many candidates, which is cheap, and make local solves from the best few."""
        starts = inner.options.starts or 1
        count = max(CANDIDATES_PER_START * (starts - 1), 1)
        positions = self._random_positions(leader, profile, count, np.random.default_rng(inner.options.seed))
        candidates = [self.evaluate(x, profile, inner) for x in positions]
        candidates.sort(key=lambda candidate: candidate.costs[leader])
        outcomes = []
        for candidate in candidates[: math.ceil(starts / STARTS_PER_SOLVE)]:
            points = self.scaled_points(candidate)
            outcomes.append(
                solver.solve_from_points(points, Progress(inner.options, 1.0, inner.started), WARM_START)
            )
            outcomes.append(solver.outcome_at(points, Stop("stalled"), inner))
        return outcomes

    def _random_positions(
        self, leader: int, profile: Profile, count: int, rng: np.random.Generator
    ) -> list[Floats]:
        """Return copies of x in which one firm's positions are drawn around its present ones, or around zero.

        In the first the firm takes no position. That frees a firm which has bought so far forward that it
        sells nothing, and to which small moves make no difference.
        """
        columns = self.leader_columns[leader]
        sales = profile.y[:, : len(profile.x)]
        typical_sales = np.abs(sales).mean(axis=0).max() or 1.0
        positions = []
        for number in range(count):
            radius = typical_sales * 10 ** rng.uniform(*RADIUS_EXPONENTS)
            noise = radius * rng.normal(size=len(columns))
            x = profile.x.copy()
            if number == 0:
                x[columns] = 0.0
            elif number % 2:
                x[columns] += noise
            else:
                x[columns] = noise
            positions.append(x)
        return positions

    def profile_after_move(self, leader: int, flat: Floats, before: Profile, progress: Progress) -> Profile:
        """Solve the spot market at a firm's new positions, and undo each change that gains it nothing.

        A position makes no difference at a node where the firm sells nothing, for example.
        """
        best = self.evaluate(flat[: len(before.x)] * self.x_units, before, progress)
        as_good = best.costs[leader] + SAME_COST * abs(best.costs[leader])
        columns = self.leader_columns[leader]
        changed = ~np.isclose(best.x[columns], before.x[columns], rtol=SAME_POSITION, atol=0)
        for column in columns[changed]:
            x = best.x.copy()
            x[column] = before.x[column]
            undone = self.evaluate(x, before, progress)
            if undone.costs[leader] <= as_good:
                best = undone
        return best
