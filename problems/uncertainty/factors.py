"""Random factors: the mutually independent blocks of coordinates that make up a scenario ξ.

A factor is sampled by inversion. It maps `dimension` numbers that are uniform on (0, 1) to its `width`
coordinates, so that any design of points in the unit cube samples it. The exception is `SamplerFactor`,
which calls a user's function instead.

Every factor also has a `name` for messages, a `mean`, a `support`, and the flag `heavy_tailed`, which tells
whether its variance is known to be infinite.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from scenarist.problems.core.arrays import Floats, Ints, as_floats
from scenarist.problems.core.errors import InputError
from scenarist.problems.core.fingerprint import rounded

# Called as f(rng, size), it returns `size` draws along its first axis.
SamplerFunction: TypeAlias = Callable[[np.random.Generator, int], ArrayLike]

RANK_TOLERANCE = 1e-13  # per coordinate; smaller eigenvalues of a correlation matrix count as zero

# A sampler is always called for one page of draws, which holds about NUMBERS_PER_PAGE numbers.
NUMBERS_PER_PAGE = 2**14
MIN_PAGE_DRAWS = 16
MAX_PAGE_DRAWS = 1024
TRIAL_DRAWS = 7  # of a new sampler, to learn its shape and to check that it is reproducible
# The work spent on a sampler's mean and on its fingerprint, where a draw costs its width plus the overhead.
MEAN_BUDGET = 2**20
FINGERPRINT_BUDGET = 2**22
DRAW_OVERHEAD = 64

# A checkpoint recognises a univariate distribution by its quantiles at these levels.
_TAIL_LEVELS = 10.0 ** np.arange(-6, -2)
_FINGERPRINT_LEVELS = np.concatenate([_TAIL_LEVELS, (np.arange(64) + 0.41) / 64, 1 - _TAIL_LEVELS])


class Support(NamedTuple):
    """What is known of the set of a factor's outcomes. Each point and each ray is a column."""

    points: Floats  # possible outcomes, which include the extreme ones
    rays: Floats  # directions in which the outcomes are unbounded


@dataclass(frozen=True)
class FiniteFactor:
    """Coordinates that take one of finitely many outcomes together."""

    outcomes: Floats  # coordinates × outcomes
    probabilities: Floats

    name = "discrete"
    dimension = 1
    heavy_tailed = False

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.outcomes)

    @cached_property
    def mean(self) -> Floats:
        """The expected value of each coordinate."""
        # Outcomes of probability zero are left out, because 0 × ∞ is NaN.
        possible = slice(None) if self.probabilities.all() else self.probabilities > 0
        return self.outcomes[:, possible] @ self.probabilities[possible]

    @cached_property
    def cumulative_probabilities(self) -> Floats:
        """The running sums of the probabilities, which end at exactly one."""
        sums = np.cumsum(self.probabilities)
        return np.asarray(sums / sums[-1])

    @property
    def support(self) -> Support:
        """All the outcomes."""
        return Support(points=self.outcomes, rays=np.empty((self.width, 0)))

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Return the outcomes (coordinates × draws) that one row of uniform numbers selects."""
        index: Ints = self.cumulative_probabilities.searchsorted(uniforms[0], side="right")
        return self.outcomes.take(index, axis=1)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.outcomes, self.probabilities)


@dataclass(frozen=True)
class UnivariateFactor:
    """One coordinate that follows a frozen univariate scipy.stats distribution."""

    distribution: Any
    name: str

    width = 1
    dimension = 1

    @cached_property
    def mean(self) -> Floats:
        """The expected value, or the median if that is not finite."""
        mean = float(self.distribution.mean())
        return np.array([mean if np.isfinite(mean) else float(self.distribution.median())])

    @property
    def heavy_tailed(self) -> bool:
        """Whether the distribution has no finite variance."""
        return bool(self.support.rays.size) and not np.isfinite(self.distribution.var())

    @cached_property
    def support(self) -> Support:
        """A point for each finite end of the distribution's range, and a ray for each infinite one."""
        ends = np.array(self.distribution.support(), np.float64)
        return Support(points=ends[None, np.isfinite(ends)], rays=np.sign(ends)[None, np.isinf(ends)])

    @cached_property
    def family(self) -> Hashable:
        """A key that is equal for factors that differ only in the values of their parameters."""
        from scipy import stats

        unfrozen = getattr(self.distribution, "dist", None)
        if unfrozen is None or type(getattr(stats, self.name, None)) is not type(unfrozen):
            return (self.distribution,)  # not one of SciPy's standard families, so it stands alone
        return self.name, len(self.distribution.args), tuple(self.distribution.kwds)

    @staticmethod
    def family_quantiles(family: list["UnivariateFactor"], uniforms: Floats) -> Floats:
        """Return the quantiles of the factors of one family, each at its row of `uniforms`.

        They are computed in one call, since each call to SciPy costs as much as a thousand draws.
        """
        first = family[0].distribution
        if len(family) == 1:
            return np.asarray(first.ppf(uniforms), np.float64)
        by_factor = [[*factor.distribution.args, *factor.distribution.kwds.values()] for factor in family]
        parameters = np.array(by_factor, float).T[:, :, None]
        positional = parameters[: len(first.args)]
        keywords = dict(zip(first.kwds, parameters[len(first.args) :], strict=True))
        return np.asarray(first.dist.ppf(uniforms, *positional, **keywords), np.float64)

    def fingerprint_parts(self) -> object:
        """Return the quantiles by which a checkpoint recognises the distribution."""
        return rounded(self.distribution.ppf(_FINGERPRINT_LEVELS))


