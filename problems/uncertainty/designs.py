"""Sampling designs: Monte Carlo, antithetic, Latin hypercube and Sobol points in the unit cube.

In every design each single point is uniform on the cube, so sample means are unbiased.
"""

import warnings
from functools import lru_cache

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.factors import child_seed

# Uniforms stay strictly inside (0, 1), where every quantile is finite.
MIN_UNIFORM = 2.0**-53
MAX_UNIFORM = 1 - 2.0**-53
NUMBERS_PER_DESIGN = 2**21  # a longer sample is a series of independent designs, so that memory is bounded
MIN_DESIGN_BITS = 4  # such a design has at least 2⁴ points, however large its dimension
SOBOL_BITS = 30  # of precision in each coordinate
MAX_SOBOL_DIMENSION = 21201  # SciPy's limit; further coordinates come from a Latin hypercube
PHILOX_WORDS = 4  # of 64 bits, which the Philox generator gives for each value of its counter


def uniform_points(
    scheme: str, seed: np.random.SeedSequence, dimension: int, size: int, start: int, stop: int
) -> Floats:
    """Return points start … stop − 1 of a design of `size` points (dimension × points).

    A point does not depend on the range that is asked for, so each worker can make its part of a sample.
    """
    if scheme == "monte-carlo" or dimension == 0:
        return _independent_points(seed, dimension, start, stop)
    if scheme == "antithetic":
        return _antithetic_points(seed, dimension, start, stop)
    bits = max((NUMBERS_PER_DESIGN // dimension).bit_length() - 1, MIN_DESIGN_BITS)
    design_size = 1 << bits
    parts = []
    for first in range(start - start % design_size, stop, design_size):
        design_seed = child_seed(seed, first // design_size)
        design = _stratified_design(
            scheme, design_seed.entropy, design_seed.spawn_key, dimension, min(design_size, size - first)
        )
        parts.append(design[:, max(start - first, 0) : stop - first])
    return np.concatenate(parts, axis=1)


def _independent_points(seed: np.random.SeedSequence, dimension: int, start: int, stop: int) -> Floats:
    """Return independent points, each of which comes from a fixed range of the generator's counter."""
    counters_per_point = (dimension + PHILOX_WORDS - 1) // PHILOX_WORDS
    generator = np.random.Philox(seed).advance(start * counters_per_point)
    words = generator.random_raw((stop - start, PHILOX_WORDS * counters_per_point))
    # The top 52 bits of a word pick one of 2⁵² equal intervals, and its midpoint is taken.
    return np.asarray(((words.T[:dimension] >> np.uint64(12)) + 0.5) * 2.0**-52)


def _antithetic_points(seed: np.random.SeedSequence, dimension: int, start: int, stop: int) -> Floats:
    """Return points in pairs (u, 1 − u), where the u are independent."""
    pairs = np.repeat(_independent_points(seed, dimension, start // 2, (stop + 1) // 2), 2, axis=1)
    pairs[:, 1::2] = 1 - pairs[:, 1::2]
    return pairs[:, start % 2 :][:, : stop - start]


@lru_cache(maxsize=2)
def _stratified_design(
    scheme: str, entropy: int, spawn_key: tuple[int, ...], dimension: int, size: int
) -> Floats:
    """Return a whole Sobol or Latin hypercube design. The seed comes in parts, which the cache can hash."""
    from scipy.stats import qmc

    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=spawn_key))
    sobol_dimension = min(dimension, MAX_SOBOL_DIMENSION) if scheme == "sobol" else 0
    parts = []
    if sobol_dimension:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a size that is no power of two is less even, but unbiased
            grid_points = qmc.Sobol(sobol_dimension, bits=SOBOL_BITS, rng=rng).random(size)
        # A random shift within one step of the grid makes each point uniform on the whole cube.
        parts.append(grid_points.T + rng.random((sobol_dimension, 1)) * 2.0**-SOBOL_BITS)
    if sobol_dimension < dimension:
        parts.append(qmc.LatinHypercube(dimension - sobol_dimension, rng=rng).random(size).T)
    return np.asarray(np.clip(np.concatenate(parts), MIN_UNIFORM, MAX_UNIFORM), order="C")
