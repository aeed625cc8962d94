"""The predictor-corrector interior-point method (Mehrotra, 1992), with centrality correctors (Gondzio, 1996).

Each scenario's barrier terms are weighted by its probability, so its multipliers are those of its own
recourse problem, and one μ serves all. `workers/twostage/interior/kernels.py` has the Newton equations.
"""

import math

import numpy as np

from scenarist.master.checkpoints.state import State, storable
from scenarist.master.run.driver import Algorithm, StepReport
from scenarist.master.run.progress import MIN_RELATIVE_SIZE, Progress
from scenarist.master.run.stopping import Stop
from scenarist.master.twostage.interior.system import Factorisation, TwoStageSystem
from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import TwoStageModel
from scenarist.workers.core import tolerances
from scenarist.workers.solvers.solution import RELATIVE_ROUNDING
from scenarist.workers.twostage.interior.blocks import Measures, Regularisation, StepLimits
from scenarist.workers.twostage.interior.kernels import CENTRALITY, CORRECTOR, NEWTON, Aim
from scenarist.workers.twostage.interior.steps import (
    FIRST_REGULARISATION,
    NEGLIGIBLE_RESIDUAL,
    Steps,
    adapted,
    centring,
    first_multiplier,
    increased,
    start_shifts,
)

TO_BOUNDARY = 0.95  # the share of the longest step that is taken; more lets single scenarios block later ones
MAX_CENTRING = 0.15  # one scenario can block the predictor, which is no reason to hold all the others back
# If the corrector leaves less than this share of the predictor's step, a plain Newton step with a safe σ is
# taken instead.
FAILED_CORRECTOR_SHARE, SAFE_CENTRING = 0.05, 0.3

# A centrality corrector aims at steps this much longer. Another follows if it gains a share of that.
STEP_INCREASE, MIN_GAIN_SHARE = 0.3, 0.1
CENTRALITY_SPREAD = 10.0  # products sz within this factor of their target are left alone
LONG_STEP = 0.9  # which no corrector is spent on

CHECK_WITHIN = 3.0  # tolerances of complementarity, from which on the bounds are checked in every iteration
CHECK_EVERY = 5  # iterations before that, if the iterate is feasible
NEARLY_OPTIMAL = 1e-3  # the residual of an iterate from which another method may start
# The method has stalled if no residual that still matters falls to this share of its least in so many steps.
PROGRESS_RATIO, MAX_IDLE_ITERATIONS = 0.9, 10
NEGLIGIBLE_GAP_SHARE = 1e-4  # of the tolerance

storable("Regularisation", "rho delta")(Regularisation)


