"""Delivers a pool's messages to Ray actors, on the Ray to which this process is connected.

Each remote call costs its sender a fixed time. So a large number N of workers is divided into about √N teams,
and the master calls only each team's leader, which passes the messages on and collects the replies.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import ray

from scenarist.workers.pool.actor_group import ActorGroup, cause_of_loss
from scenarist.workers.pool.hang_detection import HangDetector, PendingCall
from scenarist.workers.pool.remote import ExchangeResult

MAX_CALLED_DIRECTLY = 16  # workers; more are reached through team leaders
SECONDS_BETWEEN_POLLS = 0.5  # for hung workers and new ones, while replies are awaited


def team_size(workers: int) -> int:
    """Return how many of these workers form a team, its leader included. One means that there are none."""
    return 1 if workers <= MAX_CALLED_DIRECTLY else math.ceil(math.sqrt(workers))


class _Delivery(NamedTuple):
    """A remote call to one worker that has not yet returned."""

    reference: Any  # Ray's reference to the result
    exchange_number: int
    messages: dict[int, bytes]  # for that worker and, if it is a leader, for its team
    call: PendingCall


class RayActors:
    """A `Transport` whose workers are Ray actors."""

    def __init__(self, workers: int | None, max_workers: int, deadline: float) -> None:
        self._hang_detector = HangDetector()
        self.actor_group = ActorGroup(workers, max_workers, deadline)
        self._in_flight: dict[int, _Delivery] = {}  # by the worker that was called
        self._teams: list[list[int]] = []  # each begins with its leader
        self._exchange_number = 0

    @property
    def worker_ids(self) -> list[int]:
        """The workers that are running now."""
        return list(self.actor_group.actors)

    def exchange(self, messages: dict[int, bytes], wait_for_all: bool) -> ExchangeResult:
        """Deliver each worker's message and wait for replies, as `Transport.exchange` describes."""
        self._exchange_number += 1
        workers_before = self.worker_ids
        already_lost = messages.keys() - set(workers_before)  # in an exchange that was interrupted
        result = ExchangeResult(replies={}, lost=dict.fromkeys(already_lost, "died"), worker_ids=[])
        if not workers_before:
            self.actor_group.wait_for_one()
        if wait_for_all:
            self._in_flight = {}  # forget the calls of an exchange that was interrupted
        self._hang_detector.allow_for_transfer(sum(map(len, messages.values())))
        self._deliver(messages, through_leaders=wait_for_all)
        while self._in_flight:
            if not wait_for_all and (result.replies or result.lost or self.worker_ids != workers_before):
                break
            self._collect_replies(result, len(self._in_flight) if wait_for_all else 1)
            self._drop_hung_workers(result, peers_replied=wait_for_all and bool(result.replies))
            self.actor_group.replenish()
        return result._replace(worker_ids=self.worker_ids)

    def close(self) -> None:
        self.actor_group.close()
        self._hang_detector.close()

    def _deliver(self, messages: dict[int, bytes], through_leaders: bool) -> None:
        """Send the messages. A team is reached through its leader only if the leader has a message too."""
        for team in self._current_teams():
            leader = team[0]
            team_messages = {worker: messages[worker] for worker in team if worker in messages}
            if through_leaders and leader in team_messages:
                self._send(leader, self._exchange_number, team_messages)
            else:
                self._send_directly(self._exchange_number, team_messages)

    def _current_teams(self) -> list[list[int]]:
        """Return the teams, after forming them anew if workers have come or gone."""
        workers = self.worker_ids
        if workers == [worker for team in self._teams for worker in team]:
            return self._teams
        size = team_size(len(workers))
        self._teams = [workers[first : first + size] for first in range(0, len(workers), size)]
        if size > 1:
            actors = self.actor_group.actors
            for leader, *members in self._teams:
                actors[leader].set_team.remote({member: actors[member] for member in members})
        return self._teams

    def _send(self, worker: int, exchange_number: int, messages: dict[int, bytes]) -> None:
        """Start a call that gives one worker its message, and any that it is to pass on."""
        reference = self.actor_group.actors[worker].handle.remote(exchange_number, worker, messages)
        call = PendingCall(self.actor_group.locations[worker])
        self._in_flight[worker] = _Delivery(reference, exchange_number, messages, call)

    def _send_directly(self, exchange_number: int, messages: dict[int, bytes]) -> None:
        """Send each message straight to its worker."""
        for worker, message in messages.items():
            self._send(worker, exchange_number, {worker: message})

    def _collect_replies(self, result: ExchangeResult, count: int) -> None:
        """Wait briefly for `count` calls to end, and add the replies and losses to `result`."""
        worker_of = {delivery.reference: worker for worker, delivery in self._in_flight.items()}
        ready, _ = ray.wait(
            list(worker_of), num_returns=count, timeout=SECONDS_BETWEEN_POLLS, fetch_local=False
        )
        prefetched = [None] * len(ready)
        with suppress(ray.exceptions.RayError):  # all at once is quicker, but does not say which failed
            prefetched = ray.get(ready)
        for reference, fetched in zip(ready, prefetched, strict=True):
            try:
                replies = fetched or ray.get(reference)
            except ray.exceptions.RayError as error:
                self._drop_worker(worker_of[reference], cause_of_loss(error), result)
                continue
            delivery = self._in_flight.pop(worker_of[reference])
            self._hang_detector.record_reply(delivery.call)
            result.replies.update(replies)
            # A leader leaves out the members that are late or lost, so the master asks those itself.
            unanswered = {
                member: message for member, message in delivery.messages.items() if member not in replies
            }
            self._send_directly(delivery.exchange_number, unanswered)

    def _drop_hung_workers(self, result: ExchangeResult, peers_replied: bool) -> None:
        """Kill the workers that seem to have hung, and add them to the losses in `result`."""
        calls = {worker: delivery.call for worker, delivery in self._in_flight.items()}
        for worker, cause in self._hang_detector.hung_workers(calls, peers_replied).items():
            self._drop_worker(worker, cause, result)

    def _drop_worker(self, worker: int, cause: str, result: ExchangeResult) -> None:
        """Record a worker's loss and kill it. If it led a team, send the members their messages directly."""
        delivery = self._in_flight.pop(worker)
        result.lost[worker] = cause
        self.actor_group.kill(worker)
        for_members = {member: message for member, message in delivery.messages.items() if member != worker}
        self._send_directly(delivery.exchange_number, for_members)
