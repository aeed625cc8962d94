import json
import os
import signal
import subprocess
import threading
import time
import zipfile

import casadi as ca
import numpy as np
import pytest
from scipy import stats

import scenarist as sc
from scenarist.master.checkpoints import checkpointer, folder
from scenarist.master.twostage.lshaped.oracle import RecourseOracle
from scenarist.problems.lcp.generators import planted_lcp
from scenarist.problems.nonlinear.generators import planted_qpcc
from scenarist.problems.smpcc.generators import planted_sqpcc
from scenarist.problems.twostage.generators import planted_qp

from support.commands import COMMAND, SLOW, run_cli
from support.fault_cases import newsvendors
from support.marks import one_in
from support.oracle import optimum, random_problem
from support.paths import MICROGRID, ROOT
from support.stored_runs import RUNS, game, lcp, leader, lognormal, mpcc, newsvendor


def stopped_and_resumed(problem, path, length=1, **options):
    """Stop after every so many iterations, and resume. No iteration may be made twice."""
    seen = []

    def stop(entry):
        seen.append(entry.iteration)
        return len(seen) % length == 0

    for _ in range(1000):
        result = sc.solve(problem, workers=0, checkpoint=path, callback=stop, **options)
        if result.status != "interrupted":
            assert seen == [entry.iteration for entry in result.history] == list(range(1, len(seen) + 1))
            return result
    raise AssertionError("the run makes no headway")


def trace(result):
    steps = [
        (entry.phase, entry.objective, entry.residual, entry.barrier, entry.solves)
        for entry in result.history
    ]
    return result.status, result.message, result.objective, result.x.tolist(), steps


@pytest.mark.parametrize("kind", ["tight", "complete"])
@pytest.mark.parametrize("seed", one_in(3, range(8)))
def test_the_lshaped_method_resumes_to_the_extensive_forms_optimum(tmp_path, seed, kind):
    data = random_problem(seed, kind)
    result, expected = stopped_and_resumed(sc.TwoStageQP(**data), tmp_path), optimum(data)
    assert result.status == {np.inf: "infeasible", -np.inf: "unbounded"}.get(expected, "solved")
    assert result.status != "solved" or result.objective == pytest.approx(expected, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"cuts": "single"}, {"cvar_weight": 0.5}])
def test_resuming_costs_the_lshaped_method_few_rounds(tmp_path, options):
    problem, options = sc.read(MICROGRID), options | {"samples": 3000, "method": "lshaped"}
    whole, parts = (
        sc.solve(problem, workers=0, **options),
        stopped_and_resumed(problem, tmp_path, 2, **options),
    )
    assert parts.objective == pytest.approx(whole.objective, rel=2e-6)
    assert 4 < parts.iterations <= 1.3 * whole.iterations + 2


@pytest.mark.parametrize("method", ["sampled", "cut-sampling"])
@pytest.mark.parametrize("sampling", one_in(2, ["importance", "monte-carlo"]))
def test_a_sampled_run_resumes_with_the_same_samples(tmp_path, method, sampling):
    problem, best = newsvendors(2)
    options = {"method": method, "sampling": sampling, "tol": 3e-3, "samples": 256}
    whole, parts = sc.solve(problem, workers=0, **options), stopped_and_resumed(problem, tmp_path, **options)
    assert parts.status == "solved"
    assert parts.interval[0] <= best <= parts.interval[1]
    assert parts.iterations == whole.iterations > 2
    assert parts.interval == pytest.approx(whole.interval, rel=1e-5)


