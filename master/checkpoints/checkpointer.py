"""What a checkpoint holds, and when it is saved.

A run marks its state after each iteration. The runs within it, such as those on samples, have marks of their
own, which last until its next. A resumed run starts from its mark, and meets its inner runs in turn.
"""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scenarist.master.checkpoints.folder import Folder
from scenarist.master.checkpoints.state import State, complete, encoded
from scenarist.master.run.options import Options
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.core.fingerprint import digest
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import PoolError

SECONDS_BETWEEN_SAVES, SAVING_SHARE = 2.0, 0.05
FREE_TO_CHANGE = ("workers", "address", "time_limit", "max_iterations", "checkpoint")


class _Saver:
    def __init__(self, folder: Folder, options: Options) -> None:
        self.folder, record = folder, folder.read() or {}
        self.options = {name: own for name, own in asdict(options).items() if name not in FREE_TO_CHANGE}
        self.former_options: State = record.get("options", self.options)
        self.tree: State = record.get("run", {})
        self.earlier: float = record.get("seconds", 0.0)
        # Runs saved before units were fitted hold their iterates in the user's own, and must go on in those.
        self.in_given_units: bool = record.get("in_given_units", bool(record))
        self._opened = self._last = time.monotonic()
        self._cost, self._warned = 0.0, False
        self.unsaved = self.ended = False

    @property
    def due(self) -> bool:
        return time.monotonic() - self._last >= max(SECONDS_BETWEEN_SAVES, self._cost / SAVING_SHARE)

    @timed("checkpoints")
    def save(self) -> None:
        if self.ended or not self.unsaved:
            return
        started = time.monotonic()
        complete(self.tree)
        facts = {"scenarist": version("scenarist"), "seconds": self.earlier + started - self._opened}
        try:
            self.folder.write(
                facts | {"options": self.options, "in_given_units": self.in_given_units, "run": self.tree}
            )
            self.unsaved = False
        except OSError as error:  # the run itself may yet finish
            if not self._warned:
                self._warned = True
                warn(f"{self.folder.path}: a checkpoint could not be saved: {error.strerror}")
        self._last = time.monotonic()
        self._cost = self._last - started


class Keeper:
    """One run's place in the checkpoint. Without a saver it does nothing."""

    def __init__(self, saver: _Saver | None = None, tree: State | None = None) -> None:
        self._saver, self._tree, self._inner = saver, {} if tree is None else tree, 0

    @property
    def active(self) -> bool:
        return self._saver is not None

    @property
    def earlier_seconds(self) -> float:
        return self._saver.earlier if self._saver else 0.0

    @property
    def in_given_units(self) -> bool:
        """Whether the run must not fit units of its own, as it resumes a checkpoint that had none."""
        return self._saver is not None and self._saver.in_given_units

    def claim(self, *problem: object) -> State | None:
        """The marked state, still encoded, if there is one for the run that these data describe."""
        if (saver := self._saver) is None:
            return None
        own, outermost = digest(*problem), self._tree is saver.tree
        for name, value in saver.options.items() if outermost else ():
            if (former := saver.former_options.get(name, getattr(Options, name))) != value:
                raise self._refusal(f"a run with {name}={former!r}, not {value!r}")
        if self._tree.get("problem", own) != own:
            if outermost:
                raise self._refusal("another problem")
            self._tree.clear()
        if outermost and self._tree:
            logging.getLogger("scenarist").warning("Resuming from %s.", saver.folder.path)
        self._tree["problem"] = own
        return self._tree.get("state")

    def inner(self) -> "Keeper":
        if self._saver is None:
            return self
        trees, self._inner = self._tree.setdefault("inner", []), self._inner + 1
        if len(trees) < self._inner:
            trees.append({})
        return Keeper(self._saver, trees[self._inner - 1])

    def mark(self, state: State) -> None:
        assert self._saver
        self._tree.update(state=encoded(state), inner=[])
        self._saver.unsaved, self._inner = True, 0

    def save_if_due(self) -> None:
        if self._saver and self._saver.due:
            self._saver.save()

    @contextmanager
    def with_workers(self) -> Iterator[None]:
        """Around a loop whose marks leave part of its state on the workers: saves before they go."""
        if (saver := self._saver) is None:
            yield
            return
        reachable = True
        try:
            yield
        except PoolError:
            reachable = False
            raise
        finally:
            ended, saver.ended = saver.ended, True
            with suppress(PoolError, InputError):  # then the last checkpoint stands
                if reachable and not ended:
                    complete(self._tree)
                    saver.ended = False
                    saver.save()

    def _refusal(self, what: str) -> InputError:
        assert self._saver
        path = self._saver.folder.path
        return InputError(f"{path}: holds the checkpoint of {what}; name another folder, or empty this one")


@contextmanager
def keeper_for(options: Options) -> Iterator[Keeper]:
    if options.checkpoint is None:
        yield Keeper()
        return
    with closing(Folder(Path(options.checkpoint).absolute())) as folder, sigterm_interrupts():
        saver = _Saver(folder, options)
        try:
            yield Keeper(saver, saver.tree)
        finally:
            saver.save()


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """The first SIGTERM acts as Ctrl-C. Later ones are ignored, so that they cannot cut the saving short."""

    def interrupt(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if before is None else before)
