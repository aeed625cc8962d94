"""The search for a bilevel program's best solution: local solves, then branch and bound if it applies."""

import math
from typing import Any, NamedTuple, cast

import numpy as np

from scenarist.master.bilevel.branch_and_bound import BranchAndBound, KktProblem, kkt_problem_if_convex
from scenarist.master.bilevel.family import strategy_of
from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.checkpoints.state import Checkpointable, decoded, storable
from scenarist.master.nonlinear.attempt import Outcome, unassessed_outcome
from scenarist.master.nonlinear.multistart import Multistart
from scenarist.master.run.options import Options
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

DEFAULT_STARTS = 20
# With more scenarios than this, the multistart runs on a pilot sample. Its best decisions then start solves
# of all the scenarios.
MAX_MULTISTART_SCENARIOS, PILOT_SAMPLES, PILOT_DECISIONS = 64, 32, 3
MAX_BRANCHING_VARIABLES = 600  # the followers', over all scenarios, unless the user names branch and bound
SAME_POINT = 1e-3  # the relative and the absolute distance within which two local optima are one ...
SAME_VALUE = 100  # ... if their objectives differ by no more than so many tolerances
CLEARLY_BETTER = 1e-3  # the relative margin by which a merely feasible point must beat a local optimum

NOT_CONVEX = (
    "method: branch-and-bound needs a leader that is seen to be convex in x and y together, and a follower "
    "that is a linear or convex quadratic program in y, with constraints and a gradient linear in x too"
)

LocalOptimum = tuple[Outcome, int]  # with the number of starts that ended there


@storable("Search", "best solutions bound proven")
class SearchResult(NamedTuple):
    """What a search has found, in the units of the solver's model."""

    best: Outcome
    local_optima: list[LocalOptimum]  # the distinct ones, the best first
    lower_bound: float = -math.inf
    is_global: bool = False  # whether branch and bound has proven `best` optimal

    def with_stop(self, stop: Stop | None) -> "SearchResult":
        """Return the result with this as the reason why it ended, if one is given."""
        return self._replace(best=self.best._replace(stop=stop)) if stop else self


class _LocalSolves(NamedTuple):
    """The outcomes of a series of local solves."""

    outcomes: list[Outcome]
    interruption: Stop | None = None  # if the time limit or the user cut the series short


def search(solver: BilevelSolver, progress: Progress) -> SearchResult:
    """Search for the best solution by the method that the options name, from a checkpoint if there is one."""
    return _Search(solver, progress).run()


