"""A new stabilisation of the L-shaped method needs only one class and one row in the table of methods."""

from dataclasses import replace

import pytest

import scenarist as sc
from scenarist.master import families
from scenarist.master.run.family import Method, lazy
from scenarist.master.twostage.family import TWO_STAGE
from scenarist.master.twostage.lshaped.stabilisation import Stabilisation
from scenarist.problems.twostage.generators import planted_qp


class InOut(Stabilisation):
    """Cuts halfway between the centre and the master problem's minimiser.

    Every third cut is made at the minimiser itself, as in Kelley's method, so that the method converges.
    """

    STORED = {**Stabilisation.STORED, "steps": "_steps"}

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self._steps = 0

    def update(self, evaluation, value):
        if evaluation.complete and value < self.value:
            self.centre = evaluation
            self.value = value

    def next_point(self, tolerance):
        minimum = self._master.minimise()
        if minimum.unbounded:
            return self.point_along(minimum.x)
        if self.centre_is_optimal(tolerance):
            return None
        self._steps += 1
        trial = minimum.x if self._steps % 3 == 0 else 0.5 * (self.centre.x + minimum.x)
        self.predicted_decrease = max(self.value - self._master.value(trial), 0.0)
        return trial


IN_OUT = Method(
    "in-out",
    TWO_STAGE.method("lshaped").accepts,
    lazy("scenarist.master.twostage.lshaped.solve:solve_lshaped", stabilisation=f"{__name__}:InOut"),
)


@pytest.fixture(autouse=True)
def register_in_out(monkeypatch):
    extended = replace(TWO_STAGE, methods=(*TWO_STAGE.methods, IN_OUT))
    others = [family for family in families.FAMILIES if family is not TWO_STAGE]
    monkeypatch.setattr(families, "FAMILIES", [extended, *others])


def interior_problem():
    """Return a planted problem whose optimum is at no vertex, so that it takes many cuts."""
    return planted_qp(50, active=0.2, seed=1)


def bounds_of(result):
    """Return every iteration's lower and upper bound, in one list."""
    return [bound for entry in result.history for bound in (entry.lower_bound, entry.upper_bound)]


def test_it_reaches_the_planted_optimum_by_a_new_path():
    planted = interior_problem()
    result = sc.solve(planted.problem, method="in-out", workers=0)
    assert (result.status, result.certificate, result.method) == ("solved", "global", "in-out")
    assert result.objective == pytest.approx(planted.objective, rel=1e-6)
    for entry in result.history:
        assert entry.lower_bound - 1e-7 <= planted.objective <= entry.upper_bound + 1e-7
    assert result.iterations > 6
    assert bounds_of(result) != bounds_of(sc.solve(planted.problem, method="lshaped", workers=0))


def test_it_resumes_from_a_checkpoint_with_its_state(tmp_path):
    planted = interior_problem()
    options = {"method": "in-out", "workers": 0, "inexact": False}
    uninterrupted = sc.solve(planted.problem, **options)
    stopped = sc.solve(planted.problem, checkpoint=tmp_path, max_iterations=4, **options)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", 4)

    later_iterations = []
    resumed = sc.solve(planted.problem, checkpoint=tmp_path, callback=later_iterations.append, **options)
    assert later_iterations[0].iteration == 5
    assert resumed.status == "solved"
    assert resumed.objective == pytest.approx(planted.objective, rel=1e-6)
    # Had the count of steps been lost, Kelley's steps would fall on other iterations.
    assert bounds_of(resumed) == pytest.approx(bounds_of(uninterrupted), rel=1e-7)
