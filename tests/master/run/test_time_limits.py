"""Work that cannot look at a clock is still ended at the time limit. `benchmarks/limits.py` has the times."""

import os
import signal
import sys
import threading
import time

import casadi
import pytest
from scipy import optimize

import scenarist as sc
from scenarist.master.twostage.interior import system
from scenarist.problems.nonlinear.generators import planted_qpcc
from scenarist.problems.nonlinear.model import NonlinearModel
from scenarist.problems.twostage.generators import planted_qp
from scenarist.workers.core.deadline import call_before
from scenarist.workers.solvers import continuous, large
from scenarist.workers.twostage.interior_shard import Chunk

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="calls are ended only on Linux")


def never_returns(*arguments, **keywords):
    threading.Event().wait()


def test_a_call_gives_its_answer_or_its_error():
    deadline = time.monotonic() + 60
    assert call_before(deadline, os.getpid) != os.getpid()
    with pytest.raises(ZeroDivisionError):
        call_before(deadline, lambda: 1 / 0)
    with pytest.raises(ChildProcessError):
        call_before(deadline, lambda: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.more
def test_an_interior_point_solver_that_never_returns(monkeypatch):
    monkeypatch.setattr(large, "solve_by_piqp", never_returns)
    result = sc.solve(planted_qp(200).problem, method="extensive", time_limit=3)
    assert result.status == "solved"  # by the next solver, in the time that was kept for it
    monkeypatch.setattr(large, "solve_by_clarabel", never_returns)
    monkeypatch.setattr(continuous, "solve_by_piqp", never_returns)
    result = sc.solve(planted_qp(200).problem, method="extensive", time_limit=0.5)
    assert (result.status, result.certificate) == ("time_limit", "none")


def test_derivatives_that_are_never_built(monkeypatch):
    problem = planted_qpcc(10, 60).problem()
    monkeypatch.setattr(NonlinearModel, "derivatives", property(never_returns))
    result = sc.solve(problem, time_limit=0.2)
    assert result.status == "time_limit"
    assert "derivatives" in result.message


def test_answers_from_another_process_are_the_same(monkeypatch):
    planted = planted_qp(200)
    assert sc.solve(planted.problem, method="extensive", time_limit=60).objective == pytest.approx(
        planted.objective
    )
    monkeypatch.setattr(NonlinearModel, "seconds_to_differentiate", lambda model: 1e3)
    planted = planted_qpcc(4, 6)
    assert sc.solve(planted.problem(), time_limit=60).x == pytest.approx(sc.solve(planted.problem()).x)


def test_a_search_for_a_followers_response_that_never_ends(monkeypatch):
    def minimize(function, start, **settings):
        while True:
            function(start)

    x, y = casadi.SX.sym("x"), casadi.SX.sym("y")
    problem = sc.Bilevel(x, y, (x - 1) ** 2 + y**2, casadi.cos(y) + (y - x) ** 4, x_lower=-2, x_upper=2)
    monkeypatch.setattr(optimize, "minimize", minimize)
    assert sc.solve(problem, time_limit=0.2).status == "time_limit"


def test_the_interior_point_method_stops_between_two_chunks(monkeypatch):
    factorised = []

    def until_the_deadline(chunk, *arguments):
        factorised.append(chunk)
        time.sleep(1.0)

    problem = planted_qp(100).problem
    sc.solve(problem, method="interior")  # loads the kernels
    monkeypatch.setattr(system, "Chunk", type("Slow", (Chunk,), {"factorise": until_the_deadline}))
    assert sc.solve(problem, method="interior", time_limit=1.0).status == "time_limit"
    assert len(factorised) <= 1
