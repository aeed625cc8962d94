"""Messages to the Ray actors that host shards, on the Ray to which this process is connected."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import ray

from scenarist.workers.pool.crew import Crew, cause_of
from scenarist.workers.pool.hangs import Call, Watch
from scenarist.workers.pool.remote import News

MAX_CALLED_DIRECTLY = 16
SECONDS_BETWEEN_LOOKS = 0.5


def team_size(workers: int) -> int:
    """Each call costs its sender a fixed time, so many workers are reached through √N team leaders."""
    return 1 if workers <= MAX_CALLED_DIRECTLY else math.ceil(math.sqrt(workers))


class _Sent(NamedTuple):
    reference: Any
    serial: int
    messages: dict[int, bytes]  # the host's own, and its team's
    call: Call


class RayActors:
    def __init__(self, workers: int | None, most: int, deadline: float) -> None:
        self._watch = Watch()
        self._crew = Crew(workers, most, deadline)
        self._sent: dict[int, _Sent] = {}
        self._teams: list[list[int]] = []
        self._serial = 0

    @property
    def hosts(self) -> list[int]:
        return list(self._crew.actors)

    def exchange(self, messages: dict[int, bytes], together: bool) -> News:
        news, present, self._serial = News({}, {}, []), self.hosts, self._serial + 1
        news.lost.update(dict.fromkeys(messages.keys() - set(present), "died"))  # in an interrupted exchange
        if not present:
            self._crew.wait_for_one()
        if together:
            self._sent = {}  # of an exchange that was interrupted
        self._watch.sending(sum(map(len, messages.values())))
        self._deliver(messages, together)
        while self._sent and (together or not (news.answers or news.lost or self.hosts != present)):
            self._collect(news, len(self._sent) if together else 1)
            calls = {host: sent.call for host, sent in self._sent.items()}
            for host, cause in self._watch.hung(calls, together and bool(news.answers)).items():
                self._lose(host, cause, news)
            self._crew.replenish()
        return news._replace(hosts=self.hosts)

    def close(self) -> None:
        self._crew.close()
        self._watch.close()

    def _deliver(self, messages: dict[int, bytes], together: bool) -> None:
        for team in self._current_teams():
            own = {host: messages[host] for host in team if host in messages}
            if together and team[0] in own:
                self._send(team[0], self._serial, own)
            else:
                self._send_directly(self._serial, own)

    def _current_teams(self) -> list[list[int]]:
        hosts, actors = self.hosts, self._crew.actors
        if hosts != [host for team in self._teams for host in team]:
            size = team_size(len(hosts))
            self._teams = [hosts[first : first + size] for first in range(0, len(hosts), size)]
            for leader, *members in self._teams if size > 1 else ():
                actors[leader].lead.remote({member: actors[member] for member in members})
        return self._teams

    def _send(self, host: int, serial: int, messages: dict[int, bytes]) -> None:
        reference = self._crew.actors[host].handle.remote(serial, host, messages)
        self._sent[host] = _Sent(reference, serial, messages, Call(self._crew.places[host]))

    def _send_directly(self, serial: int, messages: dict[int, bytes]) -> None:
        for host, message in messages.items():
            self._send(host, serial, {host: message})

    def _collect(self, news: News, count: int) -> None:
        hosts = {sent.reference: host for host, sent in self._sent.items()}
        ready = ray.wait(list(hosts), num_returns=count, timeout=SECONDS_BETWEEN_LOOKS, fetch_local=False)[0]
        results = [None] * len(ready)
        with suppress(ray.exceptions.RayError):  # all at once is quicker, but does not say which failed
            results = ray.get(ready)
        for reference, result in zip(ready, results, strict=True):
            try:
                answers = result or ray.get(reference)
            except ray.exceptions.RayError as error:
                self._lose(hosts[reference], cause_of(error), news)
                continue
            sent = self._sent.pop(hosts[reference])
            self._watch.answered(sent.call)
            news.answers.update(answers)
            self._send_directly(sent.serial, {k: own for k, own in sent.messages.items() if k not in answers})

    def _lose(self, host: int, cause: str, news: News) -> None:
        sent, news.lost[host] = self._sent.pop(host), cause
        self._crew.dismiss(host)
        self._send_directly(sent.serial, {k: own for k, own in sent.messages.items() if k != host})
