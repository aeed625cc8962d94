"""The attempts of one local solve. Which comes next depends only on the outcomes of those before."""

from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Checkpointable, State
from scenarist.master.nonlinear.attempt import Attempt, Outcome
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.nonlinear.rescaling import Rescaling
from scenarist.master.run.progress import Progress

FIRST, FALLBACKS, ALL = slice(1), slice(1, None), slice(None)  # of the recipes
MAX_RESCALINGS = 12  # after one recipe
# Makes an attempt with a recipe, told whether that is the last, from the start or from a rescaling.
Run = Callable[[Recipe, bool, Rescaling | None], Outcome]


class Attempts(Checkpointable):
    STORED = {"ended": "_ended", "present": "_present"}

    def __init__(self, progress: Progress) -> None:
        saved = progress.register(self) or {}
        self._ended: list[Outcome] = saved.get("ended", [])
        self._saved: State | None = saved.get("present")
        self._count = 0

    @property
    def resuming(self) -> bool:
        """Whether the next attempt needs no start, as it comes from a checkpoint."""
        return self._saved is not None

    def in_turn(self, recipes: list[Recipe], which: slice, run: Run) -> Outcome:
        """Try some of the recipes until an outcome is final. Each is followed up in other units while that
        helps."""
        outcomes: list[Outcome] = []
        with np.errstate(all="ignore"):
            for recipe in recipes[which]:
                last = recipe is recipes[-1]
                outcomes.append(self._next(run, recipe, last, None))
                for _ in range(MAX_RESCALINGS):
                    before = outcomes[-1]
                    if before.rescaling is None:
                        break
                    outcomes.append(
                        self._next(
                            run, recipe._replace(opening=before.rescaling.opening), last, before.rescaling
                        )
                    )
                    if not outcomes[-1].rank() < before.rank():
                        break
                if outcomes[-1].final:
                    break
        return conclusion(outcomes)

    def _next(self, run: Run, recipe: Recipe, last: bool, rescaling: Rescaling | None) -> Outcome:
        """Return the next attempt's outcome, which a checkpoint may already hold."""
        if self._count == len(self._ended):
            self._ended.append(run(recipe, last, rescaling))
        self._count += 1
        return self._ended[self._count - 1]

    def make(self, attempt: Attempt) -> Outcome:
        saved, self._saved, self._present = self._saved, None, attempt
        if saved:
            attempt.restore(saved)
        return attempt.run()


def conclusion(outcomes: list[Outcome]) -> Outcome:
    best, last = min(outcomes, key=Outcome.rank), outcomes[-1]
    if last.final and best.stop.status != "solved":
        return best._replace(stop=last.stop, final=True)
    infeasible = [own for own in outcomes if own.stop.status == "infeasible"]
    return min(infeasible, key=Outcome.rank) if infeasible and not best.verdict.feasible else best
