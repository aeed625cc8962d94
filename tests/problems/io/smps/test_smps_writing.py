"""Written files are read back by our reader and, for the extensive form, by HiGHS's."""

import highspy
import numpy as np
import pytest

import scenarist as sc
from scenarist.cli.export import convert
from scenarist.master.run.options import Options
from scenarist.problems.io.smps.writer import smps_files
from scenarist.problems.io.text import write_files
from scenarist.problems.twostage.extensive import extensive_form

from support.marks import one_in
from support.oracle import KINDS, random_problem
from support.paths import MICROGRID
from support.smps_texts import CORE, core_with, stoch_file

MAXIMISED = (
    CORE.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("COST      1 ", "COST      -1").replace("-3", "3 ")
)
DISTRIBUTIONS = """
INDEP NORMAL ADD
 RHS DEMAND 5 4
INDEP LOGNORM MULTIPLY
 S COST 0 0.01
INDEP UNIFORM
 X STOCK -1 -0.8
INDEP DISCRETE
 UP B S 12 0.5
 UP B S 1e30 0.5
 RHS COST 1 0.5
 RHS COST 4 0.5
"""


def highs_optimum(path):
    """Return the optimal value of an MPS file, as HiGHS reads and solves it."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", one_in(3, range(5)))
def test_smps_keeps_a_problem(tmp_path, kind, seed):
    problem = sc.TwoStageQP(**random_problem(seed, kind), constant=2.5)
    write_files(smps_files(problem.numerical_model, problem.model_names, False, tmp_path / "copy"))
    before, after = (sc.solve(version, method="extensive") for version in (problem, sc.read(tmp_path)))
    assert after.status == before.status
    assert after.upper_bound == pytest.approx(before.upper_bound, rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("core", [CORE, MAXIMISED], ids=["minimised", "maximised"])
def test_converted_distributions_and_samples_are_those_that_solve_draws(smps, tmp_path, core):
    source = smps(core, stoch=stoch_file(DISTRIBUTIONS))
    expected = pytest.approx(sc.solve(sc.read(source), samples=40, seed=7).objective, rel=2e-6)
    convert(source, tmp_path / "distribution", Options())
    convert(source, tmp_path / "sample.smps", Options(samples=40, seed=7))
    convert(source, tmp_path / "sample.mps", Options(samples=40, seed=7))
    assert sc.solve(sc.read(tmp_path / "distribution"), samples=40, seed=7).objective == expected
    assert sc.solve(sc.read(tmp_path / "sample.smps")).objective == expected
    assert highs_optimum(tmp_path / "sample.mps") == expected
    assert sc.solve(sc.read(source), samples=40, seed=8).objective != expected


def test_independent_factors_are_kept_exactly(tmp_path):
    convert(MICROGRID, tmp_path / "copy", Options())
    before, after = (extensive_form(sc.read(path).numerical_model) for path in (MICROGRID, tmp_path / "copy"))
    assert (before.matrix != after.matrix).nnz == 0
    assert np.array_equal(before.row_lower, after.row_lower)
    assert before.cost == pytest.approx(after.cost, rel=1e-14)


@pytest.mark.parametrize(
    "sections",
    ["RANGES\n R DEMAND 8\nBOUNDS\n UI B X 15.5", "BOUNDS\n MI B X\nQUADOBJ\n X X 2\n X S -0.5\n S S 1"],
)
def test_highs_agrees_on_the_extensive_form(smps, tmp_path, sections):
    source = smps(core_with(sections))
    convert(source, tmp_path / "whole.mps", Options())
    assert highs_optimum(tmp_path / "whole.mps") == pytest.approx(
        sc.solve(sc.read(source)).objective, rel=2e-6
    )


def test_the_input_is_never_overwritten(smps):
    source = smps()
    with pytest.raises(sc.InputError, match="is one of the input files"):
        convert(source, source, Options(samples=3))
    assert (source / "news.cor").read_text() == CORE
