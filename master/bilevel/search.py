"""The search for a bilevel program's best solution: local solves, then branch and bound if it applies."""

import math
from typing import Any, NamedTuple

import numpy as np

from scenarist.master.bilevel.family import strategy_of
from scenarist.master.bilevel.global_search import GlobalSearch
from scenarist.master.bilevel.local import BilevelSolver
from scenarist.master.checkpoints.state import Checkpointable, decoded, storable
from scenarist.master.nonlinear.attempt import Outcome, unexamined
from scenarist.master.nonlinear.multistart import Multistart
from scenarist.master.run.progress import Progress
from scenarist.master.run.stopping import CUT_SHORT, Stop
from scenarist.problems.core.arrays import Floats
from scenarist.problems.core.errors import InputError

STARTS = 20
SCOUTING, FOLLOWED = 32, 3  # of more scenarios, a sample this large finds the decisions to start from
SAME_POINT = 1e-3
CLEARLY_BETTER = 1e-3  # than a local optimum, for a point that is only feasible to be preferred
NOT_CONVEX = (
    "method: branch-and-bound needs a leader that is seen to be convex in x and y together, and a follower "
    "that is a linear or convex quadratic program in y, with constraints and a gradient linear in x too"
)


@storable("Search", "best solutions bound proven")
class Search(NamedTuple):
    best: Outcome
    solutions: list[tuple[Outcome, int]]  # each with its number of starts
    bound: float = -math.inf
    proven: bool = False


class _Milestones(Checkpointable):
    """What a checkpoint holds once the multistart is over."""

    STORED = {"starts": "starts", "outcomes": "outcomes", "finished": "finished"}

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self.starts: list[Floats] = []  # from a sample, for all the scenarios
        self.outcomes: list[Outcome] = []
        self.finished: Search | None = None
        if "finished" in (saved := decoded(progress.saved) or {}):
            self.restore(saved)

    def reach(self, **changes: Any) -> None:
        vars(self).update(changes)
        self._progress.register(self)
        self._progress.snapshot()


def search(solver: BilevelSolver, progress: Progress) -> Search:
    kept = _Milestones(progress)
    found = kept.finished or _searched(solver, progress, kept)
    if (
        found.best.stop.status in ("solved", "infeasible", "unbounded")
        and not progress.options.max_iterations
    ):
        kept.reach(finished=found)
    return found


def _searched(solver: BilevelSolver, progress: Progress, kept: _Milestones) -> Search:
    branching, count = strategy_of(progress.options).branching, len(solver.model.scenarios)
    asked = branching == "only"
    tree = (
        GlobalSearch.of(solver, progress, asked)
        if asked or (branching == "if small" and not progress.options.reformulation)
        else None
    )
    if asked and tree is None:
        raise InputError(NOT_CONVEX)
    none = unexamined(Stop("stalled", "Rounding keeps the bounds from meeting."), solver.model.start)
    outcomes, stop = list[Outcome](), None
    if not asked:
        outcomes, stop = (
            _scouted(solver, progress, kept) if count > 2 * SCOUTING else _local_solves(solver, progress)
        )
    found = Search(_best_of(outcomes) if outcomes else none, distinct(outcomes, progress.tol))
    if stop or tree is None:
        return found._replace(best=found.best._replace(stop=stop or found.best.stop))
    return _with_proof(found, tree, solver, progress)


def _local_solves(solver: BilevelSolver, progress: Progress) -> tuple[list[Outcome], Stop | None]:
    """And why they were cut short, if they were."""
    starts = Multistart(solver, progress, progress.options.starts or STARTS)
    stop = starts.run().stop
    return starts.outcomes, stop if stop.status in CUT_SHORT else None


