"""The scenarios of a two-stage program as workers hold them for the interior-point method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.twostage.model import SecondStageBuilder
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios
from scenarist.workers.core.chunk_shard import MIN_WEIGHT, ChunkShard
from scenarist.workers.linalg.bordered import MIN_DENSE_BORDER
from scenarist.workers.linalg.lanes import unpacked
from scenarist.workers.linalg.quasidefinite import QuasidefiniteLdl, SchurTerms
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.interior.blocks import (
    Blocks,
    Regularisation,
    StepLimits,
)
from scenarist.workers.twostage.interior.kernels import NEWTON, Aim, PrimalDual
from scenarist.workers.twostage.interior.layout import KktPattern
from scenarist.workers.twostage.interior.structure import Structure
from scenarist.workers.twostage.realisation import checked_values


class SchurReply(NamedTuple):
    """A chunk's weighted sum of Schur complements, and of the predictor's reduced right-hand sides."""

    terms: SchurTerms
    dense: Floats | None  # PP' − NN', if that replaces P and N in the terms
    right_hand_side: Floats


class RecourseBounds(NamedTuple):
    """Proven bounds on a chunk's part of the expected recourse cost at x, and the slope of the lower one."""

    lower: float
    slope: Floats
    upper: float


class Chunk:
    """The blocks of the scenarios from `start` up to `stop`, out of `total`, with their factors."""

    def __init__(
        self,
        structure: Structure,
        certifier: Certifier,
        scenarios: Scenarios,
        start: int,
        stop: int,
        total: int,
    ) -> None:
        self._certifier = certifier
        self._structure = structure
        xi, self._probabilities = scenarios.block(start, stop)
        values = checked_values(structure.stage, scenarios, xi, start)
        blocks = Blocks(structure.layout, values, np.maximum(self._probabilities, MIN_WEIGHT / total))
        self.blocks = blocks
        self._ldl = QuasidefiniteLdl(structure.factor, structure.matrix, blocks.values, blocks.weights)

    def state(self) -> tuple[Floats, ...]:
        """Return a copy of the iterate."""
        return tuple(part.copy() for part in self.blocks.point)

    def restore(self, state: tuple[Floats, ...]) -> None:
        """Go on from a saved iterate."""
        self.blocks.point = PrimalDual(*(part.copy() for part in state))
        self.blocks.measure()

    def factorise(self, regularisation: Regularisation, aim: Aim) -> SchurReply:
        """Factorise the Newton matrices, and begin to solve for the first direction."""
        blocks = self.blocks
        blocks.form_diagonal(*regularisation)
        terms = self._ldl.factorise(blocks.diagonal, min(regularisation), scratch=blocks.right_hand_side)
        right_hand_side = self.reduce(regularisation, aim)
        if self._structure.has_low_rank:
            return SchurReply(terms, None, right_hand_side)
        dense = terms.dense_part()
        no_columns = np.empty((len(dense), 0))
        return SchurReply(SchurTerms(terms.sparse_values, no_columns, no_columns), dense, right_hand_side)

    def reduce(self, regularisation: Regularisation, aim: Aim) -> Floats:
        """Begin to solve for a direction, and return this chunk's part of the master's right-hand side."""
        self.blocks.form_system(aim, regularisation.delta)
        return self._ldl.forward(self.blocks.right_hand_side)

    def expand(self, regularisation: Regularisation, dx: Floats) -> StepLimits:
        """Finish the trial direction, given the step in the border's first-stage variables."""
        self._ldl.backward(self.blocks.right_hand_side, dx)
        return self.blocks.recover_direction(regularisation.delta)

    def certify(self, x: Floats) -> RecourseBounds:
        """Prove bounds at x from the iterate, by the check that the L-shaped method's cuts pass too."""
        blocks, probabilities = self.blocks, self._probabilities
        count = len(probabilities)
        y, z = blocks.solutions(self._structure.position, self._structure.stage.n, count)
        certifier = self._certifier
        batch = certifier.batch_at(unpacked(blocks.values, count), x)
        lower = certifier.lower_bounds(batch, y, z)
        (slope,) = certifier.cut_slopes(batch.values, z, probabilities, np.array([0, count]))
        upper = certifier.upper_bounds(batch, y, z)
        return RecourseBounds(
            lower=float(probabilities @ lower) if np.isfinite(lower).all() else -np.inf,
            slope=slope,
            upper=float(probabilities @ upper) if np.isfinite(upper).all() else np.inf,
        )


def on_blocks(chunk: Chunk, operation: Callable[..., Any], *arguments: Any) -> Any:
    """Apply a method of `Blocks` to a chunk's blocks."""
    return operation(chunk.blocks, *arguments)


@dataclass(kw_only=True)
class InteriorShard(ChunkShard):
    """Consecutive chunks of a two-stage program's scenarios."""

    structure: Structure
    certifier: Certifier
    total: int  # of scenarios, on all shards

    def new_chunk(self, start: int, stop: int) -> Chunk:
        return Chunk(self.structure, self.certifier, self.scenarios, start, stop, self.total)


def compile_kernels() -> None:
    """Compile the kernels, or load them from the cache, by taking each step once on a tiny problem."""
    builder = SecondStageBuilder(MIN_DENSE_BORDER, 1, 1)
    builder.add("T", 0, np.arange(MIN_DENSE_BORDER), 1.0)
    builder.add("W", 0, 0, 1.0)
    stage = builder.build(1)
    kkt = KktPattern(stage)
    structure = Structure.of(stage, kkt, kkt.elimination(), 1)
    chunk = Chunk(structure, Certifier(stage), ListedScenarios(np.zeros((1, 1)), np.ones(1)), 0, 1, 1)
    regularisation, x = Regularisation(1.0, 1.0), np.zeros(MIN_DENSE_BORDER)
    chunk.blocks.measure()
    chunk.factorise(regularisation, Aim(NEWTON))
    chunk.expand(regularisation, x)
    chunk.blocks.move(1.0, 1.0)
    chunk.certify(x)
