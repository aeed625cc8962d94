"""The decomposition-splitting method of Shanbhag (2005, section 5.4), with its missing terms restored.

Each scenario solves its LCP with M + δI and q + Nf − δz, where z is its last solution. Then the next point f′
solves (B + θI) f′ = E[Wz] + b + θf, within the bounds.

That iteration can cycle or diverge, so a safeguard raises θ and δ when the residual stops falling. From the
second time, it also extrapolates, with 2z′ − z in place of the new solutions z′. With large enough θ and δ
the iteration is then that of Chambolle and Pock (2011), which converges if W = N' and M and B are monotone.
"""

import math

import numpy as np

from scenarist.master.lcp.box_lcp import solve_box_lcp
from scenarist.master.lcp.method import LcpMethod, LcpPoint, MethodFailed, natural_residual
from scenarist.master.run.options import Options
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.workers.lcp.messages import LcpRequest

FIRST_DELTA = 1e-4
MIN_EIGENVALUE = 0.5  # of the symmetric part of B + θI, at the first θ
MIN_THETA = 0.01

# The safeguard. Each time that it acts, it doubles θ, δ and its own patience.
FIRST_PATIENCE = 4  # rounds without a new least residual, before it acts
NEW_LEAST_RATIO = 0.999  # a residual is a new least if it is below this share of the former
DIVERGENCE_RATIO = 100  # it acts at once on a residual of this many times the least
MIN_SAFE_WEIGHT = 0.25  # the least θ and δ, once it has acted
MAX_DELTA = 1e4

SUBSET_SHARE = 0.125  # of the scenarios, in a round that solves a subset
MAX_NOISE = 0.1  # the standard error allowed in such a round, relative to the residual


class Splitting(LcpMethod):
    """Alternates between proximal steps in the scenarios' z, and in f. It needs no derivatives."""

    STORED = {
        "theta": "_theta",
        "delta": "_delta",
        "extrapolating": "_extrapolating",
        "patience": "_patience",
        "least": "_least_residual",
        "idle": "_rounds_since_least",
        "share": "_subset_share",
        "load": "_previous_coupling",
        "count": "_rounds",
    }

    def __init__(self, model: LcpModel, options: Options) -> None:
        self._model = model
        self._options = options
        least_eigenvalue = np.linalg.eigvalsh(model.B + model.B.T).min(initial=np.inf) / 2
        self._theta = max(MIN_EIGENVALUE - float(least_eigenvalue), MIN_THETA)
        self._delta = FIRST_DELTA
        self._extrapolating = False
        self._patience = FIRST_PATIENCE
        self._least_residual = math.inf  # since the safeguard last acted
        self._rounds_since_least = 0
        self._subset_share = 1.0 if options.subset == "all" else SUBSET_SHARE
        self._previous_coupling: Floats | None = None  # E[Wz + b] in the round before
        self._rounds = 0

    def first_request(self, f: Floats) -> LcpRequest:
        """Return a round at f, with the scenarios' proximal terms centred at zero."""
        return self._request(f)

    def next_request(self, point: LcpPoint) -> LcpRequest:
        """Return the round at the next f, or after a failure, one at the same f with larger θ and δ."""
        step = None
        if point.sums.failed_scenario is None:
            self._monitor_residual(point)
            step = self._first_stage_step(point)
        if step is None:
            self._apply_safeguard()
            return self._request(point.f)
        self._previous_coupling = point.sums.coupling
        if self._options.subset != "all":
            self._subset_share = 1.0 if self._needs_full_round(point) else SUBSET_SHARE
        return self._request(np.clip(point.f + step, self._model.lower, self._model.upper))

    def _request(self, f: Floats) -> LcpRequest:
        seed = (self._options.seed, self._rounds)
        self._rounds += 1
        return LcpRequest(
            f,
            self._delta,
            recentre=True,
            subset_rule=self._options.subset,
            subset_share=self._subset_share,
            subset_seed=seed,
        )

    def _first_stage_step(self, point: LcpPoint) -> Floats | None:
        """Return f′ − f, or None if the first stage's LCP has no solution that could be found."""
        model = self._model
        f = point.f
        equation = point.equation
        if self._extrapolating and self._previous_coupling is not None:
            equation = equation - (point.sums.coupling - self._previous_coupling)
        matrix = model.B + self._theta * np.eye(len(f))
        return solve_box_lcp(matrix, equation, model.lower - f, model.upper - f)

    def _residual_norm(self, point: LcpPoint) -> float:
        """Return the norm of the first stage's natural residual and the scenarios' δ (z′ − z) together."""
        first_stage = natural_residual(point.f, point.equation, self._model.lower, self._model.upper)
        return math.sqrt(float(first_stage @ first_stage) + self._delta**2 * point.sums.squared_distance)

    def _monitor_residual(self, point: LcpPoint) -> None:
        """Keep track of the least residual, and apply the safeguard if the run cycles or diverges."""
        residual = self._residual_norm(point)
        if residual < NEW_LEAST_RATIO * self._least_residual:
            self._least_residual = residual
            self._rounds_since_least = 0
        else:
            self._rounds_since_least += 1
        if self._rounds_since_least >= self._patience or residual > DIVERGENCE_RATIO * self._least_residual:
            self._apply_safeguard()

    def _apply_safeguard(self) -> None:
        """Raise θ and δ, and extrapolate if they have been raised before."""
        if self._delta >= MIN_SAFE_WEIGHT:
            self._extrapolating = True
        self._theta = max(2 * self._theta, MIN_SAFE_WEIGHT)
        self._delta = max(2 * self._delta, MIN_SAFE_WEIGHT)
        self._patience *= 2
        self._least_residual = math.inf
        self._rounds_since_least = 0
        if self._delta > MAX_DELTA:
            raise MethodFailed

    def _needs_full_round(self, point: LcpPoint) -> bool:
        """Return whether the next round must solve every scenario.

        That is so once noise begins to hide the residual; under extrapolation, which would double the noise;
        and when the run seems to have converged, as only a full round can end it.
        """
        noisy = math.sqrt(point.sums.variance) > MAX_NOISE * self._residual_norm(point)
        return noisy or self._extrapolating or point.is_within_tolerance(self._options)
