"""The whole problem as the interior-point method sees it: the first stage here, the scenarios on a pool."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.run.pooled_chunks import PooledChunks
from scenarist.master.twostage.interior.schur_system import SchurSystem, Solve
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.program import Program
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder
from scenarist.workers.core.replies import merged
from scenarist.workers.solvers.solution import dual_bound, primal_bound
from scenarist.workers.twostage.interior.blocks import (
    Blocks,
    Measures,
    Regularisation,
    StartSummary,
    StepLimits,
)
from scenarist.workers.twostage.interior.kernels import NEWTON, Aim, PrimalDual
from scenarist.workers.twostage.interior.layout import KktPattern
from scenarist.workers.twostage.interior.structure import Structure
from scenarist.workers.twostage.interior_shard import Chunk, on_blocks


class Factorisation(NamedTuple):
    """What is needed to solve for further directions at the same iterate."""

    regularisation: Regularisation
    solve: Solve  # the first stage's system


class ProvenBounds(NamedTuple):
    """What the duality check has proved from an iterate."""

    lower: float  # on the optimum
    upper: float  # on the cost of x
    x: Floats


class TwoStageSystem(Checkpointable):
    """Applies each step of an iteration to both stages, and adds up what they reply.

    The first stage is held as a block of one scenario, so that the same kernels serve it.
    """

    def __init__(self, first: Program, structure: Structure, chunks: PooledChunks, deadline: float) -> None:
        """The search for a direction, which leaves the iterate as it is, ends at the deadline."""
        self._deadline = deadline
        self._first = first
        self._linked = structure.linked
        self._chunks = chunks
        layout = KktPattern(_as_stage(first)).layout(np.arange(first.n + first.m))
        self._block = Blocks(layout, np.empty((0, 1)), np.ones(1))
        self._schur_system = SchurSystem(first, structure)

    @property
    def x(self) -> Floats:
        """The first-stage variables at the iterate, moved within their bounds."""
        return np.clip(
            self._block.point.quantities[0, : self._first.n, 0], self._first.lower, self._first.upper
        )

    def state(self) -> State:
        """Return the iterates of both stages."""
        return {"first": tuple(part.copy() for part in self._block.point), "second": self._chunks}

    def restore(self, state: State) -> None:
        """Set the iterates of both stages."""
        self._block.point = PrimalDual(*(part.copy() for part in state["first"]))
        self._chunks.restore(state["second"])

    def start_at_origin(self) -> float:
        """Put every variable at zero, and return the expected number of inequalities."""
        second = sum(self._chunks.replies(on_blocks, Blocks.start_at_origin))
        return float(self._block.start_at_origin() + second)

    def scale_multipliers(self, factor: float) -> None:
        """Multiply the multipliers of both stages' inequalities by a factor."""
        self._block.scale_multipliers(factor)
        self._chunks.send_with_next_call(on_blocks, Blocks.scale_multipliers, factor)

    def summarise_start(self) -> StartSummary:
        """Sum up the slacks and multipliers of both stages."""
        return merged(
            [self._block.summarise_start(), *self._chunks.replies(on_blocks, Blocks.summarise_start)]
        )

    def shift_inside(self, slack_shift: float, multiplier_shift: float, mu: float) -> None:
        """Add to the slacks and multipliers of both stages, as `Blocks.shift_inside` does."""
        self._block.shift_inside(slack_shift, multiplier_shift, mu)
        self._chunks.send_with_next_call(on_blocks, Blocks.shift_inside, slack_shift, multiplier_shift, mu)

    def measure(self) -> Measures:
        """Return the objective and the residuals at the iterate. This ends an iteration."""
        second = merged(self._chunks.replies(on_blocks, Blocks.measure))
        self._chunks.end_iteration()
        first = self._block.measure()
        gradient = self._block.gradient[0]
        gradient[self._linked] += second.border_gradient[:, None]
        first = first._replace(
            dual_residual=float(np.abs(gradient[: self._first.n, 0]).max(initial=0.0)),
            huge_residual=0.0,  # `dual_bound` allows for that
            border_gradient=np.zeros(len(self._linked)),
        )
        return merged([first, second])

    def predictor(self, regularisation: Regularisation) -> tuple[Factorisation, StepLimits]:
        """Factorise the Newton matrix, and make the affine-scaling direction the trial direction."""
        aim = Aim(NEWTON)
        replies = self._chunks.replies(Chunk.factorise, regularisation, aim, deadline=self._deadline)
        self._block.form_diagonal(*regularisation)
        solve = self._schur_system.factorised(self._block.diagonal[0, :, 0], replies)
        factorisation = Factorisation(regularisation, solve)
        return factorisation, self._solve(factorisation, aim, [reply.right_hand_side for reply in replies])

    def corrector(self, factorisation: Factorisation, aim: Aim) -> StepLimits:
        """Make a correction of the accepted direction the trial direction."""
        reduced = self._chunks.replies(
            Chunk.reduce, factorisation.regularisation, aim, deadline=self._deadline
        )
        return self._solve(factorisation, aim, reduced)

    def accept_direction(self) -> None:
        """Make the trial the direction that is corrected or followed next."""
        self._block.accept_direction()
        self._chunks.send_with_next_call(on_blocks, Blocks.accept_direction)

    def move(self, primal_step: float, dual_step: float) -> None:
        """Follow the accepted direction, with these step lengths."""
        self._block.move(primal_step, dual_step)
        self._chunks.send_with_next_call(on_blocks, Blocks.move, primal_step, dual_step)

    def proven_bounds(self) -> ProvenBounds:
        """Check the iterate against the problem's data, and return the bounds that weak duality gives.

        The scenarios' multipliers give one optimality cut. The lower bound is the dual objective of the
        master problem with that cut, at the first stage's multipliers.
        """
        first, x = self._first, self.x
        recourse = merged(self._chunks.replies(Chunk.certify, x))
        self._chunks.end_iteration()
        z = -self._block.gradient[0, first.n :, 0]
        upper = primal_bound(first, x, z) + recourse.upper
        lower = -math.inf
        if math.isfinite(recourse.lower):
            cut = sparse.csc_array(np.append(-recourse.slope, 1.0)[None])
            intercept = np.array([recourse.lower - recourse.slope @ x])
            master = first.extended(np.ones(1), lower=-np.inf).with_rows(cut, intercept)
            lower = dual_bound(master, np.append(x, 0.0), np.append(z, 1.0))
        return ProvenBounds(lower, upper, x)

    def _solve(self, factorisation: Factorisation, aim: Aim, reduced_parts: list[Floats]) -> StepLimits:
        """Solve for the first stage's direction, and have the scenarios finish theirs."""
        regularisation = factorisation.regularisation
        block = self._block
        block.form_system(aim, regularisation.delta)
        right_hand_side = block.right_hand_side[0, :, 0].copy()
        right_hand_side[self._linked] += np.sum(reduced_parts, axis=0)
        solution = factorisation.solve(right_hand_side)
        block.right_hand_side[0] = solution[:, None]
        second = self._chunks.replies(Chunk.expand, regularisation, solution[self._linked])
        return merged([block.recover_direction(regularisation.delta), *second])


def _as_stage(program: Program) -> SecondStage:
    """Return a program as a second stage that has no first stage and no random data."""
    builder = SecondStageBuilder(0, program.n, program.m)
    builder.add_program(program)
    return builder.build(0)
