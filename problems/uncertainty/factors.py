"""Random factors: the independent pieces from which scenarios are built.

A factor turns `dimension` uniform levels into `width` coordinates, so any design of levels samples it.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scenarist.problems.core.arrays import Floats, Ints, as_floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.fingerprint import rounded

SamplerFunction = Callable[[np.random.Generator, int], Any]
NUMBERS_PER_PAGE = 2**14
_TAIL = 10.0 ** np.arange(-6, -2)
_PROBED_LEVELS = np.concatenate([_TAIL, (np.arange(64) + 0.41) / 64, 1 - _TAIL])


class Support(NamedTuple):
    """Possible outcomes that include the extreme ones, and directions in which outcomes have no limit."""

    points: Floats
    rays: Floats


@dataclass(frozen=True)
class FiniteFactor:
    """Coordinates that take one of finitely many outcomes together."""

    outcomes: Floats  # coordinates × outcomes
    probabilities: Floats
    name, dimension, heavy_tailed = "discrete", 1, False

    @property
    def width(self) -> int:
        return len(self.outcomes)

    @cached_property
    def mean(self) -> Floats:
        possible = slice(None) if self.probabilities.all() else self.probabilities > 0  # 0 × ∞ is NaN
        return self.outcomes[:, possible] @ self.probabilities[possible]

    def quantile(self, levels: Floats) -> Floats:
        index: Ints = self.cumulative.searchsorted(levels[0], side="right")
        return self.outcomes.take(index, axis=1)

    @cached_property
    def cumulative(self) -> Floats:
        cumulative = np.cumsum(self.probabilities)
        return np.asarray(cumulative / cumulative[-1])

    @property
    def support(self) -> Support:
        return Support(self.outcomes, np.empty((self.width, 0)))

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.outcomes, self.probabilities)


@dataclass(frozen=True)
class UnivariateFactor:
    """One coordinate that follows a frozen univariate scipy.stats law."""

    distribution: Any
    name: str
    width = dimension = 1

    @cached_property
    def mean(self) -> Floats:
        mean = float(self.distribution.mean())
        return np.array([mean if np.isfinite(mean) else float(self.distribution.median())])

    def fingerprint_parts(self) -> object:
        return rounded(self.distribution.ppf(_PROBED_LEVELS))

    @cached_property
    def family(self) -> Hashable:
        """Factors of one family differ only in their parameters' values."""
        from scipy import stats

        dist = getattr(self.distribution, "dist", None)
        if dist is None or type(getattr(stats, self.name, None)) is not type(dist):
            return (self.distribution,)
        return self.name, len(self.distribution.args), tuple(self.distribution.kwds)

    @staticmethod
    def quantiles(family: list["UnivariateFactor"], levels: Floats) -> Floats:
        """A row per factor, in one call, since each call to scipy costs as much as a thousand draws."""
        if len(family) == 1:
            return np.asarray(family[0].distribution.ppf(levels), np.float64)
        law = family[0].distribution
        values = np.array(
            [[*own.distribution.args, *own.distribution.kwds.values()] for own in family], float
        ).T[:, :, None]
        keywords = dict(zip(law.kwds, values[len(law.args) :], strict=True))
        return np.asarray(law.dist.ppf(levels, *values[: len(law.args)], **keywords), np.float64)

    @property
    def heavy_tailed(self) -> bool:
        return bool(self.support.rays.size) and not np.isfinite(self.distribution.var())

    @cached_property
    def support(self) -> Support:
        ends = np.array(self.distribution.support(), np.float64)
        return Support(ends[None, np.isfinite(ends)], np.sign(ends)[None, np.isinf(ends)])


