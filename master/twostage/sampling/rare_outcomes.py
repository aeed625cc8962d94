"""Finds outcomes that are rare and costly, and tilts samples towards them (Dantzig and Infanger, 1993).

The range of each random coordinate, or axis, is divided into cells. A probe is a scenario with one axis in a
given cell, and all the others at a base point. A cell's effect is how far its probe's cost is from the median
cost along its axis. Importance sampling draws cells in proportion to probability × effect.
"""

import math

import numpy as np
from scipy import special

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.problems.core.arrays import Floats, Ints
from scenarist.problems.core.errors import warn
from scenarist.problems.uncertainty.factors import Factor
from scenarist.problems.uncertainty.importance import ImportanceDensity, QuantileCells
from scenarist.problems.uncertainty.one_at_a_time import OneAtATimeScenarios

FEW_CELLS = 2**12  # up to which probes are cheap, and are made from three base points
MAX_CELLS = 2**16  # beyond which probes are made only if importance sampling is asked for
BASE_DISTANCE = 2.5  # of the two outer base points from the centre, in standard deviations
NEGLIGIBLE_EFFECT = 1e-7  # relative to the typical objective
# Rare outcomes dominate if the cells that are less likely than the first hold this share of the variance.
RARE_PROBABILITY = 1e-3
RARE_VARIANCE_SHARE = 0.5


class RareOutcomes(Checkpointable):
    """Keeps each outcome's effect on the cost, as probes show it, and the resulting importance density."""

    STORED = {
        "effects": "_effects",
        "level": "typical_objective",
        "neglected": "neglected_probability",
        "warned": "_warned",
    }

    def __init__(self, population: tuple[Factor, ...], requested_scheme: str) -> None:
        self._population = population
        self._requested_scheme = requested_scheme
        self.cells = QuantileCells.from_factors(population)
        self.importance_density: ImportanceDensity | None = None  # while importance sampling is in use
        self.typical_objective = 0.0  # the median cost of the last probes, with the first stage's
        self.neglected_probability = 0.0  # of far tails where the last probes found no optimal recourse
        self._effects = np.zeros(1)  # each cell's largest so far
        self._warned = False

    def state(self) -> State:
        """Return the stored attributes, and whether there is an importance density."""
        return super().state() | {"tilted": self.importance_density is not None}

    def restore(self, state: State) -> None:
        """Set the stored attributes, and rebuild the importance density from the effects."""
        super().restore(state)
        self.importance_density = ImportanceDensity(self.cells, self._effects) if state["tilted"] else None

    @property
    def cell_count(self) -> int:
        """The number of cells on all the axes together."""
        return len(self.cells.axis)

    @property
    def probes_are_cheap(self) -> bool:
        """Whether there are few cells."""
        return self.cell_count <= FEW_CELLS

    @property
    def should_probe(self) -> bool:
        """Whether there are cells to probe, and either not too many or a request for importance sampling."""
        if self.cell_count == 0:
            return False
        return self.cell_count <= MAX_CELLS or self._requested_scheme == "importance"

    def probes(self) -> tuple[OneAtATimeScenarios, Ints]:
        """Return a probe in the middle of every cell for each base point in turn, and each probe's cell."""
        cells = self.cells
        axis_count = len(cells.spans)
        distances = [0.0]
        if self.probes_are_cheap and axis_count > 1:
            distances += [-BASE_DISTANCE, BASE_DISTANCE]
        base_levels = special.ndtr(np.array(distances) / math.sqrt(axis_count))
        cell_of_probe = np.tile(np.arange(self.cell_count), len(base_levels))
        bases = base_levels.repeat(self.cell_count)
        middles = cells.uniforms_within(cell_of_probe, 0.5)
        return OneAtATimeScenarios(self._population, bases, cells.axis[cell_of_probe], middles), cell_of_probe

    def update(self, costs: Floats, first_stage_cost: float) -> None:
        """Update the effects and the importance density from the probes' recourse costs.

        `costs` has a row for each base point and a column for each cell, and is NaN where a cost is unknown.
        """
        effects, central_medians = self._effects_of(costs)
        if central_medians:
            self.typical_objective = first_stage_cost + float(np.median(central_medians))
        effects[effects < NEGLIGIBLE_EFFECT * (1 + abs(self.typical_objective))] = 0
        # An outcome that this decision hedges against must stay in samples, or the next would drop the hedge.
        self._effects = np.maximum(self._effects, effects.mean(axis=0))
        self._update_importance_density()

    def _effects_of(self, costs: Floats) -> tuple[Floats, list[float]]:
        """Return each cost's distance from its axis's median, and those medians at the central base point."""
        effects = np.zeros(costs.shape)
        central_medians = []
        for base, row in enumerate(costs):
            for span in self.cells.spans:
                known = span.start + np.flatnonzero(~np.isnan(row[span]))
                if not len(known):
                    continue
                median = _weighted_median(row[known], self.cells.probabilities[known])
                effects[base, known] = np.abs(row[known] - median)
                if base == 0:
                    central_medians.append(median)
        return effects, central_medians

    def _update_importance_density(self) -> None:
        """Tilt samples if that is asked for, or under "auto" once rare outcomes dominate. Otherwise warn."""
        scheme = self._requested_scheme
        probabilities = self.cells.probabilities
        variances = probabilities * self._effects**2
        rare_variance = variances[probabilities < RARE_PROBABILITY].sum()
        rare_outcomes_dominate = rare_variance > RARE_VARIANCE_SHARE * variances.sum()
        if scheme == "importance" or (
            scheme == "auto" and (rare_outcomes_dominate or self.importance_density)
        ):
            self.importance_density = (
                ImportanceDensity(self.cells, self._effects) if self._effects.any() else None
            )
        elif rare_outcomes_dominate and not self._warned:
            self._warned = True
            warn(f"rare outcomes dominate the cost's variance, and {scheme} sampling may miss them")


def _weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order])
    return float(values[order[cumulative.searchsorted(0.5 * cumulative[-1])]])
