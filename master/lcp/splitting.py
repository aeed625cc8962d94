"""The decomposition-splitting method of Shanbhag (2005, section 5.4), with its missing terms restored.

Each scenario solves its LCP with M + δI and q + Nf − δz, where z is its last solution. Then
(B + θI) f′ = E[Wz] + b + θf, within the bounds.
"""

import math
from itertools import count

import numpy as np

from scenarist.master.lcp.box import box_step
from scenarist.master.lcp.rounds import LcpRounds, Point, natural
from scenarist.master.options import Options
from scenarist.problems.arrays import Floats
from scenarist.workers.lcp.shard import Order

LEAST_THETA, FIRST_DELTA = 0.01, 1e-4
SAFE_WEIGHT, LARGEST_WEIGHT = 0.25, 1e4  # of θ and δ, once the safeguard has acted
FIRST_PATIENCE = 4  # rounds without a new least residual, before the safeguard acts
SHARE = 0.125  # of the scenarios, in a round that solves a subset
NOISE = 0.1  # the standard error allowed in a sampled round, relative to the residual


class Splitting:
    def __init__(self, rounds: LcpRounds, options: Options) -> None:
        self._rounds, self._model, self._options = rounds, rounds.model, options
        curvature = np.linalg.eigvalsh(self._model.B + self._model.B.T).min(initial=np.inf) / 2
        self._theta, self._delta = max(0.5 - float(curvature), LEAST_THETA), FIRST_DELTA
        self._extrapolating, self._patience = False, FIRST_PATIENCE
        self._least, self._idle = math.inf, 0

    def run(self, f: Floats) -> None:
        """Runs until it raises Stop."""
        model, options = self._model, self._options
        share, load = 1.0 if options.subset == "all" else SHARE, None
        for iteration in count():
            order = Order(
                f, self._delta, True, subset=options.subset, share=share, seed=(options.seed, iteration)
            )
            point = self._rounds.evaluate(order)
            if point.sums.failed is not None:
                self._tighten()
                continue
            self._safeguard(point)
            equation = point.equation - (
                point.sums.load - load if self._extrapolating and load is not None else 0
            )
            step = box_step(
                model.B + self._theta * np.eye(len(f)), equation, model.lower - f, model.upper - f
            )
            if step is None:
                self._tighten()
                continue
            f, load = np.clip(f + step, model.lower, model.upper), point.sums.load
            share = share if options.subset == "all" else self._next_share(point)

    def _size(self, point: Point) -> float:
        first = natural(point.f, point.equation, self._model.lower, self._model.upper)
        return math.sqrt(float(first @ first) + self._delta**2 * point.sums.movement)

    def _safeguard(self, point: Point) -> None:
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

    def _next_share(self, point: Point) -> float:
        """A full round follows once noise begins to hide the residual, and only a full round can end the run.

        Extrapolation would double the noise.
        """
        noisy = math.sqrt(point.sums.variance) > NOISE * self._size(point)
        return 1.0 if noisy or self._extrapolating or self._rounds.within_tolerance(point) else SHARE