class InteriorPoint(Algorithm):
    """Follows the central path of the deterministic equivalent, without ever forming it."""

    STORED = {
        "system": "_system",
        "inequalities": "_inequalities",
        "regularisation": "_regularisation",
        "least_residuals": "_least_residuals",
        "idle": "_idle_iterations",
        "nearly_optimal": "nearly_optimal_x",
    }

    def __init__(
        self, model: TwoStageModel, system: TwoStageSystem, correctors: int, progress: Progress
    ) -> None:
        """`correctors` is the most centrality correctors in an iteration."""
        second = model.second
        mean_values = second.realise(model.scenarios.mean()[:, None])
        self._constant = model.first.constant + float(second.field("constant", mean_values)[0, 0])
        self._scenarios = len(model.scenarios)
        self._is_quadratic = model.first.quadratic or second.quadratic
        self._system = system
        self._correctors = correctors
        self._progress = progress
        self._inequalities = 1.0  # their expected number
        self._regularisation = FIRST_REGULARISATION
        self._measures = Measures(0.0, math.inf, math.inf, math.inf, 0.0, 0.0, 0.0, np.empty(0))
        self._least_residuals = np.full(3, np.inf)  # primal, dual and complementarity
        self._idle_iterations = 0  # in a row
        self.nearly_optimal_x: Floats | None = None

    def initialise(self) -> None:
        """Start from a least-squares solution, shifted inside the bounds (Mehrotra, 1992)."""
        system = self._system
        self._inequalities = max(system.start_at_origin(), 1.0)
        system.scale_multipliers(first_multiplier(system.measure()))
        system.measure()
        self._predictor()
        system.move(1.0, 1.0)
        system.shift_inside(*start_shifts(system.summarise_start()))
        self._measures = system.measure()

    def restore(self, state: State) -> None:
        """Restore the iterate, and measure it again."""
        super().restore(state)
        self._measures = self._system.measure()

    def step(self, report: StepReport) -> None:
        """Predict, correct, move, and check what bounds the new iterate proves."""
        factorisation, affine = self._predictor()
        mu, limits = self._corrector(factorisation, affine)
        limits = self._improve_centrality(factorisation, limits, mu)
        self._move(limits)
        if self._is_worth_checking():
            self._update_bounds()

        residual = max(self._measures.primal_residual, self._measures.dual_residual, self._relative_gap)
        if residual <= NEARLY_OPTIMAL:
            self.nearly_optimal_x = self._system.x
        objective = self._objective * self._progress.objective_scale
        report.add(phase="interior", objective=objective, residual=residual, barrier=self._mu)
        report.add(solves=self._scenarios, work=self._scenarios)
        if self._has_stalled():
            report.stop = Stop("stalled")

    @property
    def _mu(self) -> float:
        """The mean of the products sz."""
        return self._measures.complementarity / self._inequalities

    @property
    def _objective(self) -> float:
        return self._measures.objective + self._constant

    @property
    def _relative_gap(self) -> float:
        """The optimality gap that the iterate would have if it were feasible."""
        return self._measures.complementarity / self._progress.gap_scale(self._objective)

    def _predictor(self) -> tuple[Factorisation, StepLimits]:
        """Factorise the Newton matrix, more regularised if need be, and accept the predictor."""
        while True:
            try:
                factorisation, limits = self._system.predictor(self._regularisation)
            except np.linalg.LinAlgError:
                if increased(self._regularisation) == self._regularisation:
                    raise Stop("stalled") from None
                self._regularisation = increased(self._regularisation)
            else:
                self._system.accept_direction()
                return factorisation, limits

    def _corrector(self, factorisation: Factorisation, affine: StepLimits) -> tuple[float, StepLimits]:
        """Accept the corrected direction, and return the μ that it aims at with its limits."""
        affine_steps = Steps.longest(affine)
        mu = min(float(centring(self._measures.complementarity, affine)), MAX_CENTRING) * self._mu
        limits = self._system.corrector(factorisation, Aim(CORRECTOR, mu))
        if min(Steps.longest(limits)) < FAILED_CORRECTOR_SHARE * min(affine_steps):
            mu = max(mu, SAFE_CENTRING * self._mu)
            limits = self._system.corrector(factorisation, Aim(NEWTON, mu))
        self._system.accept_direction()
        return mu, limits

    def _improve_centrality(self, factorisation: Factorisation, limits: StepLimits, mu: float) -> StepLimits:
        """Correct the direction as long as that lengthens the steps, and return the last one's limits."""
        for _ in range(self._correctors):
            steps = Steps.longest(limits)
            if min(steps) >= LONG_STEP:
                break
            wanted = Steps(*(min(step + STEP_INCREASE, 1.0) for step in steps))
            corrected = self._system.corrector(factorisation, Aim(CENTRALITY, mu, *wanted, CENTRALITY_SPREAD))
            gain = sum(Steps.longest(corrected)) - sum(steps)
            if gain > 0:
                self._system.accept_direction()
                limits = corrected
            if gain < MIN_GAIN_SHARE * (sum(wanted) - sum(steps)):
                break
        return limits

    def _move(self, limits: StepLimits) -> None:
        """Follow the accepted direction, measure the new iterate, and adapt the regularisation."""
        steps = Steps.longest(limits, TO_BOUNDARY)
        if self._is_quadratic:
            steps = steps.equalised()
        self._system.move(*steps)
        before, after = self._measures, self._system.measure()
        if not math.isfinite(after.objective + after.complementarity):
            raise Stop("stalled")
        self._measures = after
        is_complementary = self._relative_gap < self._progress.tol
        needs_feasibility = is_complementary and after.violation_cost > after.complementarity
        self._regularisation = adapted(self._regularisation, before, after, steps, limits, needs_feasibility)

    def _is_worth_checking(self) -> bool:
        """Return whether the iterate may well prove a bound. A check costs about half an iteration."""
        progress, objective = self._progress, self._objective
        threshold = CHECK_WITHIN * progress.tolerance(objective)
        if self._measures.complementarity <= threshold:
            # Near zero the gap is absolute. A step or two more then also makes a small objective accurate.
            relative_size = max(abs(objective) / progress.gap_scale(objective), MIN_RELATIVE_SIZE)
            return self._measures.complementarity <= relative_size * threshold
        if self._measures.primal_residual > tolerances.PRIMAL:
            return False
        return self._progress.incumbent.x is None or len(self._progress.history) % CHECK_EVERY == 0

    def _update_bounds(self) -> None:
        """Give the run the bounds that the duality check proves, less the errors that it lets pass.

        Those add up only where an iterate is far out on an unbounded set of optima.
        """
        bounds = self._system.proven_bounds()
        measures = self._measures
        rounding = RELATIVE_ROUNDING * measures.term_sizes
        self._progress.update_lower_bound(bounds.lower - rounding - measures.huge_residual)
        if measures.primal_residual <= tolerances.PRIMAL:
            self._progress.update_incumbent(bounds.x, bounds.upper + rounding)

    def _has_stalled(self) -> bool:
        """Count the iterations in a row that reduce no residual, and return whether they are too many."""
        measures = self._measures
        residuals = np.array([measures.primal_residual, measures.dual_residual, measures.complementarity])
        negligible_gap = NEGLIGIBLE_GAP_SHARE * self._progress.tolerance(self._objective)
        residuals = np.maximum(residuals, [NEGLIGIBLE_RESIDUAL, NEGLIGIBLE_RESIDUAL, negligible_gap])
        has_fallen = residuals < PROGRESS_RATIO * self._least_residuals
        self._least_residuals = np.where(has_fallen, residuals, self._least_residuals)
        self._idle_iterations = 0 if has_fallen.any() else self._idle_iterations + 1
        return self._idle_iterations >= MAX_IDLE_ITERATIONS