class _Search(Checkpointable):
    """The stages of a search, and what a checkpoint holds of them once the multistart is over.

    Until then the checkpoint holds the multistart's state instead. The stages add no rows to the history
    themselves, so they are not steps of the shared driver, which saves a state only along with a row.
    """

    STORED = {"starts": "_pilot_starts", "outcomes": "_outcomes", "finished": "_result"}

    def __init__(self, solver: BilevelSolver, progress: Progress) -> None:
        self._solver = solver
        self._progress = progress
        self._pilot_starts: list[Floats] = []  # from the pilot sample, for solves of all the scenarios
        self._outcomes: list[Outcome] = []  # of the first of those solves, as far as they need no repeating
        self._result: SearchResult | None = None  # if a resumed run could not improve on it

    def run(self) -> SearchResult:
        """Run the stages that the checkpoint lacks, and save a result that is final."""
        saved = decoded(self._progress.saved) or {}
        if "finished" in saved:
            self.restore(saved)
        result = self._result or self._run_stages()
        conclusive = result.best.stop.status in ("solved", "infeasible", "unbounded")
        if conclusive and not self._progress.options.max_iterations:
            self._result = result
            self._save()
        return result

    def _save(self) -> None:
        """Make this the state from which the run would resume, in place of the multistart's."""
        self._progress.register(self)
        self._progress.snapshot()

    def _run_stages(self) -> SearchResult:
        """Make the local solves, and then branch and bound from their best point."""
        solver, progress = self._solver, self._progress
        kkt_problem = _problem_for_branching(solver, progress.options)
        if strategy_of(progress.options).branching == "only":
            outcomes, interruption = _LocalSolves([])
        elif len(solver.model.scenarios) > MAX_MULTISTART_SCENARIOS:
            outcomes, interruption = self._solve_from_pilot_sample()
        else:
            outcomes, interruption = _multistart(solver, progress)

        if outcomes:
            best = _best_of(outcomes)
        else:  # this stands only if branch and bound ends with no point and no other reason
            best = unassessed_outcome(
                Stop("stalled", "Rounding keeps the bounds from meeting."), solver.model.start
            )
        result = SearchResult(best, _distinct_optima(outcomes, progress.tol))
        if interruption or kkt_problem is None:
            return result.with_stop(interruption)
        return _after_branch_and_bound(result, kkt_problem, solver, progress)

    def _solve_from_pilot_sample(self) -> _LocalSolves:
        """Solve all the scenarios, split over the pool, from each of the best decisions for a sample."""
        solver, progress = self._solver, self._progress
        if not self._pilot_starts:
            pilot = _pilot_multistart(solver, progress)
            if pilot.interruption:
                return _LocalSolves([], pilot.interruption)
            optima = _distinct_optima(pilot.outcomes, progress.tol)[:PILOT_DECISIONS]
            # Each start is x with the y of the sample's first scenario.
            self._pilot_starts = [optimum.x[: solver.model.n] for optimum, _ in optima] or [
                solver.model.start
            ]
            self._save()

        outcomes = list(self._outcomes)
        for start in self._pilot_starts[len(outcomes) :]:
            earlier_are_saved = len(outcomes) == len(self._outcomes)
            outcome = solver.solve(start, progress)
            outcomes.append(outcome)
            if outcome.stop.status in CUT_SHORT:
                return _LocalSolves(outcomes, outcome.stop)
            if earlier_are_saved and outcome.stop.status != "iteration_limit":
                self._outcomes.append(outcome)
                self._save()
        return _LocalSolves(outcomes)


def _multistart(solver: BilevelSolver, progress: Progress) -> _LocalSolves:
    """Make local solves from the user's start and from random ones."""
    # Of a solver's model it reads only the size, the bounds and the start, which a bilevel model has too.
    multistart = Multistart(cast(Any, solver), progress, progress.options.starts or DEFAULT_STARTS)
    stop = multistart.run().stop
    return _LocalSolves(multistart.outcomes, stop if stop.status in CUT_SHORT else None)


def _pilot_multistart(solver: BilevelSolver, progress: Progress) -> _LocalSolves:
    """Run the multistart on a small sample of the scenarios, unless the user asks for one start only."""
    model, options = solver.model, progress.options
    if options.starts == 1:
        return _LocalSolves([])
    sampled = model.with_scenarios(model.scenarios.sample(PILOT_SAMPLES, options.seed, "sobol"))
    return _multistart(BilevelSolver(sampled, solver.objective_unit, options), progress)


def _best_of(outcomes: list[Outcome]) -> Outcome:
    """Return the best local optimum, unless a point that is only feasible is clearly better."""
    best = min(outcomes, key=Outcome.rank)
    feasible = [outcome for outcome in outcomes if outcome.assessment.feasible]
    if not feasible:  # the problem is called locally infeasible only if no start says otherwise
        return next((outcome for outcome in outcomes if outcome.stop.status != "infeasible"), best)
    lowest = min(feasible, key=lambda outcome: outcome.assessment.objective)
    margin = CLEARLY_BETTER * max(1.0, abs(best.assessment.objective))
    return lowest if lowest.assessment.objective < best.assessment.objective - margin else best


