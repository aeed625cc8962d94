"""The spot market's equilibrium at given forward positions, which firms that lead must foresee."""

from dataclasses import replace

import numpy as np

from scenarist.master.lcp.family import COMPLEMENTARITY
from scenarist.master.lcp.solve import solve_lcp
from scenarist.master.leaders.bilevel_game import inner_options
from scenarist.master.leaders.game import Profile
from scenarist.master.run.progress import Progress
from scenarist.master.run.result import Result
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.problems.markets.accounts import Accounts
from scenarist.problems.markets.conditions import conditions_at_positions
from scenarist.problems.markets.market import Market
from scenarist.problems.uncertainty.scenarios import ListedScenarios

# Each LCP is solved to a share of the run's tolerance, kept within a range.
LCP_TOLERANCE_SHARE = 1e-3
LCP_TOLERANCE_RANGE = (1e-10, 1e-8)


class SpotMarket:
    """Solves a market's complementarity problems over one fixed set of scenarios."""

    def __init__(self, market: Market, scenarios: ListedScenarios) -> None:
        self.data = market.market_data
        self.scenarios = scenarios
        self.accounts = Accounts.of(self.data, market.equilibrium_conditions.line_prices)
        # Each firm's part of x, the vector of forward positions.
        self.firm_columns = [np.flatnonzero(self.data.pair_firm == i) for i in range(len(self.data.firms))]
        self.firm_names = [f"firm {name}" for name in self.data.firms]
        self._conditions = market.equilibrium_conditions

    def simultaneous_positions(self, progress: Progress) -> Floats:
        """Return the forward positions at the equilibrium in which no firm leads."""
        result = self._solve(self._conditions.model, progress)
        return np.asarray(self._conditions.positions @ result.x)

    def clear(self, x: Floats, progress: Progress, moving_firm: int | None = None) -> tuple[Profile, Floats]:
        """Return the equilibrium at the forward positions x, and each node's expected spot price.

        A `moving_firm` changes its positions to those at which the forward prices equal these.
        """
        moving = np.empty(0, int) if moving_firm is None else self.firm_columns[moving_firm]
        result = self._solve(conditions_at_positions(self.data, x, moving), progress)
        x = x.copy()
        x[moving] = result.x
        z = np.array([result.recourse(k) for k in range(len(self.scenarios))])
        expected = self.accounts.unstack(self.expected_accounts(z))
        return Profile(x, z, costs=-expected.profits), expected.prices

    def expected_accounts(self, z: Floats) -> Floats:
        """Return the expectation of the stacked accounts, given a row of z for each scenario."""
        xi, probabilities = self.scenarios.block(0, len(z))
        return self.accounts(xi, z.T) @ probabilities

    def _solve(self, model: LcpModel, progress: Progress) -> Result:
        """Solve an LCP in the time that the run has left, or raise `Stop`."""
        tol = float(np.clip(LCP_TOLERANCE_SHARE * progress.tol, *LCP_TOLERANCE_RANGE))
        time_limit = None if progress.options.time_limit is None else progress.seconds_left_or_stop()
        options = replace(inner_options(progress.options, tol), starts=None, time_limit=time_limit)
        names = ("",) * len(model.B), self._conditions.z_names
        run = COMPLEMENTARITY.start(model, options)
        result, _ = solve_lcp(replace(model, scenarios=self.scenarios), names, run)
        if result.status in CUT_SHORT:
            raise Stop(result.status)
        if result.status != "solved":
            raise Stop("stalled", f"The spot market could not be solved. {result.message}")
        return result
