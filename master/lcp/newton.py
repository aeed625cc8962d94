"""Newton's method on f, from the workers' sensitivities, with a proximal method as its safeguard.

E[Wz] is piecewise linear in f, so Newton steps end in a few rounds if it is continuous. A semidefinite M can
make it jump, or leave a scenario without a solution. The proximal problem, with M + δI and B + δI around a
centre, has neither fault, and for a monotone problem its centres converge (Rockafellar, 1976).
"""

import math
from typing import NamedTuple

import numpy as np

from scenarist.master.checkpoints.state import storable
from scenarist.master.lcp.box_lcp import solve_box_lcp
from scenarist.master.lcp.method import LcpMethod, LcpPoint, MethodFailed, natural_residual
from scenarist.master.run.options import Options
from scenarist.problems.core.arrays import Floats
from scenarist.problems.lcp.model import LcpModel
from scenarist.workers.lcp.messages import LcpRequest

# The line search.
MAX_STEP = 1e6  # relative to f; a longer one comes from a derivative that is only rounding
SUFFICIENT_DECREASE = 0.01  # the share of the merit function that a step must remove, per unit of its length
PLAIN_TRIALS, PROXIMAL_TRIALS = 3, 5  # step lengths in one search, with δ zero and with δ positive
MIN_BACKTRACK, MAX_BACKTRACK = 0.05, 0.7  # the limits on a secant's factor on the step length
DEFAULT_BACKTRACK = 0.3  # the factor if there is no secant

# The switch to the proximal method.
SLOW_RATIO = 0.6  # a plain step that leaves more of the merit function than this is slow
MAX_SLOW_STEPS = 3

# The proximal weight δ. It falls after a proximal problem that took few rounds, and rises after a failure.
FIRST_DELTA, MIN_DELTA, MAX_DELTA = 0.03, 1e-9, 1e4
EASY_ROUNDS, DELTA_DIVISOR_IF_EASY = 3, 10
MODERATE_ROUNDS, DELTA_DIVISOR_IF_MODERATE = 6, 4
MAX_PROXIMAL_ROUNDS = 12  # for one proximal problem, after which it counts as failed
DELTA_FACTOR_IF_FAILED = 10
PROXIMAL_ERROR = 0.3  # allowed in a proximal problem, relative to δ × the distance from its centre


@storable("Line", "origin step merit slope length tries")
class NewtonLineSearch(NamedTuple):
    """A search along a Newton step, for the first point that lowers the merit function enough."""

    origin: Floats
    step: Floats
    merit: float  # at the origin
    projection: float  # the product of the step and the first stage's equation at the origin
    length: float  # of the present trial, relative to the step
    trials_left: int