def _scouted(
    solver: BilevelSolver, progress: Progress, kept: _Milestones
) -> tuple[list[Outcome], Stop | None]:
    """Local solves of all the scenarios, each split over the pool, from the best decisions for a sample."""
    model, options = solver.model, progress.options
    if not kept.starts:
        sample = model.listed(model.scenarios.drawn(SCOUTING, options.seed, "sobol"))
        scout = BilevelSolver(sample, solver.sense, options)
        scouts, stop = ([], None) if options.starts == 1 else _local_solves(scout, progress)
        if stop:
            return [], stop
        best = distinct(scouts, progress.tol)[:FOLLOWED]
        kept.reach(starts=[own.x[: model.n] for own, _ in best] or [model.start])
    outcomes = list(kept.outcomes)
    for start in kept.starts[len(outcomes) :]:
        outcomes.append(solver.solve(start, progress))
        if outcomes[-1].stop.status in CUT_SHORT:
            return outcomes, outcomes[-1].stop
        if outcomes[-1].stop.status != "iteration_limit" and len(outcomes) == len(kept.outcomes) + 1:
            kept.reach(outcomes=list(outcomes))
    return outcomes, None


def _best_of(outcomes: list[Outcome]) -> Outcome:
    best, feasible = min(outcomes, key=Outcome.rank), [own for own in outcomes if own.verdict.feasible]
    if not feasible:  # locally infeasible only if no start says otherwise
        return next((own for own in outcomes if own.stop.status != "infeasible"), best)
    lowest = min(feasible, key=lambda own: own.verdict.objective)
    margin = CLEARLY_BETTER * max(1.0, abs(best.verdict.objective))
    return lowest if lowest.verdict.objective < best.verdict.objective - margin else best


def distinct(outcomes: list[Outcome], tol: float) -> list[tuple[Outcome, int]]:
    """Points of one value count as one if they are near each other."""
    found: list[tuple[Outcome, int]] = []
    for outcome in sorted((own for own in outcomes if own.stop.status == "solved"), key=Outcome.rank):
        value = outcome.verdict.objective
        for place, (other, starts) in enumerate(found):
            near = np.allclose(outcome.x, other.x, SAME_POINT, SAME_POINT)
            if near and value - other.verdict.objective <= 100 * tol * max(1.0, abs(value)):
                found[place] = other, starts + 1
                break
        else:
            found.append((outcome, 1))
    return found


def _with_proof(found: Search, tree: GlobalSearch, solver: BilevelSolver, progress: Progress) -> Search:
    best, tol = found.best, progress.tol
    branching = strategy_of(progress.options).branching
    known = best.x if best.verdict.feasible and best.stop.status != "unbounded" else None
    proof = tree.run(known, branching == "only")
    if proof.stop and proof.stop.status in ("infeasible", "unbounded"):
        if known is not None and proof.stop.status == "infeasible":  # within tolerances, then
            return found
        return Search(
            best._replace(stop=proof.stop, verdict=best.verdict._replace(feasible=False)), [], proof.bound
        )
    if proof.x is None:
        return found._replace(best=best._replace(stop=proof.stop or best.stop), bound=proof.bound)
    stop = proof.stop or Stop("stalled", "The point is the best that a search of the pairs found.")
    own = solver.outcome_at(solver.model.spread(proof.x), stop, progress)
    if not own.verdict.feasible:
        return found._replace(bound=proof.bound)
    if proof.stop is None and branching == "if small":
        # A local solve says whether it is a local optimum.
        own = min(
            own,
            solver.solve(proof.x, progress),
            key=lambda one: (
                one.verdict.objective > own.verdict.objective + tol * max(1, abs(own.verdict.objective)),
                one.rank(),
            ),
        )
        own = _best_of([best, own]) if known is not None else own
    solutions = found.solutions
    value, least = own.verdict.objective, solutions[0][0].verdict.objective if solutions else math.inf
    if own.stop.status == "solved" and value < least - 100 * tol * max(1.0, abs(value)):
        solutions = [(own, 0), *solutions]
    return Search(own, solutions, min(proof.bound, value), stop.status == "solved")
