"""When the loop tries to finish, and which points it may stop at."""

from scenarist.master.checkpoints.state import Checkpointable
from scenarist.master.nonlinear.finish import INTERIOR, Finish
from scenarist.master.nonlinear.log import Failure, Log
from scenarist.master.nonlinear.pairs import MAX_PENALTY, overlaps
from scenarist.master.nonlinear.system import System
from scenarist.master.nonlinear.verdict import Verdict, examine, with_branches, with_curvature
from scenarist.master.run.stopping import Stop
from scenarist.workers.nonlinear import blocks
from scenarist.workers.nonlinear.replies import Errors, Path, Terms

FIRST_CHECK, LAST_CHECK = 1e-5, 1e-16  # errors at which to try to finish
EARLY_ACCURACY = 1e-2  # of the tolerance, while the barrier could still do better
NEARLY_NO_BARRIER = 1e-100
OVERLAPPING = "No penalty makes the pairs complementary from here. A feasible point may exist elsewhere."


class Overlap(Exception):
    """The barrier problems are solved, but the active set is not clear enough to finish."""


class Stopping(Checkpointable):
    STORED = {"check_at": "_check_at", "at_saddle": "at_saddle", "finish": "_finish"}

    def __init__(self, system: System, log: Log, mu: float, escapes: bool) -> None:
        self._system, self._log, self._tol, self._escapes = system, log, log.progress.tol, escapes
        self._finish = Finish(system, log)
        # K scenarios put kinks about 1/K apart in x, and the finish needs to be among the right ones.
        self._first_check = min(FIRST_CHECK, 0.01 / system.leaves.count) if system.leaves else FIRST_CHECK
        self._check_at, self.at_saddle = min(self._first_check, 10 * mu), False

    @property
    def min_mu(self) -> float:
        """Small enough that solving its barrier problem brings the next check."""
        return self._check_at / 11

    def restart(self, mu: float) -> None:
        self._check_at, self.at_saddle = min(self._first_check, max(self._check_at, 11 * mu)), False

    def verdict(self, terms: Terms, errors: Errors, stuck: bool) -> Verdict | None:
        """None if the loop is to go on."""
        error = errors.of_barrier_problem(0.0)
        if not (self._finish.under_way or self._nearly_done(terms, errors, stuck)):
            return None
        found = self._first_order(terms, errors, late=stuck or error <= EARLY_ACCURACY * self._tol)
        self._check_at = min(self._check_at, max(error, terms.mu)) / 100
        if found and found.residual <= self._tol:
            found = with_curvature(self._system, found)
            if found.second_order is not False or not self._escapes or self.at_saddle or stuck:
                return found
            self.at_saddle = True
            self._system.each(blocks.recall, INTERIOR)
        if stuck or self._check_at < LAST_CHECK:
            raise Failure(Stop("stalled", "No step improves the point, which is not stationary."))
        return None

    def _nearly_done(self, terms: Terms, errors: Errors, stuck: bool) -> bool:
        if self._system.sampling or (errors.of_barrier_problem(0.0) > self._check_at and not stuck):
            return False
        if overlaps(errors, terms) and not stuck:
            if terms.penalty >= MAX_PENALTY:
                raise Failure(Stop("infeasible", OVERLAPPING))
            return False
        # A small gradient can come from a variable's units, but the fall that Newton's step promises cannot.
        promised = -self._system.newton_step(terms._replace(mu=NEARLY_NO_BARRIER), Path.LINE).slope.cost
        return stuck or not promised > 100 * self._uncertainty(terms, errors)

    def _uncertainty(self, terms: Terms, errors: Errors) -> float:
        """How far the objective at the solution that the iterates approach may be from that here."""
        gap = errors.products + terms.penalty * errors.pair_products
        gap += (terms.relaxation + errors.max_primal) * errors.multipliers
        return 10 * gap + self._tol * max(abs(errors.objective), 1)

    def _first_order(self, terms: Terms, errors: Errors, late: bool) -> Verdict | None:
        system, accuracy = self._system, self._tol * (1 if late else EARLY_ACCURACY)
        found = self._finish.run(
            accuracy, errors.objective + self._uncertainty(terms, errors), errors.unit > 1
        )
        if found and system.leaves:
            found = with_branches(system, found, self._tol, self._log.progress.seconds_left_or_stop())
            if found.descends and not late:
                system.each(blocks.recall, INTERIOR)
                return None
        if found or not late:
            return found
        if terms.penalty or terms.relaxation:
            raise Overlap
        return examine(system, self._tol)