def _distinct_optima(outcomes: list[Outcome], tol: float) -> list[LocalOptimum]:
    """Return the local optima, the best first. Nearby ones of the same value count as one."""
    optima: list[LocalOptimum] = []
    solved = [outcome for outcome in outcomes if outcome.stop.status == "solved"]
    for outcome in sorted(solved, key=Outcome.rank):
        value = outcome.assessment.objective
        for index, (optimum, starts) in enumerate(optima):
            near = np.allclose(outcome.x, optimum.x, rtol=SAME_POINT, atol=SAME_POINT)
            if near and value - optimum.assessment.objective <= _same_value_margin(value, tol):
                optima[index] = optimum, starts + 1
                break
        else:
            optima.append((outcome, 1))
    return optima


def _same_value_margin(value: float, tol: float) -> float:
    """Return the distance from an objective value within which another counts as the same."""
    return SAME_VALUE * tol * max(1.0, abs(value))


def _problem_for_branching(solver: BilevelSolver, options: Options) -> KktProblem | None:
    """Return the problem on which to branch, or None if the method does not branch on this one."""
    model = solver.model
    branching = strategy_of(options).branching
    if branching == "only":
        problem = kkt_problem_if_convex(model, solver.verifier)
        if problem is None:
            raise InputError(NOT_CONVEX)
        return problem
    count = len(model.scenarios)
    is_small = count == 1 or count * model.ny <= MAX_BRANCHING_VARIABLES
    if branching == "if small" and is_small and not options.reformulation:
        return kkt_problem_if_convex(model, solver.verifier)
    return None


def _after_branch_and_bound(
    local: SearchResult, problem: KktProblem, solver: BilevelSolver, progress: Progress
) -> SearchResult:
    """Run branch and bound from the best local solution, and return what the two have found together."""
    best = local.best
    is_known = best.assessment.feasible and best.stop.status != "unbounded"
    limit_nodes = strategy_of(progress.options).branching == "if small"
    stop, bound, solution = BranchAndBound(problem, best.x if is_known else None, limit_nodes, progress).run()

    if stop and stop.status == "infeasible" and is_known:
        return local  # its point is then feasible only within the tolerances
    if stop and stop.status in ("infeasible", "unbounded"):
        return SearchResult(
            best._replace(stop=stop, assessment=best.assessment._replace(feasible=False)), [], bound
        )
    if solution is None:
        return local.with_stop(stop)._replace(lower_bound=bound)
    unproven = Stop("stalled", "The point is the best that a search of the pairs found.")
    outcome = solver.outcome_at(solver.model.as_points(solution), stop or unproven, progress)
    if not outcome.assessment.feasible:
        return local._replace(lower_bound=bound)
    if stop is None and limit_nodes:
        outcome = _better_of(outcome, solver.solve(solution, progress), progress.tol)
        if is_known:
            outcome = _best_of([best, outcome])
    return SearchResult(
        best=outcome,
        local_optima=_with_new_optimum(local.local_optima, outcome, progress.tol),
        lower_bound=min(bound, outcome.assessment.objective),
        is_global=stop is not None and stop.status == "solved",
    )


def _better_of(incumbent: Outcome, local_solve: Outcome, tol: float) -> Outcome:
    """Return the better of a tree's incumbent and a local solve from it.

    Unless the local solve ended at a worse value, being a local optimum counts for more than the objective.
    """
    value = incumbent.assessment.objective
    if local_solve.assessment.objective > value + tol * max(1, abs(value)):
        return incumbent
    return min(incumbent, local_solve, key=Outcome.rank)


def _with_new_optimum(optima: list[LocalOptimum], outcome: Outcome, tol: float) -> list[LocalOptimum]:
    """Return the local optima, led by this outcome if it is one and is better than any that a start found."""
    value = outcome.assessment.objective
    least = optima[0][0].assessment.objective if optima else math.inf
    if outcome.stop.status == "solved" and value < least - _same_value_margin(value, tol):
        return [(outcome, 0), *optima]
    return optima
