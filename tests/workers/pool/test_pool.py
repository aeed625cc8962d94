"""The remote pool's recovery and balancing, over hosts in this process that fail when told to."""

import itertools
import os
import pickle
import time
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.problems.nonlinear.generators import planted_qpcc
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.workers.pool import elastic, pieces, remote
from scenarist.workers.pool.host import ShardHost
from scenarist.workers.pool.remote import News, RemotePool

from support.fault_cases import LOOPS, case


class Hosts:
    """`dies(exchange, host, message)` says whether a host is lost. Another comes an exchange later."""

    def __init__(self, count, dies=lambda *_: False, slowness=lambda host: 1):
        self._count, self._dies, self._slowness, self._numbers = count, dies, slowness, itertools.count()
        self._hosts = {next(self._numbers): ShardHost() for _ in range(count)}
        self.exchanges = self.deaths = 0
        self.seconds = []  # of each host, in each exchange

    @property
    def hosts(self):
        return list(self._hosts)

    def exchange(self, messages, together):
        missing, answers, lost = self._count - len(self._hosts), {}, {}
        self.exchanges += 1
        self.seconds.append({})
        for host, message in messages.items():
            if self._dies(self.exchanges, host, message):
                lost[host], self.deaths = "died", self.deaths + 1
                del self._hosts[host]
            else:
                os.environ["SLOWNESS"], started = str(self._slowness(host)), time.monotonic()
                answers[host] = self._hosts[host].handle(message)
                self.seconds[-1][host] = time.monotonic() - started
        self._hosts |= {next(self._numbers): ShardHost() for _ in range(missing)}
        return News(answers, lost, self.hosts)

    def close(self):
        pass


@pytest.fixture
def on(monkeypatch):
    def use(hosts):
        monkeypatch.setattr(elastic, "open_pool", lambda *_: RemotePool(hosts))
        return hosts

    return use


def at_random(seed, chance):
    rng = np.random.default_rng(seed)
    return lambda exchange, *_: exchange % 3 == 2 and rng.random() < chance


def path(result):
    return result.status, result.x.tolist(), [(own.objective, own.residual) for own in result.history]


@pytest.mark.parametrize("loop", LOOPS)
def test_every_loop_survives_many_losses(on, monkeypatch, loop):
    problem, options, is_right = case(loop)
    undisturbed = sc.solve(problem, workers=0, **options)
    monkeypatch.setattr(remote, "SECONDS_BETWEEN_COPIES", 0.05)
    monkeypatch.setattr(remote, "COPYING_SHARE", 0.5)
    hosts = on(Hosts(3, at_random(1, 0.15 if loop in ("interior", "sampled", "cut-sampling") else 0.6)))
    result = sc.solve(problem, **options)
    assert hosts.deaths >= 2 and result.status == "solved" and is_right(result)
    if loop in ("newton", "splitting", "interior"):  # whose state is rebuilt, not merely warmed again
        assert path(result) == path(undisturbed)


@pytest.mark.parametrize("loop", ["lshaped", "newton", "interior", "kkt sampling"])
def test_moving_shards_changes_no_bit(on, monkeypatch, loop):
    sampling = planted_sqpcc(3000).problem(), {"subset": "residual-sorted"}
    problem, options = sampling if loop == "kkt sampling" else case(loop)[:2]
    undisturbed, plans, hosts = sc.solve(problem, workers=0, **options), [], on(Hosts(2))

    def swap(own, seconds):
        plans.append({piece: [1 - piece.host] * len(piece.split(2)) for piece in own})
        return plans[-1]

    monkeypatch.setattr(remote, "moves", swap)
    monkeypatch.setattr(remote, "UNEVEN", -1.0)
    monkeypatch.setattr(remote, "SECONDS_WORTH_MOVING", -1.0)
    monkeypatch.setattr(remote, "MOVES_REPAID", -1.0)
    assert path(sc.solve(problem, **options)) == path(undisturbed)
    assert len(plans) >= 2 and hosts.deaths == 0


def test_multistart_survives_losses(on):
    problem = planted_qpcc(3, 8, seed=2).problem()
    undisturbed, hosts = sc.solve(problem, starts=8, workers=0), on(Hosts(2, at_random(0, 0.7)))
    assert path(sc.solve(problem, starts=8)) == path(undisturbed) and hosts.deaths


def test_losing_every_host_at_once(on):
    problem, options, is_right = case("newton")
    hosts = on(Hosts(2, lambda exchange, *_: exchange == 3))
    assert is_right(sc.solve(problem, **options)) and hosts.deaths == 2