class ProximalNewton(LcpMethod):
    """Takes Newton steps on the problem itself (δ = 0) while they do well, and then on proximal problems.

    The merit function is the norm of the first stage's natural residual, in the problem at hand.
    """

    STORED = {
        "delta": "_delta",
        "centre": "_centre",
        "count": "_proximal_rounds",
        "slow": "_slow_steps",
        "hard": "_delta_was_raised",
        "line": "_line_search",
    }

    def __init__(self, model: LcpModel, options: Options) -> None:
        self._model = model
        self._delta = 0.0
        self._centre = np.zeros(len(model.B))  # of f; the workers hold those of z
        self._slow_steps = 0  # while δ was zero
        self._proximal_rounds = 0  # at this centre and δ
        self._delta_was_raised = False  # at this centre
        self._line_search: NewtonLineSearch | None = None  # if the last round was a trial of one

    def first_request(self, f: Floats) -> LcpRequest:
        """Return a round of the problem itself at f."""
        return self._request(f)

    def next_request(self, point: LcpPoint) -> LcpRequest:
        """Return a shorter trial of the last step, the next proximal problem, or a new Newton step."""
        search = self._line_search
        self._line_search = None
        if search and not self._is_sufficient_decrease(point, search):
            if search.trials_left:
                return self._trial(self._backtracked(search, point))
            return self._raise_delta(search.origin)

        if self._delta and self._solves_proximal_problem(point):
            self._lower_delta_if_easy()
            return self._recentre(point.f)
        if not self._delta and search and self._merit(point) > SLOW_RATIO * search.merit:
            self._slow_steps += 1

        search = self._newton_step(point) if point.complete and self._may_continue() else None
        return self._trial(search) if search else self._raise_delta(point.f)

    def _request(self, f: Floats, recentre: bool = False) -> LcpRequest:
        self._proximal_rounds += 1
        return LcpRequest(f, self._delta, recentre=recentre, wants_jacobian=True)

    def _equation(self, point: LcpPoint) -> Floats:
        """Return the first stage's equation with its proximal term: Bf − E[Wz + b] + δ (f − centre)."""
        return point.equation + self._delta * (point.f - self._centre)

    def _merit(self, point: LcpPoint) -> float:
        residual = natural_residual(point.f, self._equation(point), self._model.lower, self._model.upper)
        return float(np.linalg.norm(residual))

    # Newton steps

    def _may_continue(self) -> bool:
        """Return whether Newton steps have done well enough at this δ to be given another."""
        if self._delta:
            return self._proximal_rounds < MAX_PROXIMAL_ROUNDS
        return self._slow_steps < MAX_SLOW_STEPS

    def _newton_step(self, point: LcpPoint) -> NewtonLineSearch | None:
        """Return a search along the step that solves the linearised problem, or None if there is no step."""
        model = self._model
        f = point.f
        equation = self._equation(point)
        jacobian = model.B - point.sums.jacobian + self._delta * np.eye(len(f))
        step = solve_box_lcp(jacobian, equation, model.lower - f, model.upper - f)
        if step is None or not np.isfinite(step).all() or not step.any():
            return None
        step *= min(MAX_STEP * (1 + np.abs(f).max()) / np.abs(step).max(), 1.0)
        return NewtonLineSearch(
            origin=f,
            step=step,
            merit=self._merit(point),
            projection=float(equation @ step),
            length=1.0,
            trials_left=PROXIMAL_TRIALS if self._delta else PLAIN_TRIALS,
        )

    def _trial(self, search: NewtonLineSearch) -> LcpRequest:
        """Return the round at a search's present step length, and keep the search."""
        self._line_search = search._replace(trials_left=search.trials_left - 1)
        f = search.origin + search.length * search.step
        return self._request(np.clip(f, self._model.lower, self._model.upper))

    def _is_sufficient_decrease(self, trial: LcpPoint, search: NewtonLineSearch) -> bool:
        required = (1 - SUFFICIENT_DECREASE * search.length) * search.merit
        return trial.complete and self._merit(trial) <= required

    def _backtracked(self, search: NewtonLineSearch, trial: LcpPoint) -> NewtonLineSearch:
        """Return the search with a shorter step length.

        If the equation's product with the step has changed sign, a secant says roughly where.
        """
        at_origin = search.projection
        at_trial = float(self._equation(trial) @ search.step) if trial.complete else 0.0
        if at_origin * at_trial < 0:
            factor = float(np.clip(at_origin / (at_origin - at_trial), MIN_BACKTRACK, MAX_BACKTRACK))
        else:
            factor = DEFAULT_BACKTRACK
        return search._replace(length=search.length * factor)

    # The proximal method

    def _solves_proximal_problem(self, point: LcpPoint) -> bool:
        """Return whether the error in the proximal problem is small beside the distance from its centre.

        The equation changes by up to 1/δ per unit of f, so a distance to a bound counts that much.
        """
        delta = self._delta
        error = natural_residual(point.f, delta * self._equation(point), self._model.lower, self._model.upper)
        distance = math.sqrt(point.sums.squared_distance + float(((point.f - self._centre) ** 2).sum()))
        return point.complete and float(np.linalg.norm(error / delta)) <= PROXIMAL_ERROR * delta * distance

    def _recentre(self, f: Floats) -> LcpRequest:
        """Return the first round of the proximal problem that is centred at f and the last z."""
        self._centre = f
        self._proximal_rounds = 0
        self._delta_was_raised = False
        return self._request(f, recentre=True)

    def _lower_delta_if_easy(self) -> None:
        if self._delta_was_raised or self._proximal_rounds > MODERATE_ROUNDS:
            return
        divisor = DELTA_DIVISOR_IF_EASY if self._proximal_rounds <= EASY_ROUNDS else DELTA_DIVISOR_IF_MODERATE
        self._delta = max(self._delta / divisor, MIN_DELTA)

    def _raise_delta(self, f: Floats) -> LcpRequest:
        """Return the round after a failure at f: that of a first proximal problem, or of a larger δ."""
        if not self._delta:
            self._delta = FIRST_DELTA
            return self._recentre(f)
        self._delta *= DELTA_FACTOR_IF_FAILED
        self._proximal_rounds = 0
        self._delta_was_raised = True
        if self._delta > MAX_DELTA:
            raise MethodFailed
        return self._request(f)
