"""Local solves of a bilevel program's single-level reformulation.

One scenario goes to the interior-point method or the penalty method, and several to the interior-point method
that decomposes by scenario. `points` has a row of v = (x, y) for each scenario, and a `primal_dual` array has
the followers' multipliers after those.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from scenarist.master.bilevel.penalty import solve_by_penalty
from scenarist.master.bilevel.verification import Verifier
from scenarist.master.nonlinear.attempt import Outcome
from scenarist.master.nonlinear.local import LocalSolver
from scenarist.master.nonlinear.presets import WARM_START, Initialisation
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT
from scenarist.master.smpcc.scenario_blocks import ScenarioBlocks
from scenarist.master.smpcc.solver import ScenarioSolver
from scenarist.problems.bilevel.model import BilevelModel
from scenarist.problems.bilevel.single_level import (
    Reformulation,
    deterministic_form,
    stochastic_form,
    stochastic_form_scenarios,
)
from scenarist.problems.core.arrays import Floats
from scenarist.problems.nonlinear.kinks import Kinks, kinks_of
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.smpcc.model import StochasticModel
from scenarist.workers.smpcc.shard import Chunk

GAP_WEIGHTS = [10.0**power for power in range(8)]  # that "gap-penalty" tries in turn
GAP_TOLERANCE_SHARE = 0.1  # of the tolerance, to which the followers' duality gap must fall
# The penalty method's first μ is a multiple of the interior-point method's first penalty, or of a least one.
PENALTY_WEIGHT_FACTOR, MIN_FIRST_PENALTY = 10, 0.1
# When the interior-point method stalls on so few variables, the penalty method takes over with this μ.
MAX_FALLBACK_VARIABLES, FALLBACK_WEIGHT = 200, 100.0

_CacheKey = tuple[str, float]  # a reformulation's name and gap weight


@dataclass(frozen=True)
class SingleLevelSolver:
    """Builds and solves the reformulations of one model.

    Those without cuts are cached, since every start uses them. A copy whose model has other bounds on x
    shares the cache.
    """

    model: BilevelModel
    verifier: Verifier
    objective_unit: float  # the model's objective times this is the user's
    method: str  # "auto", the name of an interior-point method, or "penalty"
    _deterministic: dict[_CacheKey, tuple[NonlinearModel, Kinks | None]] = field(default_factory=dict)
    _stochastic: dict[_CacheKey, StochasticModel] = field(default_factory=dict)

    def solve(
        self, points: Floats, reformulation: Reformulation, progress: Progress, initialisation: Initialisation
    ) -> tuple[Outcome, Floats]:
        """Solve a reformulation from these points, and return the outcome with the points that it reached."""
        start = self.verifier.with_multipliers(points)
        if reformulation.name == "gap-penalty":
            outcome, primal_dual = self._solve_until_gap_closes(
                start, reformulation, progress, initialisation
            )
        else:
            outcome, primal_dual = self._solve_once(start, reformulation, progress, initialisation)
        return outcome, primal_dual[:, : self.model.n]

    def _solve_until_gap_closes(
        self, start: Floats, reformulation: Reformulation, progress: Progress, initialisation: Initialisation
    ) -> tuple[Outcome, Floats]:
        """Raise the weight of the followers' duality gap in the objective, until the gap is negligible."""
        for weight in GAP_WEIGHTS:
            weighted = reformulation._replace(gap_weight=weight)
            outcome, primal_dual = self._solve_once(start, weighted, progress, initialisation)
            if outcome.stop.status in (*CUT_SHORT, "infeasible"):
                break
            if outcome.assessment.feasible and outcome.stop.status != "unbounded":
                leader_objective = self.verifier.leader_objective(primal_dual[:, : self.model.n])
                weighted_gap = outcome.assessment.objective - leader_objective
                if weighted_gap <= GAP_TOLERANCE_SHARE * weight * progress.tol:
                    break
                start, initialisation = primal_dual, WARM_START
        return outcome, primal_dual

    def _solve_once(
        self, start: Floats, reformulation: Reformulation, progress: Progress, initialisation: Initialisation
    ) -> tuple[Outcome, Floats]:
        """Make one local solve, as a phase of the run, and return its outcome and its primal-dual points."""
        method = "auto" if self.method == "penalty" else self.method
        phase = progress.for_phase(replace(progress.options, method=method), self.objective_unit)
        if len(start) > 1:
            return self._solve_by_scenario(start, reformulation, phase, initialisation)
        outcome = self._solve_deterministic(start[0], reformulation, phase, initialisation)
        return outcome, outcome.x[None]

    def _solve_deterministic(
        self, start: Floats, reformulation: Reformulation, progress: Progress, initialisation: Initialisation
    ) -> Outcome:
        """Solve a problem of one scenario, by the penalty method or the interior-point method."""
        model, kinks = self._deterministic_form(reformulation)
        model = self._with_leader_bounds(model)
        if self.method == "penalty":
            weight = max(initialisation.penalty, MIN_FIRST_PENALTY) * PENALTY_WEIGHT_FACTOR
            return solve_by_penalty(model, start, weight, progress, self.objective_unit)
        if kinks:
            kinks = kinks._replace(smooth=self._with_leader_bounds(kinks.smooth))
        outcome = LocalSolver(model, kinks, self.objective_unit).solve(start, progress, initialisation)
        may_fall_back = self.method == "auto" and not kinks and model.n <= MAX_FALLBACK_VARIABLES
        if outcome.stop.status == "stalled" and may_fall_back:
            # Multipliers that are not unique trouble the interior-point method, but not the penalty's LPs.
            by_penalty = solve_by_penalty(model, outcome.x, FALLBACK_WEIGHT, progress, self.objective_unit)
            return min(outcome, by_penalty, key=Outcome.rank)
        return outcome

    def _solve_by_scenario(
        self, start: Floats, reformulation: Reformulation, progress: Progress, initialisation: Initialisation
    ) -> tuple[Outcome, Floats]:
        """Solve a problem of several scenarios by decomposition, and gather their primal-dual points."""
        nx = self.model.nx
        form = self._stochastic_form(reformulation)
        model = replace(
            form,
            first=self._with_leader_bounds(form.first),
            scenarios=stochastic_form_scenarios(self.model, reformulation, start),
        )
        first_stage_start = np.append(start[0, :nx], model.first.start[nx:])
        progress.resume(model.scenarios, first_stage_start)

        feasible_ends: list[tuple[Outcome, Floats]] = []

        def fetch_if_feasible(outcome: Outcome, blocks: ScenarioBlocks) -> None:
            """Fetch the scenarios' solutions at the end of an attempt, while the workers still hold them."""
            if outcome.assessment.feasible:
                feasible_ends.append((outcome, np.vstack(blocks.replies(Chunk.solutions))))

        solver = ScenarioSolver(model, self.objective_unit)
        outcome = solver.solve(first_stage_start, progress, initialisation, fetch_if_feasible)
        if not feasible_ends:
            return outcome._replace(assessment=outcome.assessment._replace(feasible=False)), start
        _, solutions = min(feasible_ends, key=lambda end: end[0].rank())
        second_stage = solutions[:, 1 : 1 + start.shape[1] - nx]  # the first column is the objective
        return outcome, np.hstack([np.tile(outcome.x[:nx], (len(start), 1)), second_stage])

    def _deterministic_form(self, reformulation: Reformulation) -> tuple[NonlinearModel, Kinks | None]:
        """Return the single-level problem, with its smooth equivalent if the leader has kinks."""
        key = reformulation.name, reformulation.gap_weight
        if not reformulation.cuts and key in self._deterministic:
            return self._deterministic[key]
        model = deterministic_form(self.model, reformulation)
        form = model, kinks_of(model)
        if not reformulation.cuts:
            self._deterministic[key] = form
        return form

    def _stochastic_form(self, reformulation: Reformulation) -> StochasticModel:
        """Return the single-level problem as a two-stage MPCC."""
        if reformulation.cuts:
            return stochastic_form(self.model, reformulation)
        key = reformulation.name, reformulation.gap_weight
        if key not in self._stochastic:
            self._stochastic[key] = stochastic_form(self.model, reformulation)
        return self._stochastic[key]

    def _with_leader_bounds(self, form: NonlinearModel) -> NonlinearModel:
        """Return a cached problem with the present bounds on x. It keeps the derivatives that it has."""
        nx = self.model.nx
        lower, upper = form.lower.copy(), form.upper.copy()
        lower[:nx], upper[:nx] = self.model.lower[:nx], self.model.upper[:nx]
        return form.with_bounds(lower, upper)