@pytest.mark.parametrize("method", ["lshaped", "sampled"])
def test_work_within_a_long_iteration_is_kept(tmp_path, monkeypatch, method):
    """Both methods solve whole samples before they record their first iteration."""
    problem, options = (
        sc.read(MICROGRID),
        {"method": method, "samples": 100_000 if method == "lshaped" else 2048},
    )
    evaluate, rounds, last = RecourseOracle.evaluate, [], np.inf

    def counted(*arguments):
        if len(rounds) == last:
            raise KeyboardInterrupt
        rounds.append(evaluate(*arguments))
        return rounds[-1]

    monkeypatch.setattr(RecourseOracle, "evaluate", counted)
    sc.solve(problem, workers=0, max_iterations=1, **options)
    needed, rounds[:], last = len(rounds), [], len(rounds) - 3
    assert sc.solve(problem, workers=0, checkpoint=tmp_path, **options).status == "interrupted"
    rounds[:], last = [], np.inf
    assert sc.solve(problem, workers=0, checkpoint=tmp_path, max_iterations=1, **options).iterations == 1
    assert len(rounds) <= 6 < needed


@pytest.mark.parametrize("options", [{}, {"method": "splitting"}, {"subset": "residual-weighted"}])
@pytest.mark.parametrize("rank", one_in(2, [None, 4]))
def test_complementarity_resumes_on_the_same_path(tmp_path, options, rank):
    planted = planted_lcp(1500, rank=rank, bounded=True)
    whole, parts = (
        sc.solve(planted.problem, workers=0, **options),
        stopped_and_resumed(planted.problem, tmp_path, 3, **options),
    )
    assert parts.status == "solved"
    assert parts.iterations == whole.iterations
    assert parts.x == pytest.approx(planted.f, abs=1e-5)
    assert parts.recourse(7) == pytest.approx(whole.recourse(7))


def nonlinear_cases():
    x = ca.SX.sym("x", 3)
    jam = sc.MPCC(
        x, x[0], [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5], 0, 0, x_lower=[-np.inf, 0, 0], start=[-2, 3, 1]
    )
    qpcc = planted_qpcc(3, 8, degenerate=2).problem()
    return {
        "restoration": (jam, {}),
        "fallbacks": (sc.MPCC(x, ca.sum1(x), ca.sumsqr(x), upper=-1), {}),
        "kinks": (sc.MPCC(x, ca.sum1(ca.fabs(x - 1)) + ca.sumsqr(x) / 4), {}),
        "branches": (sc.MPCC(x, ca.sumsqr(x - 1), complements=(x[0], x[1])), {"method": "linear-slow"}),
        "saddle": (mpcc(), {}),
        "multistart": (qpcc, {"starts": 7}),
        **{name: (qpcc, {"method": name}) for name in ("luksan", "argaez", "hei", "curvilinear-fast")},
        "blocks": (planted_sqpcc(1200).problem(), {}),
        "kkt sampling": (planted_sqpcc(300).problem(), {"subset": "residual-weighted"}),
        "two-stage": (planted_qp(40, varying="DT").problem, {"method": "interior"}),
        "priced": (leader(stats.uniform(4, 8)), {"samples": 64}),
    }


