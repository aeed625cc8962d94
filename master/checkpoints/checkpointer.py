"""What a checkpoint holds, and when it is saved.

A checkpoint is a tree with a node for each run. A run takes a snapshot of its state after each iteration. The
runs within it, such as those on samples, have nodes below its own, which last until its next snapshot. A
resumed run starts from its snapshot, and so starts the same inner runs in the same order.
"""

import logging
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from scenarist.master.checkpoints.folder import Folder
from scenarist.master.checkpoints.state import State, encoded, fetch_deferred
from scenarist.problems.core.errors import InputError, warn
from scenarist.problems.core.fingerprint import fingerprint
from scenarist.workers.core.stopwatch import timed
from scenarist.workers.pool.base import PoolError

SECONDS_BETWEEN_SAVES = 2.0
SAVING_SHARE = 0.05  # of a run's time; slow saves are made less often


class Saver:
    """Holds the whole tree of a checkpoint, and writes it to its folder."""

    def __init__(self, folder: Folder, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self.folder = folder
        self._options = options
        record = folder.read() or {}
        former_options = record.get("options", options)
        for name, value in options.items():
            former = former_options.get(name, defaults[name])
            if former != value:
                raise self.refusal(f"a run with {name}={former!r}, not {value!r}")
        self.tree: State = record.get("run", {})
        self.earlier_seconds: float = record.get("seconds", 0.0)
        self.in_user_units: bool = record.get("in_given_units", False)
        self.has_unsaved_snapshot = False
        self.closed = False  # once the workers that hold part of the snapshot are gone
        self._opened_at = self._saved_at = time.monotonic()
        self._seconds_to_save = 0.0
        self._warned = False

    @property
    def due(self) -> bool:
        """Whether enough time has passed since the last save."""
        interval = max(SECONDS_BETWEEN_SAVES, self._seconds_to_save / SAVING_SHARE)
        return time.monotonic() - self._saved_at >= interval

    @timed("checkpoints")
    def save(self) -> None:
        """Write the tree if it has changed. A failure is only a warning, since the run may yet finish."""
        if self.closed or not self.has_unsaved_snapshot:
            return
        started = time.monotonic()
        fetch_deferred(self.tree)
        record = {
            "scenarist": version("scenarist"),
            "seconds": self.earlier_seconds + started - self._opened_at,
            "options": self._options,
            "in_given_units": self.in_user_units,
            "run": self.tree,
        }
        try:
            self.folder.write(record)
            self.has_unsaved_snapshot = False
        except OSError as error:
            if not self._warned:
                self._warned = True
                warn(f"{self.folder.path}: a checkpoint could not be saved: {error.strerror}")
        self._saved_at = time.monotonic()
        self._seconds_to_save = self._saved_at - started

    def refusal(self, other_run: str) -> InputError:
        """Return the error for a folder that holds some other run."""
        return InputError(
            f"{self.folder.path}: holds the checkpoint of {other_run}; name another folder, or empty this one"
        )


class Checkpointer:
    """One run's node in the checkpoint. One that is made without arguments saves nothing."""

    def __init__(self, saver: Saver | None = None, node: State | None = None) -> None:
        self._saver = saver
        self._node = {} if node is None else node
        self._inner_runs = 0  # started since the last snapshot

    @property
    def active(self) -> bool:
        """Whether the run has a checkpoint folder."""
        return self._saver is not None

    @property
    def earlier_seconds(self) -> float:
        """The time that the run had taken before it was resumed."""
        return self._saver.earlier_seconds if self._saver else 0.0

    @property
    def in_user_units(self) -> bool:
        """Whether the run must not fit units of its own, as it resumes a checkpoint that had none."""
        return self._saver is not None and self._saver.in_user_units

    @property
    def method(self) -> str | None:
        """The name of the method that wrote this node, if that is known."""
        return self._node.get("method")

    @method.setter
    def method(self, name: str) -> None:
        if self._saver:
            self._node["method"] = name

    def claim(self, *problem: object) -> State | None:
        """Give the node to the problem that these data describe, and return its snapshot, still encoded.

        The user's folder must not hold another problem. An inner run's node is simply emptied if it does.
        """
        saver = self._saver
        if saver is None:
            return None
        identity = fingerprint(*problem)
        outermost = self._node is saver.tree
        if self._node.get("problem", identity) != identity:
            if outermost:
                raise saver.refusal("another problem")
            for key in ("state", "inner"):
                self._node.pop(key, None)
        if outermost and "problem" in self._node:
            logging.getLogger("scenarist").warning("Resuming from %s.", saver.folder.path)
        self._node["problem"] = identity
        return self._node.get("state")

    def inner(self) -> "Checkpointer":
        """Return the checkpointer of the next run within this one."""
        if self._saver is None:
            return self
        nodes = self._node.setdefault("inner", [])
        self._inner_runs += 1
        if len(nodes) < self._inner_runs:
            nodes.append({})
        return Checkpointer(self._saver, nodes[self._inner_runs - 1])

    def snapshot(self, state: State) -> None:
        """Make this the state from which the run would resume."""
        assert self._saver
        self._node.update(state=encoded(state), inner=[])
        self._inner_runs = 0
        self._saver.has_unsaved_snapshot = True

    def save_if_due(self) -> None:
        """Write the checkpoint if enough time has passed since the last."""
        if self._saver and self._saver.due:
            self._saver.save()

    @contextmanager
    def with_workers(self) -> Iterator[None]:
        """Surround a loop whose snapshots leave part of its state on the workers, and save before they go."""
        saver = self._saver
        if saver is None:
            yield
            return
        reachable = True
        try:
            yield
        except PoolError:
            reachable = False
            raise
        finally:
            was_closed = saver.closed
            saver.closed = True
            with suppress(PoolError, InputError):  # then the last checkpoint stands
                if reachable and not was_closed:
                    fetch_deferred(self._node)
                    saver.closed = False
                    saver.save()


@contextmanager
def checkpointer_for(
    path: str | None, options: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[Checkpointer]:
    """Open a checkpoint folder for a run, if it has one, and save when the run ends.

    `options` are those that a resumed run must share with the saved one. Where an older checkpoint lacks
    one of them, it had the default.
    """
    if path is None:
        yield Checkpointer()
        return
    with closing(Folder(Path(path).absolute())) as folder, sigterm_interrupts():
        saver = Saver(folder, options, defaults)
        try:
            yield Checkpointer(saver, saver.tree)
        finally:
            saver.save()


@contextmanager
def sigterm_interrupts() -> Iterator[None]:
    """Make the first SIGTERM act as Ctrl-C. Later ones are ignored, so that they cannot cut a save short."""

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