def test_retries_are_bounded(on):
    problem, options, _ = case("newton")
    hosts = on(Hosts(1, lambda exchange, *_: exchange > 1))
    with pytest.raises(sc.PoolError, match="4 workers in a row were lost on the same work; the last died"):
        sc.solve(problem, **options)
    assert hosts.deaths == 4


class Faulty(stats.rv_continuous):
    def _ppf(self, levels):
        if np.size(levels) > 100:
            raise ZeroDivisionError("in the tariff")
        return levels

    def _stats(self):
        return 0.5, 1 / 12, 0, 0


def late_failure(rng, size):
    draws = rng.random(size)
    if rng.bit_generator.seed_seq.entropy == 5:
        raise SystemExit("in the tariff")
    return draws


@pytest.mark.parametrize("law", [Faulty(a=0, b=1)(), late_failure])
def test_an_exception_in_user_code_names_its_scenario_and_is_not_retried(on, law):
    hosts, problem = on(Hosts(2)), sc.TwoStageQP(c=[1], d=[3], T=[[1]], W=[[1]], h_lower=law)
    with pytest.raises(sc.InputError, match=r"in the tariff.*, in drawing scenario 0 or one of the next 499"):
        sc.solve(problem, method="lshaped", samples=1000, seed=5)
    assert hosts.exchanges == 1


@dataclass
class Counting:
    """Each item counts the calls that it has seen, and takes its own time."""

    costs: list
    counts: list = field(default_factory=list)
    disposable = False

    def split(self, parts):
        counts = self.counts or [0] * len(self.costs)
        cuts = np.array_split(np.arange(len(counts)), min(parts, len(counts)))
        return [Counting([self.costs[i] for i in own], [counts[i] for i in own]) for own in cuts]

    def step(self):
        time.sleep(sum(self.costs) * int(os.environ["SLOWNESS"]))
        self.counts = [count + 1 for count in self.counts]
        return self.counts


def imbalance(seconds):
    return max(seconds.values()) * len(seconds) / sum(seconds.values())


def test_uneven_shards_are_rebalanced(monkeypatch):
    monkeypatch.setattr(remote, "SECONDS_WORTH_MOVING", 0.02)
    pool = RemotePool(hosts := Hosts(3))
    pool.load(Counting([0.002] * 24 + [0.0001] * 48))
    for call in range(1, 11):
        assert [count for reply in pool.call("step") for count in reply] == [call] * 72
    assert imbalance(hosts.seconds[0]) > 2.2 and min(map(imbalance, hosts.seconds[-3:])) < 1.4


@pytest.mark.parametrize("count", [2, 3, 5])
@pytest.mark.parametrize("chunks", [3, 5, 8, 40])
def test_no_host_both_gives_and_takes_in_one_move(count, chunks):
    for slowness in np.linspace(1.5, 8, 66):
        seconds = {host: slowness if host == 0 else 1.0 for host in range(count)}
        held = [
            pieces.Piece(Counting([0] * chunks), 1 / count, host=host, seconds=seconds[host])
            for host in seconds
        ]
        plan = pieces.moves(held, seconds)
        assert list(plan) == held[:1] or (not plan and slowness < 2)


def test_a_new_host_takes_work_over(monkeypatch):
    monkeypatch.setattr(remote, "SECONDS_WORTH_MOVING", 0.02)
    pool = RemotePool(hosts := Hosts(2, lambda exchange, host, _: (exchange, host) == (2, 0)))
    pool.load(Counting([0.001] * 32))
    for call in range(1, 11):
        assert [count for reply in pool.call("step") for count in reply] == [call] * 32
    assert set(hosts.seconds[-1]) == {1, 2}


def test_samples_that_are_used_once_are_dealt_by_each_hosts_pace(monkeypatch):
    monkeypatch.setattr(pieces, "SECONDS_FOR_PACES", 0.05)
    pool = RemotePool(hosts := Hosts(2, slowness=lambda host: 1 + 4 * host))
    for _ in range(5):
        pool.load(Counting([0.001] * 32))
        pool.call("step")
    assert imbalance(hosts.seconds[0]) > 1.5 and min(map(imbalance, hosts.seconds[-3:])) < 1.3


def test_a_task_that_kills_its_hosts_fails_alone():
    pool = RemotePool(Hosts(2, lambda _, __, message: b"poison" in (pickle.loads(message).new or b"")))
    tasks = [lambda _, word=word: word for word in ("a", "poison", "c")]
    results = dict(pool.each(tasks, np.inf))
    assert (results[0], results[2]) == ("a", "c") and isinstance(results[1], sc.PoolError)
