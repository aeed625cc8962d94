"""The attempts of one local solve. Which comes next depends only on the outcomes of those before."""

from collections.abc import Callable

import numpy as np

from scenarist.master.checkpoints.state import Kept, State
from scenarist.master.nonlinear.attempt import Attempt, Outcome
from scenarist.master.nonlinear.recipe import Recipe
from scenarist.master.progress import Progress


class Attempts(Kept):
    KEPT = ("_ended", "_present")

    def __init__(self, progress: Progress) -> None:
        saved = progress.follow(self) or {}
        self._ended: list[Outcome] = saved.get("ended", [])
        self._saved: State | None = saved.get("present")
        self._count = 0

    @property
    def resuming(self) -> bool:
        """Whether the next attempt needs no start, as it comes from a checkpoint."""
        return self._saved is not None

    def in_turn(self, recipes: list[Recipe], run: Callable[[Recipe, bool], Outcome]) -> Outcome:
        """Until one is final. `run` is told whether its recipe is the last."""
        outcomes: list[Outcome] = []
        with np.errstate(all="ignore"):
            while len(outcomes) < len(recipes) and not (outcomes and outcomes[-1].final):
                if self._count == len(self._ended):
                    self._ended.append(run(recipes[len(outcomes)], len(outcomes) + 1 == len(recipes)))
                outcomes.append(self._ended[self._count])
                self._count += 1
        return conclusion(outcomes)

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
