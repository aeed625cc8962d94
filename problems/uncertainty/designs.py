"""Designs of uniform levels. In each, every single point is uniform on the unit cube."""

import warnings
from functools import lru_cache

import numpy as np

from scenarist.problems.core.arrays import Floats
from scenarist.problems.uncertainty.factors import branch

LOWEST, HIGHEST = 2.0**-53, 1 - 2.0**-53
NUMBERS_PER_DESIGN = 2**21  # a longer sample is a run of independent designs, so that memory stays bounded
SOBOL_BITS, SOBOL_DIMENSIONS = 30, 21201


def levels(
    scheme: str, seed: np.random.SeedSequence, dimension: int, size: int, start: int, stop: int
) -> Floats:
    """Points start … stop − 1 of a design of `size` (dimension × points), strictly inside the cube."""
    if scheme == "monte-carlo" or dimension == 0:
        return _independent(seed, dimension, start, stop)
    if scheme == "antithetic":
        pairs = np.repeat(_independent(seed, dimension, start // 2, (stop + 1) // 2), 2, axis=1)
        pairs[:, 1::2] = 1 - pairs[:, 1::2]
        return pairs[:, start % 2 :][:, : stop - start]
    longest, parts = 1 << max((NUMBERS_PER_DESIGN // dimension).bit_length() - 1, 4), []
    for first in range(start - start % longest, stop, longest):
        own = branch(seed, first // longest)
        design = _stratified(scheme, own.entropy, own.spawn_key, dimension, min(longest, size - first))
        parts.append(design[:, max(start - first, 0) : stop - first])
    return np.concatenate(parts, axis=1)


def _independent(seed: np.random.SeedSequence, dimension: int, start: int, stop: int) -> Floats:
    # Philox gives four words per counter value, so each point owns a fixed run of counters.
    counters = (dimension + 3) // 4
    words = np.random.Philox(seed).advance(start * counters).random_raw((stop - start, 4 * counters))
    return np.asarray(((words.T[:dimension] >> np.uint64(12)) + 0.5) * 2.0**-52)


@lru_cache(maxsize=2)
def _stratified(scheme: str, entropy: int, key: tuple[int, ...], dimension: int, size: int) -> Floats:
    from scipy.stats import qmc

    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=key))
    leading, parts = min(dimension, SOBOL_DIMENSIONS) if scheme == "sobol" else 0, []
    if leading:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a size that is no power of two is less even, but unbiased
            corners = qmc.Sobol(leading, bits=SOBOL_BITS, rng=rng).random(size)
        parts.append(corners.T + rng.random((leading, 1)) * 2.0**-SOBOL_BITS)
    if leading < dimension:
        parts.append(qmc.LatinHypercube(dimension - leading, rng=rng).random(size).T)
    return np.asarray(np.clip(np.concatenate(parts), LOWEST, HIGHEST), order="C")