@pytest.mark.parametrize("name", nonlinear_cases())
def test_the_interior_point_method_resumes_to_the_last_bit(tmp_path, name):
    problem, options = nonlinear_cases()[name]
    whole = sc.solve(problem, workers=0, **options)
    parts = stopped_and_resumed(problem, tmp_path, 1 + whole.iterations // 40, **options)
    assert trace(parts) == trace(whole)
    assert parts.interval == whole.interval
    assert name != "restoration" or any(entry.phase == name for entry in whole.history)


def test_a_run_resumes_after_the_interior_point_method_has_handed_over(tmp_path):
    infeasible = sc.TwoStageQP(c=[1], x_upper=[4], d=[1], T=[[1]], W=[[1]], y_upper=[1], h_lower=[[2], [7]])
    result = stopped_and_resumed(infeasible, tmp_path, method="interior")
    assert (result.status, result.method) == ("infeasible", "lshaped")


def test_games_and_markets_resume(tmp_path):
    assert stopped_and_resumed(game(), tmp_path / "game").x == pytest.approx(sc.solve(game()).x, abs=1e-3)
    market = sc.read(ROOT / "examples" / "markets" / "loop.toml")
    whole, parts = sc.solve(market), stopped_and_resumed(market, tmp_path / "market")
    assert parts.tables["firms"] == [pytest.approx(row) for row in whole.tables["firms"]]


@pytest.mark.parametrize("name", RUNS)
def test_a_finished_run_is_not_made_again(tmp_path, name):
    problem, options, _ = RUNS[name]
    first = sc.solve(problem(), workers=0, checkpoint=tmp_path, **options)
    again = sc.solve(problem(), workers=0, checkpoint=tmp_path, callback=pytest.fail, **options)
    assert (again.status, again.objective, again.history) == ("solved", first.objective, first.history)
    assert again.x.tolist() == first.x.tolist()
    assert again.seconds > first.history[-1].seconds


def gamma(shape):
    return newsvendor(lambda rng, size: rng.gamma(shape, size=size))


def shifted(amount):
    x = ca.SX.sym("x", 2)
    return sc.MPCC(x, ca.sumsqr(x - amount), x_lower=0)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: newsvendor(sc.Discrete([1, 2, 3])), lambda: newsvendor(sc.Discrete([1, 2, 3 + 1e-9]))),
        (lambda: newsvendor(sc.Discrete([1, 2])), lambda: newsvendor(sc.Discrete([1, 2], [0.4, 0.6]))),
        (lognormal, lambda: newsvendor(stats.lognorm(0.5001))),
        (lambda: gamma(2), lambda: gamma(2.001)),
        (lambda: shifted(1), lambda: shifted(1.00001)),
        (lambda: leader([4.0, 5]), lambda: leader([4.0, 6])),
        (lambda: planted_lcp(9).problem, lambda: planted_lcp(9, seed=1).problem),
        (game, lambda: sc.NashGame(game().players, {(0, 1): 0.3, (1, 0): 0.2})),
        (lcp, mpcc),
    ],
)
def test_another_problems_checkpoint_is_refused_and_left_alone(tmp_path, first, second):
    sc.solve(first(), workers=0, checkpoint=tmp_path, max_iterations=1)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sc.InputError, match="holds the checkpoint of another problem"):
        sc.solve(second(), workers=0, checkpoint=tmp_path)
    assert before
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert sc.solve(first(), workers=0, checkpoint=tmp_path).status == "solved"


def test_other_options_are_refused_by_name(tmp_path):
    sc.solve(lognormal(), samples=100, checkpoint=tmp_path)
    with pytest.raises(sc.InputError, match="a run with seed=0, not 1"):
        sc.solve(lognormal(), samples=100, seed=1, checkpoint=tmp_path)


def test_the_iteration_limit_counts_iterations_before_a_resume(tmp_path):
    problem, options, _ = RUNS["lshaped"]
    counts = [
        sc.solve(problem(), checkpoint=tmp_path, max_iterations=most, **options).iterations
        for most in (2, 2, 1, 4)
    ]
    assert counts == [2, 2, 2, 4]


def test_starts_that_a_former_iteration_limit_cut_short_are_made_again(tmp_path):
    assert sc.solve(mpcc(), starts=4, max_iterations=2, checkpoint=tmp_path).status == "iteration_limit"
    assert trace(sc.solve(mpcc(), starts=4, checkpoint=tmp_path)) == trace(sc.solve(mpcc(), starts=4))


