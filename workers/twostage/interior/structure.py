"""What a two-stage program's scenarios share in the interior-point method, and how they are put in chunks."""

from typing import NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Ints, even_edges_by_packs
from scenarist.problems.twostage.model import SecondStage
from scenarist.workers.linalg.bordered import Elimination, FactorPattern, factor_pattern
from scenarist.workers.linalg.lanes import LANES, pack_count
from scenarist.workers.linalg.quasidefinite import LowerTriangle
from scenarist.workers.twostage.interior.layout import BlockLayout, KktPattern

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

    def schur_entries(self) -> tuple[Ints, Ints]:
        """Return the row and the column, in the first stage, of each entry of the sparse Schur complement."""
        factor = self.factor
        return self.linked[factor.schur_rows], np.repeat(self.linked, np.diff(factor.schur_starts))

    def chunk_edges(self, scenarios: int) -> Ints:
        """Return the scenario numbers at which the chunks begin, and that at which the last one ends."""
        factor = self.factor
        reply_size = len(factor.schur_rows) if self.has_low_rank else factor.border**2
        numbers = scenarios * (len(factor.rows) + factor.size)
        wanted = numbers // max(NUMBERS_PER_CHUNK, WORK_OVER_REPLY * reply_size)
        count = max(min(wanted, MAX_CHUNKS, MAX_REPLY_NUMBERS // max(reply_size, 1)), 2)
        count -= count % 2  # so that two workers get the same
        return even_edges_by_packs(scenarios, count, LANES)