@dataclass(frozen=True)
class EllipticalFactor:
    """A multivariate normal or Student distribution.

    A draw is mean + axes z / √(χ²/ν), where z is standard normal and χ² has ν degrees of freedom. For the
    normal distribution ν is infinite and the divisor is one.
    """

    mean: Floats
    axes: Floats  # the principal axes as columns, longest first, as Sobol points are most even in the first
    degrees_of_freedom: float = np.inf

    @classmethod
    def from_scale_matrix(
        cls, mean: Floats, scale_matrix: Floats, degrees_of_freedom: float = np.inf
    ) -> "EllipticalFactor":
        """Return the factor with this scale matrix, which is a normal's covariance and may be singular."""
        deviations = np.sqrt(scale_matrix.diagonal())
        divisors = np.where(deviations > 0, deviations, 1.0)
        variances, eigenvectors = np.linalg.eigh(scale_matrix / np.outer(divisors, divisors))
        kept = np.flatnonzero(variances > RANK_TOLERANCE * len(mean))[::-1]
        axes = deviations[:, None] * eigenvectors[:, kept] * np.sqrt(variances[kept])
        return cls(mean, axes, degrees_of_freedom)

    @property
    def is_student(self) -> bool:
        """Whether the degrees of freedom are finite."""
        return self.degrees_of_freedom < np.inf

    @property
    def name(self) -> str:
        """SciPy's name for the distribution."""
        return "multivariate_t" if self.is_student else "multivariate_normal"

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.mean)

    @property
    def dimension(self) -> int:
        """The number of uniforms in a draw: one for each axis, and one for Student's χ²."""
        rank = int(self.axes.shape[1])
        return rank + 1 if self.is_student else rank

    @property
    def heavy_tailed(self) -> bool:
        """Whether the distribution has no finite variance."""
        return self.degrees_of_freedom <= 2

    @property
    def support(self) -> Support:
        """Both directions of each principal axis."""
        return Support(points=np.empty((self.width, 0)), rays=np.hstack([self.axes, -self.axes]))

    def from_uniforms(self, uniforms: Floats) -> Floats:
        """Return the draws (coordinates × draws) that correspond to `dimension` rows of uniform numbers."""
        from scipy import special

        deviations = self.axes @ special.ndtri(uniforms[: self.axes.shape[1]])
        if self.is_student:
            chi_squared = special.chdtri(self.degrees_of_freedom, uniforms[-1])
            deviations /= np.sqrt(chi_squared / self.degrees_of_freedom)
        return np.asarray(self.mean[:, None] + deviations)

    def fingerprint_parts(self) -> object:
        """Return the parts by which a checkpoint recognises this object."""
        return (self.mean, self.axes, self.degrees_of_freedom)


