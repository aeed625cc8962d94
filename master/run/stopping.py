"""The exception that ends a run with a status, and the standard messages of the statuses."""

from typing import Any

from scenarist.master.checkpoints.state import storable
from scenarist.master.run.result import Status

MESSAGES = {
    "solved": "The bounds meet.",
    "time_limit": "The time limit was reached.",
    "iteration_limit": "The iteration limit was reached.",
    "interrupted": "The run was interrupted.",
}

NARROW_ENOUGH = "The {:g}% confidence interval is as narrow as asked."


@storable("Stop", "status message")
class Stop(Exception):
    """Ends a run, from however deep within it."""

    _fields = ("status", "message")  # as a named tuple has, for `storable`

    def __init__(self, status: Status, message: str = "") -> None:
        super().__init__(message)
        self.status: Status = status
        self.message = message

    def __reduce__(self) -> tuple[Any, ...]:
        return Stop, (self.status, self.message)

    @classmethod
    def from_exception(cls, ending: BaseException) -> "Stop":
        """Return the `Stop` that one of STOPPING_EXCEPTIONS stands for."""
        if isinstance(ending, Stop):
            return ending
        return cls("time_limit" if isinstance(ending, TimeoutError) else "interrupted")


class Handover(Stop):
    """Ends one method of a run, so that another goes on with its bounds and its best point.

    `reason` is a sentence for the result's message, and `keywords` go to the other method's `build`. With
    `keeps_state`, the run's checkpoint is the other method's already.
    """

    def __init__(self, method: str, reason: str = "", keeps_state: bool = False, **keywords: Any) -> None:
        super().__init__("stalled", reason)
        self.method = method
        self.keeps_state = keeps_state
        self.keywords = keywords


STOPPING_EXCEPTIONS = (Stop, TimeoutError, KeyboardInterrupt)  # the pool raises TimeoutError
CUT_SHORT = ("time_limit", "interrupted")  # the statuses that say nothing of the problem