@dataclass(frozen=True)
class EllipticalFactor:
    """A multivariate normal law, or with finite `freedom` a Student law: mean + root z / √(χ² / freedom)."""

    mean: Floats
    root: Floats  # its columns are the principal axes, longest first, as Sobol points are best in the first
    freedom: float = np.inf

    @classmethod
    def of(cls, centre: Floats, scatter: Floats, freedom: float = np.inf) -> "EllipticalFactor":
        sizes = np.sqrt(scatter.diagonal())
        divisor = np.where(sizes > 0, sizes, 1.0)
        variances, axes = np.linalg.eigh(scatter / np.outer(divisor, divisor))
        kept = np.flatnonzero(variances > 1e-13 * len(centre))[::-1]
        return cls(centre, sizes[:, None] * axes[:, kept] * np.sqrt(variances[kept]), freedom)

    @property
    def name(self) -> str:
        return "multivariate_normal" if self.freedom == np.inf else "multivariate_t"

    @property
    def width(self) -> int:
        return len(self.mean)

    @property
    def dimension(self) -> int:
        return int(self.root.shape[1]) + (self.freedom < np.inf)

    @property
    def heavy_tailed(self) -> bool:
        return self.freedom <= 2

    def quantile(self, levels: Floats) -> Floats:
        from scipy import special

        spread = self.root @ special.ndtri(levels[: self.root.shape[1]])
        if self.freedom < np.inf:
            spread /= np.sqrt(special.chdtri(self.freedom, levels[-1]) / self.freedom)
        return np.asarray(self.mean[:, None] + spread)

    @property
    def support(self) -> Support:
        return Support(np.empty((self.width, 0)), np.hstack([self.root, -self.root]))

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.mean, self.root, self.freedom)


@dataclass(frozen=True)
class SamplerFactor:
    """Coordinates drawn by a function of (rng, size). It takes no levels, so its draws are independent."""

    function: SamplerFunction
    shape: tuple[int, ...]  # of one draw
    place: str  # where the user gave it
    name, dimension, heavy_tailed = "sampler", 0, False

    @classmethod
    def of(cls, function: SamplerFunction, place: str) -> "SamplerFactor":
        once, again = (_drawn(function, place, np.random.default_rng(0), 7) for _ in range(2))
        if not np.array_equal(once, again):
            raise InputError(
                f"{place}: the sampler must draw from the generator that it is given, and no other"
            )
        return cls(function, once.shape[1:], place)

    @property
    def width(self) -> int:
        return int(np.prod(self.shape))

    @cached_property
    def mean(self) -> Floats:
        """An estimate."""
        return np.asarray(self.draws(np.random.SeedSequence(0), 0, 2**20 // (self.width + 64)).mean(axis=1))

    def fingerprint_parts(self) -> object:
        """A function can only be known by its draws."""
        return rounded(self.draws(np.random.SeedSequence(0), 0, 2**22 // (self.width + 64)))

    def draws(self, seed: np.random.SeedSequence, start: int, stop: int) -> Floats:
        """Draws start … stop − 1. They come in pages of fixed length, so that none depends on the range."""
        length, pages = min(max(NUMBERS_PER_PAGE // self.width, 16), 1024), []
        for page in range(start // length, -(-stop // length)):
            drawn = _drawn(self.function, self.place, np.random.default_rng(branch(seed, page)), length)
            if drawn.shape[1:] != self.shape:
                raise InputError(
                    f"{self.place}: the sampler's draws had shape {self.shape}, then {drawn.shape[1:]}"
                )
            pages.append(drawn.reshape(length, -1))
        return np.concatenate(pages)[start % length :][: stop - start].T

    @property
    def support(self) -> Support:
        return Support(*np.empty((2, self.width, 0)))


def _drawn(function: SamplerFunction, place: str, rng: np.random.Generator, size: int) -> Floats:
    try:
        returned = function(rng, size)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: the sampler, called as f(rng, {size}), raised {error!r}") from error
    drawn = as_floats(f"{place}: the sampler's draws", returned)
    if drawn.shape[:1] != (size,) or drawn.size == 0:
        raise InputError(
            f"{place}: f(rng, {size}) must return {size} draws along its first axis, got {drawn.shape}"
        )
    if np.isinf(drawn).any():
        raise InputError(f"{place}: the sampler returned an infinite value")
    return drawn


def branch(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """An independent seed for each key."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


Factor = FiniteFactor | UnivariateFactor | EllipticalFactor | SamplerFactor