@dataclass(frozen=True)
class SamplerFactor:
    """Coordinates that a function of (rng, size) draws.

    It takes no uniforms, so its draws are independent of each other under every sampling scheme.
    """

    function: SamplerFunction
    shape: tuple[int, ...]  # of one draw
    place: str  # the argument in which the user gave it, for messages

    name = "sampler"
    dimension = 0
    heavy_tailed = False

    @classmethod
    def from_function(cls, function: SamplerFunction, place: str) -> "SamplerFactor":
        """Return the factor of a sampler, after checking that equal seeds give equal draws."""
        first = _call_sampler(function, place, np.random.default_rng(0), TRIAL_DRAWS)
        second = _call_sampler(function, place, np.random.default_rng(0), TRIAL_DRAWS)
        if not np.array_equal(first, second):
            raise InputError(
                f"{place}: the sampler must draw from the generator that it is given, and no other"
            )
        return cls(function, first.shape[1:], place)

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return int(np.prod(self.shape))

    @cached_property
    def mean(self) -> Floats:
        """An estimate of the expected value of each coordinate."""
        count = MEAN_BUDGET // (self.width + DRAW_OVERHEAD)
        return np.asarray(self.reference_draws(count).mean(axis=1))

    @property
    def support(self) -> Support:
        """No points and no rays, since a function's support is unknown."""
        return Support(points=np.empty((self.width, 0)), rays=np.empty((self.width, 0)))

    def draws(self, seed: np.random.SeedSequence, start: int, stop: int) -> Floats:
        """Return draws start … stop − 1 of this seed (coordinates × draws).

        They are made in pages of fixed length, so that no draw depends on the range that is asked for.
        """
        page_length = min(max(NUMBERS_PER_PAGE // self.width, MIN_PAGE_DRAWS), MAX_PAGE_DRAWS)
        pages = []
        for number in range(start // page_length, (stop + page_length - 1) // page_length):
            rng = np.random.default_rng(child_seed(seed, number))
            page = _call_sampler(self.function, self.place, rng, page_length)
            if page.shape[1:] != self.shape:
                raise InputError(
                    f"{self.place}: the sampler's draws had shape {self.shape}, then {page.shape[1:]}"
                )
            pages.append(page.reshape(page_length, -1))
        return np.concatenate(pages)[start % page_length :][: stop - start].T

    def reference_draws(self, count: int) -> Floats:
        """Return the first draws of a fixed seed, which stand in for the unknown distribution."""
        return self.draws(np.random.SeedSequence(0), 0, count)

    def fingerprint_parts(self) -> object:
        """Return the draws by which a checkpoint recognises the function, as it has no other way to."""
        return rounded(self.reference_draws(FINGERPRINT_BUDGET // (self.width + DRAW_OVERHEAD)))


Factor = FiniteFactor | UnivariateFactor | EllipticalFactor | SamplerFactor


def child_seed(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """Return a seed that is derived from `seed`, and independent of those of other keys."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def _call_sampler(function: SamplerFunction, place: str, rng: np.random.Generator, size: int) -> Floats:
    """Return `size` draws of a user's sampler, or raise an InputError that says what is wrong with it."""
    try:
        returned = function(rng, size)
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}: the sampler, called as f(rng, {size}), raised {error!r}") from error
    draws = as_floats(f"{place}: the sampler's draws", returned)
    if draws.shape[:1] != (size,) or draws.size == 0:
        raise InputError(
            f"{place}: f(rng, {size}) must return {size} draws along its first axis, got {draws.shape}"
        )
    if np.isinf(draws).any():
        raise InputError(f"{place}: the sampler returned an infinite value")
    return draws
