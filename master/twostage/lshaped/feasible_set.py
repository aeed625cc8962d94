"""What is known of the feasible decisions: the first stage's constraints and the feasibility cuts."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.lshaped.infeasibility import Infeasible
from scenarist.problems.core.arrays import Flags, Floats
from scenarist.problems.core.errors import listed
from scenarist.problems.core.program import Program
from scenarist.problems.uncertainty.scenarios import Scenarios
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.general import solve_program
from scenarist.workers.solvers.solution import Solution
from scenarist.workers.twostage.feasibility import FeasibilityCut

MAX_NAMED = 5
MAX_FILTERED = 200  # scenarios or cuts, each of which costs a solve to rule out


class FeasibleSet(Checkpointable):
    STORED = {"slopes": "slopes", "limits": "limits", "scenarios": "_scenarios"}

    def __init__(self, first: Program, source: Scenarios | None, progress: Progress) -> None:
        """Without a `source`, the cuts come from many samples of a law, and no scenario can be named."""
        self._first, self._source, self._progress = first, source, progress
        # By row, the cuts that carry their ξ, each with the decision that it cut off. They are for messages.
        self._origins: dict[int, tuple[FeasibilityCut, Floats]] = {}
        self.slopes, self.limits = np.empty((0, first.n)), np.empty(0)  # slopes x ≤ limits
        self._scenarios = np.empty(0, np.int64)

    def add(self, x: Floats, cuts: list[FeasibilityCut]) -> int:
        """Keep the deepest of each family of parallel cuts. Returns how many that is."""
        cuts = sorted(cuts, key=lambda cut: -cut.depth)
        if not cuts:
            return 0
        slopes = np.array([cut.slope for cut in cuts])
        kept = np.sort(np.unique(slopes.round(10) + 0.0, axis=0, return_index=True)[1])
        for row, i in enumerate(kept.tolist(), len(self.limits)):
            if cuts[i].outcome is not None:
                self._origins[row] = cuts[i], x
        self.slopes = np.vstack([self.slopes, slopes[kept]])
        self.limits = np.append(self.limits, slopes[kept] @ x - [cuts[i].depth for i in kept])
        self._scenarios = np.append(self._scenarios, [cuts[i].scenario for i in kept])
        return len(kept)

    def admits(self, x: Floats) -> bool:
        """Whether x passes the cuts."""
        allowed = tolerances.PRIMAL * (1 + np.abs(self.slopes) @ np.abs(x))
        return bool((self.slopes @ x - self.limits <= allowed).all())

    def admitted(self, x: Floats | None) -> Floats:
        """x if it passes the cuts, or else some point that does."""
        if x is not None and self.admits(x):
            return x
        return self.nearest(np.zeros(self._first.n) if x is None else x, integral=False)

    @staticmethod
    def doubt(multipliers: Floats, x: Floats) -> float:
        """What rounding in the cuts could add to a bound. Nearly opposite cuts can take huge multipliers."""
        return tolerances.RAY * float(np.abs(multipliers).sum() * (1 + np.abs(x).max()))

    def nearest(self, x: Floats, integral: bool) -> Floats:
        """A point of the set close to x in the 1-norm. Stops the run if the set is empty."""
        known, n = self._program(np.ones(len(self.limits), bool), integral), len(x)
        identity = sparse.eye_array(n)
        distance = Program.linear(
            np.repeat([0.0, 1.0, 1.0], n),
            sparse.block_array([[known.matrix, None, None], [identity, identity, -identity]], format="csc"),
            np.concatenate([known.row_lower, x]),
            np.concatenate([known.row_upper, x]),
            np.concatenate([known.lower, np.zeros(2 * n)]),
            np.concatenate([known.upper, np.full(2 * n, np.inf)]),
        )
        found = self._solve(replace(distance, integer=np.concatenate([known.integer, np.zeros(2 * n, bool)])))
        if found.outcome == "infeasible":
            raise self.infeasibility(integral)
        if found.outcome != "optimal":
            raise Stop("stalled", "No solver could find a point that satisfies the feasibility cuts.")
        return found.x[:n]

    def infeasibility(self, integral: bool) -> Stop:
        """The end of a run whose set is empty, naming a least set of scenarios that makes it so."""
        decision = "integer first-stage decision" if integral else "first-stage decision"

        # Cuts are dropped by scenario, or under a law one by one.
        groups = np.arange(len(self.limits)) if self._source is None else self._scenarios

        def attempt(chosen: list[int]) -> Solution:
            return self._solve(self._program(np.isin(groups, chosen), integral))

        if attempt([]).outcome == "infeasible":
            return Infeasible(f"No {decision} satisfies the first-stage constraints and bounds.", [], [])
        culprits = np.unique(groups).tolist()
        proof = attempt(culprits)
        if proof.outcome != "infeasible":
            return Stop("stalled", "The master problem is numerically infeasible.")
        if (in_proof := proof.z[self._first.m :] != 0).any():
            culprits = np.unique(groups[in_proof]).tolist()
        for group in culprits[::-1][:MAX_FILTERED]:
            others = [other for other in culprits if other != group]
            if others and attempt(others).outcome == "infeasible":
                culprits = others
        if self._source is None:
            return self._infeasible_under_law(decision, culprits)
        labels = [self._source.label(k) for k in culprits]
        outcomes = [self._source.block(k, k + 1)[0][:, 0] for k in culprits]
        together = " together" if len(culprits) > 1 else ""
        return Infeasible(
            f"No {decision} is feasible in {listed(labels, MAX_NAMED)}{together}.", outcomes, labels
        )

    def _infeasible_under_law(self, decision: str, rows: list[int]) -> Infeasible:
        message = f"No {decision} is feasible in every outcome of the law."
        outcomes = []
        for cut, x in (self._origins[row] for row in rows if row in self._origins):
            assert cut.outcome is not None
            if cut.from_tail:
                return Infeasible(message, [cut.outcome], [], x)
            outcomes.append(cut.outcome)
        return Infeasible(message, outcomes, [])

    def _program(self, cuts: Flags, integral: bool) -> Program:
        first = self._first
        program = Program.linear(
            np.zeros(first.n),
            sparse.vstack([first.matrix, sparse.csr_array(self.slopes[cuts])], format="csc"),
            np.concatenate([first.row_lower, np.full(cuts.sum(), -np.inf)]),
            np.concatenate([first.row_upper, self.limits[cuts]]),
            first.lower,
            first.upper,
        )
        return replace(program, integer=first.integer & integral)

    def _solve(self, program: Program) -> Solution:
        found = solve_program(program, self._progress.deadline, gap=1.0)
        if found.outcome == "time_limit":
            raise Stop("time_limit")
        return found
