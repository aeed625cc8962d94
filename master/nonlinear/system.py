"""The blocks of a problem as one KKT system: a first stage in this process, and its scenarios on the pool.

A deterministic problem is a first stage alone. An *operation* is a function from `workers/nonlinear` whose
first argument is a batch of blocks. The system applies it to all blocks, and merges the replies.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from scenarist.master.checkpoints.state import Checkpointable, State, storable
from scenarist.problems.core.arrays import Floats
from scenarist.workers.core.replies import merged
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.nonlinear import curvature, initial_point, newton
from scenarist.workers.nonlinear.block_state import BlockState, restore_state, state_of
from scenarist.workers.nonlinear.blocks import Blocks
from scenarist.workers.nonlinear.curvature import CurvatureSummary
from scenarist.workers.nonlinear.iterate import Iterate, Point
from scenarist.workers.nonlinear.messages import (
    BarrierParameters,
    MeritTerms,
    Residuals,
    SearchPath,
    StepSummary,
)
from scenarist.workers.nonlinear.residuals import residuals_of
from scenarist.workers.nonlinear.violations import Violation, largest_violations, violations_of

Reply = TypeVar("Reply")
NEARLY_FULL_STEP = 0.9  # if the scenarios can take this step length on average, a full step is tried

# The workers' records are declared here, since workers know nothing of checkpoints.
storable("BlockMemory", "iterate saved shifts krylov_shifts care releases approach")(BlockState)
storable("Iterate", "point y z live held")(Iterate)
storable("Point", "v d f g")(Point)
storable("Terms", "mu penalty relaxation softness damping")(BarrierParameters)
storable(
    "Errors",
    "objective pair_products squares products reciprocals sides multipliers multiplier_count link "
    "most_primal most_dual least_product most_product most_overlap most_size most_bound",
)(Residuals)
storable("Trial", "cost barrier violation squares pull push products logarithms")(MeritTerms)


class SecondStage(Protocol):
    """The scenario blocks of a stochastic problem, wherever they are held."""

    separate_steps: bool  # whether a scenario near a bound may take a shorter step than the others
    count: int  # of scenarios
    sample_size: int  # the number of scenarios that take steps
    units: Floats  # of a scenario's variables

    @property
    def sampling(self) -> bool:
        """Whether only a sample of the scenarios takes steps, and the others are left out of the sums."""

    def end_iteration(self) -> None:
        """Note that an iteration has ended, so that the blocks may be saved or moved to other workers."""

    def state(self) -> State:
        """Return the blocks' state for a checkpoint."""

    def restore(self, state: State) -> None:
        """Give the blocks a saved state."""

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to all batches, and return their merged replies."""

    def defer(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Send an operation that has no reply along with the next one."""

    def recentre_and_measure(self, parameters: BarrierParameters) -> Residuals:
        """Let the scenarios that lag take a few steps alone, and return the residuals of all."""

    def enlarge_sample(self, parameters: BarrierParameters, x: Floats) -> None:
        """Draw a larger sample, and solve the barrier problem of each scenario in it at the decision x."""

    def violations(self) -> list[Violation]:
        """Return the constraints that the scenarios violated most at the last check."""