def flip_a_bit(data):
    middle = data.index(b'"history"')
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: bytes(len(data)), flip_a_bit],
)
def test_a_torn_checkpoint_falls_back_to_the_one_before(tmp_path, damage):
    problem, options, _ = RUNS["lshaped"]
    for most in (1, 2, 4):
        sc.solve(problem(), checkpoint=tmp_path, max_iterations=most, **options)
    _, newest = sorted(tmp_path.iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    seen = []
    with pytest.warns(sc.InputWarning, match="is damaged .* so the one before is used"):
        result = sc.solve(problem(), checkpoint=tmp_path, callback=seen.append, **options)
    assert seen[0].iteration == 3
    assert result.objective == pytest.approx(108390)
    assert all(map(zipfile.is_zipfile, tmp_path.iterdir()))
    assert not newest.exists()


def test_folders_that_cannot_be_used(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sc.InputError, match="cannot be used as a folder: it is a file"):
        sc.solve(lcp(), checkpoint=tmp_path / "file")
    with pytest.raises(sc.InputError, match="is in use by another run"):
        sc.solve(lcp(), checkpoint=tmp_path, callback=lambda _: sc.solve(lcp(), checkpoint=tmp_path))


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(sc.InputWarning, match="could not be saved: No space left"):
        assert sc.solve(lcp(), checkpoint=tmp_path).status == "solved"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("cost", "saved"), [(0.01, [3, 6, 9, 12]), (0.25, [3, 10, 12])])
def test_saves_are_seconds_apart_or_a_twentieth_of_the_run(tmp_path, monkeypatch, cost, saved):
    now, writes = [0.0], []
    monkeypatch.setattr(checkpointer, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    evaluate = RecourseOracle.evaluate

    def slow(*arguments):
        now[0] += 0.75
        return evaluate(*arguments)

    def write(_, record):
        now[0] += cost
        writes.append(len(record["run"]["state"]["history"]))

    monkeypatch.setattr(RecourseOracle, "evaluate", slow)
    monkeypatch.setattr(folder.Folder, "write", write)
    sc.solve(sc.read(MICROGRID), samples=50, cuts="single", checkpoint=tmp_path, max_iterations=12)
    assert writes == saved


@pytest.mark.parametrize("sent", one_in(2, [signal.SIGTERM, signal.SIGKILL]))
def test_the_same_command_resumes_after_a_signal(tmp_path, sent):
    arguments = ["solve", *map(str, SLOW), "--checkpoint", str(tmp_path), "--max-iterations", "6"]
    with subprocess.Popen(
        [*COMMAND, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        for line in run.stderr:
            if line.split()[0] == "2" and sent == signal.SIGKILL:  # so that a save is due
                run.send_signal(signal.SIGSTOP)
                time.sleep(2.1)
                run.send_signal(signal.SIGCONT)
            if line.split()[0] == "4":
                break
        run.send_signal(sent)
        output, _ = run.communicate()
    assert sent == signal.SIGKILL or json.loads(output)["status"] == "interrupted"
    done = run_cli(*arguments)
    made = [int(line.split()[0]) for line in done.stderr.splitlines() if line.split()[0].isdecimal()]
    assert "Resuming" in done.stderr
    assert min(made, default=9) >= (5 if sent == signal.SIGTERM else 4)
    assert json.loads(done.stdout)["iterations"] == 6


@pytest.mark.parametrize("kind", ["lcp", "blocks"])
@pytest.mark.parametrize("delay", one_in(3, [0.004, 0.0, 0.02]))
def test_sigterm_in_the_middle_of_an_iteration(tmp_path, kind, delay):
    lcp = planted_lcp(20_000)
    problem, options = (
        (lcp.problem, {"method": "splitting"}) if kind == "lcp" else (planted_sqpcc(1200).problem(), {})
    )
    whole, before, seen = sc.solve(problem, workers=0, **options), signal.getsignal(signal.SIGTERM), []

    def strike(entry):
        if entry.iteration == 3:
            threading.Timer(delay, os.kill, (os.getpid(), signal.SIGTERM)).start()
        if entry.iteration == 6:
            time.sleep(5)

    assert (
        sc.solve(problem, workers=0, checkpoint=tmp_path, callback=strike, **options).status == "interrupted"
    )
    result = sc.solve(problem, workers=0, checkpoint=tmp_path, callback=seen.append, **options)
    assert seen[0].iteration > 3
    assert signal.getsignal(signal.SIGTERM) == before
    assert result.status == "solved"
    assert result.x == pytest.approx(whole.x, abs=1e-6)
