"""The decomposition-splitting method of Shanbhag (2005, section 5.4), with its missing terms restored.

Each scenario solves its LCP with M + δI and q + Nf − δz, where z is its last solution. Then
(B + θI) f′ = E[Wz] + b + θf, within the bounds.
"""

import math

import numpy as np

from scenarist.master.lcp.box import box_step
from scenarist.master.lcp.rounds import LcpPoint, LcpRounds, Method, natural
from scenarist.master.run.options import Options
from scenarist.problems.core.arrays import Floats
from scenarist.workers.lcp.shard import Order

MIN_THETA, FIRST_DELTA = 0.01, 1e-4
SAFE_WEIGHT, LARGEST_WEIGHT = 0.25, 1e4  # of θ and δ, once the safeguard has acted
FIRST_PATIENCE = 4  # rounds without a new least residual, before the safeguard acts
SHARE = 0.125  # of the scenarios, in a round that solves a subset
NOISE = 0.1  # the standard error allowed in a sampled round, relative to the residual


class Splitting(Method):
    STORED = {
        "theta": "_theta",
        "delta": "_delta",
        "extrapolating": "_extrapolating",
        "patience": "_patience",
        "least": "_least",
        "idle": "_idle",
        "share": "_share",
        "load": "_load",
        "count": "_count",
    }

    def __init__(self, rounds: LcpRounds, options: Options) -> None:
        self._rounds, self._model, self._options = rounds, rounds.model, options
        curvature = np.linalg.eigvalsh(self._model.B + self._model.B.T).min(initial=np.inf) / 2
        self._theta, self._delta = max(0.5 - float(curvature), MIN_THETA), FIRST_DELTA
        self._extrapolating, self._patience = False, FIRST_PATIENCE
        self._least, self._idle = math.inf, 0
        self._share, self._count = 1.0 if options.subset == "all" else SHARE, 0
        self._load: Floats | None = None  # of the round before

    def first_order(self, f: Floats) -> Order:
        return self._order(f)

    def next_order(self, point: LcpPoint) -> Order:
        step = self._step(point) if point.sums.failed is None else None
        if step is None:
            self._tighten()
            return self._order(point.f)
        self._load = point.sums.load
        if self._options.subset != "all":
            self._share = self._next_share(point)
        return self._order(np.clip(point.f + step, self._model.lower, self._model.upper))

    def _order(self, f: Floats) -> Order:
        seed, self._count = (self._options.seed, self._count), self._count + 1
        return Order(f, self._delta, True, subset=self._options.subset, share=self._share, seed=seed)

    def _step(self, point: LcpPoint) -> Floats | None:
        self._safeguard(point)
        model, f, equation = self._model, point.f, point.equation
        if self._extrapolating and self._load is not None:
            equation = equation - (point.sums.load - self._load)
        return box_step(model.B + self._theta * np.eye(len(f)), equation, model.lower - f, model.upper - f)

    def _size(self, point: LcpPoint) -> float:
        first = natural(point.f, point.equation, self._model.lower, self._model.upper)
        return math.sqrt(float(first @ first) + self._delta**2 * point.sums.movement)

    def _safeguard(self, point: LcpPoint) -> None:
        """The thesis's iteration can cycle or diverge. With large enough θ and δ, and 2z′ − z in place of z′,
        it is that of Chambolle and Pock (2011), which converges if W = N' and M and B are monotone."""
        size = self._size(point)
        self._least, self._idle = (size, 0) if size < 0.999 * self._least else (self._least, self._idle + 1)
        if self._idle >= self._patience or size > 100 * self._least:
            self._tighten()

    def _tighten(self) -> None:
        self._extrapolating |= self._delta >= SAFE_WEIGHT
        self._theta, self._delta = max(2 * self._theta, SAFE_WEIGHT), max(2 * self._delta, SAFE_WEIGHT)
        self._least, self._idle, self._patience = math.inf, 0, 2 * self._patience
        if self._delta > LARGEST_WEIGHT:
            raise self._rounds.stalled()

    def _next_share(self, point: LcpPoint) -> float:
        """A full round follows once noise begins to hide the residual, and only a full round can end the run.

        Extrapolation would double the noise.
        """
        noisy = math.sqrt(point.sums.variance) > NOISE * self._size(point)
        return 1.0 if noisy or self._extrapolating or self._rounds.within_tolerance(point) else SHARE