class BlockSystem(Checkpointable):
    """All blocks of a problem, which the interior-point method sees only through sums."""

    def __init__(self, first_stage: Blocks, second_stage: SecondStage | None = None) -> None:
        self.first_stage = first_stage
        self.second_stage = second_stage
        self._shared = slice(first_stage.form.layout.coupled)  # the variables that the scenarios depend on

    def state(self) -> State:
        """Return the state of all blocks."""
        second_stage = self.second_stage.state() if self.second_stage else None
        return {"root": state_of(self.first_stage), "leaves": second_stage}

    def restore(self, state: State) -> None:
        """Give all blocks a saved state."""
        restore_state(self.first_stage, state["root"])
        if self.second_stage:
            self.second_stage.restore(state["leaves"])

    @property
    def x(self) -> Floats:
        """The first stage's variables, in the user's units."""
        form = self.first_stage.form
        return self.first_stage.iterate.point.v[0, : form.model.n] * form.evaluator.units

    @property
    def linked_x(self) -> Floats:
        """The first-stage variables on which the scenarios depend, in the solver's units."""
        return self.first_stage.iterate.point.v[0, self._shared]

    @property
    def sampling(self) -> bool:
        """Whether only a sample of the scenarios takes steps."""
        return self.second_stage is not None and self.second_stage.sampling

    # The ways to apply an operation

    def apply(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to every block independently."""
        return self._with_scenarios(operation(self.first_stage, *arguments), operation, *arguments)

    def apply_upward(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to the scenarios, and then to the first stage, given their reply."""
        if not self.second_stage:
            return operation(self.first_stage, *arguments)
        from_scenarios = self.second_stage.apply(operation, *arguments)
        return merged([operation(self.first_stage, *arguments, from_scenarios), from_scenarios])

    def condense(self, operation: Callable[..., object], *arguments: Any) -> None:
        """Apply an operation that solves the first stage's system, with the scenarios' Schur complement."""
        from_scenarios = self.second_stage.apply(operation, *arguments) if self.second_stage else None
        with timed("Newton systems"):
            operation(self.first_stage, *arguments, from_scenarios)

    def expand(self, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to the condensed systems. The scenarios also get the first stage's step."""
        linked_step = self.first_stage.newton.solution[0, self._shared]
        reply = operation(self.first_stage, *arguments)
        return self._with_scenarios(reply, operation, *arguments, linked_step)

    def _with_scenarios(self, reply: Reply, operation: Callable[..., Reply], *arguments: Any) -> Reply:
        """Apply an operation to the scenarios too, and merge their reply with the first stage's."""
        if not self.second_stage:
            return reply
        if reply is None:
            self.second_stage.defer(operation, *arguments)
            return reply
        return merged([reply, self.second_stage.apply(operation, *arguments)])

    # The iterate

    def residuals(self, parameters: BarrierParameters) -> Residuals:
        """Return the KKT residuals of a barrier problem."""
        return self.apply_upward(residuals_of, parameters)

    def recentre_and_measure(self, parameters: BarrierParameters) -> Residuals:
        """Let the scenarios that lag take a few steps alone, and return the KKT residuals."""
        if not self.second_stage:
            return residuals_of(self.first_stage, parameters)
        from_scenarios = self.second_stage.recentre_and_measure(parameters)
        return merged([residuals_of(self.first_stage, parameters, from_scenarios), from_scenarios])

    def estimate_multipliers(self, parameters: BarrierParameters) -> None:
        """Give a deterministic problem its least-squares multipliers."""
        if self.first_stage.form.m and not self.second_stage:
            newton.estimate_multipliers(self.first_stage, parameters)

    def broadcast_x(self) -> None:
        """Tell the scenarios the first-stage variables, after those were put on a bound or pushed off one."""
        if self.second_stage:
            self.second_stage.defer(initial_point.set_linked_variables, self.linked_x.copy())

    def largest_violations(self) -> list[Violation]:
        """Return the few constraints of either stage that were violated most at the last check."""
        violations = violations_of(self.first_stage)
        if self.second_stage:
            violations += self.second_stage.violations()
        return largest_violations(violations)

    # Search directions

    def newton_step(self, parameters: BarrierParameters, path: SearchPath) -> StepSummary:
        """Make the primal-dual Newton step the search direction."""
        self.condense(newton.condense, parameters)
        return self._expand_step(parameters, path)

    def corrected_step(self, parameters: BarrierParameters, alpha: float) -> StepSummary:
        """Give the search direction a second-order correction, for the trial point of step length α."""
        self.condense(newton.condense_correction, parameters, alpha)
        return self._expand_step(parameters, SearchPath.LINE)

    def _expand_step(self, parameters: BarrierParameters, path: SearchPath) -> StepSummary:
        step = self.expand(newton.expand, parameters, path)
        if self.second_stage and self.second_stage.separate_steps and not parameters.restoration_penalty:
            # The scenarios that cannot go as far as most can are left to catch up.
            typical = step.mean_longest if step.mean_longest < NEARLY_FULL_STEP else 1.0
            return step._replace(longest=min(float(self.first_stage.direction.longest[0]), typical))
        return step

    def first_stage_decrement(self) -> float:
        """Return the decrease that the last Newton step predicts through the linked variables."""
        condensed = self.first_stage.newton
        return abs(float(condensed.rhs[0, self._shared] @ condensed.solution[0, self._shared]))

    def negative_curvature(self, parameters: BarrierParameters) -> CurvatureSummary:
        """Look for a direction of negative curvature in the last Newton system.

        It lies within the scenarios if they have one. Otherwise it is the first stage's, which they follow.
        """
        if not self.second_stage:
            return curvature.find_negative_curvature(self.first_stage, parameters)
        in_scenarios = self.second_stage.apply(curvature.find_negative_curvature, parameters)
        if in_scenarios.curvature < 0:
            return merged([curvature.set_zero_direction(self.first_stage, parameters), in_scenarios])
        in_first_stage = curvature.find_negative_curvature(self.first_stage, parameters)
        linked_u = self.first_stage.curvature_direction.v[0, self._shared]
        response = self.second_stage.apply(curvature.follow_first_stage, parameters, linked_u)
        return merged([in_first_stage, response])
