"""The scenarios of a two-stage program as workers hold them for the interior-point method."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints, even_edges
from scenarist.problems.twostage.model import SecondStage, SecondStageBuilder
from scenarist.problems.uncertainty.scenarios import ListedScenarios, Scenarios
from scenarist.workers.core.chunk_shard import MIN_WEIGHT, ChunkShard
from scenarist.workers.linalg.bordered import MIN_DENSE_BORDER, Elimination, FactorPattern, factor_pattern
from scenarist.workers.linalg.lanes import LANES, pack_count, unpacked
from scenarist.workers.linalg.quasidefinite import LowerTriangle, QuasidefiniteLdl, SchurTerms
from scenarist.workers.twostage.certify import Certifier
from scenarist.workers.twostage.interior.blocks import Blocks, Measures, StartSummary, StepLimits
from scenarist.workers.twostage.interior.kernels import NEWTON, Aim, PrimalDual
from scenarist.workers.twostage.interior.layout import BlockLayout, KktPattern
from scenarist.workers.twostage.realisation import checked_values

NUMBERS_PER_CHUNK = 2**18  # in the factors and quantities; enough to hide Python's overhead
WORK_OVER_REPLY = 200  # a chunk has so many times the numbers of its Schur terms, which are dear to send
MAX_CHUNKS = 256
MAX_REPLY_NUMBERS = 2**24  # in the Schur terms of all the chunks together, if there are more than two
# The dense columns of all the scenarios are sent as they are if they number less than this share of the
# border. Otherwise their products are smaller, and are sent instead.
LOW_RANK_SHARE = 0.25


class Structure(NamedTuple):
    """What all the scenarios share: one layout, and one symbolic factorisation."""

    stage: SecondStage
    linked: Ints  # the first-stage variables that form the border
    position: Ints  # of each variable, and then each row, in the layout
    layout: BlockLayout
    matrix: LowerTriangle
    factor: FactorPattern
    has_low_rank: bool  # whether replies hold the dense columns themselves

    @classmethod
    def of(cls, stage: SecondStage, kkt: KktPattern, elimination: Elimination, scenarios: int) -> "Structure":
        """Return the structure of a stage, for an order of elimination and a number of scenarios."""
        factor = factor_pattern(elimination, kkt.rows, kkt.columns)
        rank = len(factor.dense_columns) * LANES * pack_count(scenarios)
        return cls(
            stage=stage,
            linked=kkt.linked,
            position=elimination.position,
            layout=kkt.layout(elimination.position),
            matrix=kkt.lower_triangle(elimination.position),
            factor=factor,
            has_low_rank=rank <= LOW_RANK_SHARE * factor.border,
        )

    def chunk_edges(self, scenarios: int) -> Ints:
        """Return the scenario numbers at which the chunks begin, and that at which the last one ends."""
        factor = self.factor
        reply_size = len(factor.schur_rows) if self.has_low_rank else factor.border**2
        numbers = scenarios * (len(factor.rows) + factor.size)
        wanted = numbers // max(NUMBERS_PER_CHUNK, WORK_OVER_REPLY * reply_size)
        count = max(min(wanted, MAX_CHUNKS, MAX_REPLY_NUMBERS // max(reply_size, 1)), 2)
        count -= count % 2  # so that two workers get the same
        return np.minimum(LANES * even_edges(pack_count(scenarios), count), scenarios)


class Regularisation(NamedTuple):
    """The proximal terms that make the Newton matrix quasi-definite."""

    rho: float  # primal
    delta: float  # dual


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

    def __init__(self, structure: Structure, scenarios: Scenarios, start: int, stop: int, total: int) -> None:
        self._structure = structure
        xi, self._probabilities = scenarios.block(start, stop)
        values = checked_values(structure.stage, scenarios, xi, start)
        blocks = Blocks(structure.layout, values, np.maximum(self._probabilities, MIN_WEIGHT / total))
        self._blocks = blocks
        self._ldl = QuasidefiniteLdl(structure.factor, structure.matrix, blocks.values, blocks.weights)

    def state(self) -> tuple[Floats, ...]:
        """Return a copy of the iterate."""
        return tuple(part.copy() for part in self._blocks.point)

    def restore(self, state: tuple[Floats, ...]) -> None:
        """Go on from a saved iterate."""
        self._blocks.point = PrimalDual(*(part.copy() for part in state))
        self._blocks.measure()

    def start_at_origin(self) -> float:
        """See `Blocks.start_at_origin`."""
        return self._blocks.start_at_origin()

    def scale_multipliers(self, factor: float) -> None:
        """See `Blocks.scale_multipliers`."""
        self._blocks.scale_multipliers(factor)

    def summarise_start(self) -> StartSummary:
        """See `Blocks.summarise_start`."""
        return self._blocks.summarise_start()

    def shift_inside(self, slack_shift: float, multiplier_shift: float, mu: float) -> None:
        """See `Blocks.shift_inside`."""
        self._blocks.shift_inside(slack_shift, multiplier_shift, mu)

    def measure(self) -> Measures:
        """See `Blocks.measure`."""
        return self._blocks.measure()

    def factorise(self, regularisation: Regularisation, aim: Aim) -> SchurReply:
        """Factorise the Newton matrices, and begin to solve for the first direction."""
        blocks = self._blocks
        blocks.form_diagonal(*regularisation)
        terms = self._ldl.factorise(blocks.diagonal, min(regularisation), scratch=blocks.right_hand_side)
        right_hand_side = self.reduce(regularisation, aim)
        if self._structure.has_low_rank:
            return SchurReply(terms, None, right_hand_side)
        positive, negative = terms.positive, terms.negative
        dense = positive @ positive.T
        if negative.size:
            dense -= negative @ negative.T
        no_columns = np.empty((len(dense), 0))
        return SchurReply(SchurTerms(terms.sparse_values, no_columns, no_columns), dense, right_hand_side)

    def reduce(self, regularisation: Regularisation, aim: Aim) -> Floats:
        """Begin to solve for a direction, and return this chunk's part of the master's right-hand side."""
        self._blocks.form_system(aim, regularisation.delta)
        return self._ldl.forward(self._blocks.right_hand_side)

    def expand(self, regularisation: Regularisation, dx: Floats) -> StepLimits:
        """Finish the trial direction, given the step in the border's first-stage variables."""
        self._ldl.backward(self._blocks.right_hand_side, dx)
        return self._blocks.recover_direction(regularisation.delta)

    def accept_direction(self) -> None:
        """See `Blocks.accept_direction`."""
        self._blocks.accept_direction()

    def move(self, primal_step: float, dual_step: float) -> None:
        """See `Blocks.move`."""
        self._blocks.move(primal_step, dual_step)

    def certify(self, x: Floats) -> RecourseBounds:
        """Prove bounds at x from the iterate, by the check that the L-shaped method's cuts pass too."""
        blocks, probabilities = self._blocks, self._probabilities
        stage, position = self._structure.stage, self._structure.position
        count = len(probabilities)
        y = unpacked(blocks.point.quantities.take(position[: stage.n], axis=1), count)
        z = -unpacked(blocks.gradient.take(position[stage.n : stage.n + stage.m], axis=1), count)
        certifier = Certifier(stage)
        batch = certifier.batch_at(unpacked(blocks.values, count), x)
        lower = certifier.lower_bounds(batch, y, z)
        (slope,) = certifier.cut_slopes(batch.values, z, probabilities, np.array([0, count]))
        upper = certifier.upper_bounds(batch, y, z)
        return RecourseBounds(
            lower=float(probabilities @ lower) if np.isfinite(lower).all() else -np.inf,
            slope=slope,
            upper=float(probabilities @ upper) if np.isfinite(upper).all() else np.inf,
        )


@dataclass(kw_only=True)
class InteriorShard(ChunkShard):
    """Consecutive chunks of a two-stage program's scenarios."""

    structure: Structure
    total: int  # of scenarios, on all shards

    def new_chunk(self, start: int, stop: int) -> Chunk:
        return Chunk(self.structure, self.scenarios, start, stop, self.total)


def compile_kernels() -> None:
    """Compile the kernels, or load them from the cache, by taking each step once on a tiny problem."""
    builder = SecondStageBuilder(MIN_DENSE_BORDER, 1, 1)
    builder.add("T", 0, np.arange(MIN_DENSE_BORDER), 1.0)
    builder.add("W", 0, 0, 1.0)
    stage = builder.build(1)
    kkt = KktPattern(stage)
    structure = Structure.of(stage, kkt, kkt.elimination(), 1)
    chunk = Chunk(structure, ListedScenarios(np.zeros((1, 1)), np.ones(1)), 0, 1, 1)
    regularisation, x = Regularisation(1.0, 1.0), np.zeros(MIN_DENSE_BORDER)
    chunk.measure()
    chunk.factorise(regularisation, Aim(NEWTON))
    chunk.expand(regularisation, x)
    chunk.move(1.0, 1.0)
    chunk.certify(x)
