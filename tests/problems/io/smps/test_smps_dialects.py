"""SMPS as PuLP, mpi-sppy and StochasticPrograms.jl write or read it, on a newsvendor solved by hand."""

import json

import pytest
from typer.testing import CliRunner

import scenarist as sc
from scenarist.cli.commands import app

from support.smps_texts import CORE, OPTIMUM, TIME, core_with, stoch_file

pytestmark = pytest.mark.filterwarnings("error::scenarist.InputWarning")

# The same newsvendor with its profit as the objective, and no sense stated.
PROFIT = CORE.replace("COST      1 ", "COST      -1").replace("COST      -3", "COST      3 ")
EXPLICIT_TIME = """\
TIME NEWS
PERIODS EXPLICIT
 ONE
 TWO
ROWS
 BUDGET ONE
 STOCK TWO
 DEMAND TWO
COLUMNS
 X ONE
 S TWO
ENDATA
"""


def optimum(path, **options):
    """Solve a problem that is read with these options, and return its value for comparison."""
    result = sc.solve(sc.read(path, **options))
    assert result.status == "solved"
    return pytest.approx(result.objective, abs=1e-6)


@pytest.mark.parametrize("comment", ["*SENSE:Maximize", "* sense: MAX", "* made by hand\n*SENSE:Maximise "])
def test_a_comment_that_says_maximise_is_honoured(smps, comment):
    with pytest.warns(sc.InputWarning, match="the objective is maximised"):
        assert optimum(smps(f"{comment}\n{PROFIT}")) == -OPTIMUM


def test_a_comment_that_says_minimise_needs_no_warning(smps):
    assert optimum(smps(f"*SENSE:Minimize\n{CORE}")) == OPTIMUM


def test_objsense_overrules_the_comment(smps):
    with pytest.warns(sc.InputWarning, match="line 1: this comment is ignored"):
        assert optimum(smps(f"*SENSE:Maximize\nOBJSENSE\n MIN\n{CORE}")) == OPTIMUM


@pytest.mark.parametrize(
    "top", ["OBJSENSE\n MAX", "OBJSENSE MAXIMIZE", "OBJSENSE\nMAX", "OBJSENSE\n MAX\nOBJNAME\n COST"]
)
def test_the_sense_may_stand_above_the_name(smps, top):
    assert optimum(smps(f"{top}\n{PROFIT}")) == -OPTIMUM


def test_maximize_gives_the_sense_that_a_file_leaves_out(smps):
    assert optimum(smps(PROFIT), maximize=True) == -OPTIMUM
    assert optimum(smps(f"OBJSENSE MAX\n{PROFIT}"), maximize=True) == -OPTIMUM


@pytest.mark.parametrize("top", ["OBJSENSE MIN", "*SENSE:Minimize"])
def test_maximize_does_not_overrule_a_file(smps, top):
    with pytest.raises(sc.InputError, match=r"maximize: .* states its own"):
        sc.read(smps(f"{top}\n{CORE}"), maximize=True)


def test_every_command_that_reads_a_problem_takes_maximize(smps, tmp_path):
    folder = str(smps(PROFIT))

    def output(*arguments):
        done = CliRunner().invoke(app, list(arguments))
        assert done.exit_code == 0, done.output
        return done.stdout

    assert json.loads(output("solve", folder, "--maximize", "--json"))["objective"] == pytest.approx(-OPTIMUM)
    assert json.loads(output("evaluate", folder, "--maximize", "--json"))["mean"] == pytest.approx(-OPTIMUM)
    assert "maximi" in output("inspect", folder, "--maximize")
    output("convert", folder, str(tmp_path / "copy"), "--maximize")
    assert optimum(tmp_path / "copy") == -OPTIMUM
    (tmp_path / "plan.toml").write_text('problems = [{ path = "news", maximize = true }]')
    output("experiment", str(tmp_path / "plan.toml"), "--workers", "0")
    assert f",{-OPTIMUM:.1f}," in (tmp_path / "plan-results" / "runs.csv").read_text()


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("LO SELL S 0\n UP BUY X 15", 15 - 3 * 12.5),
        ("LO LOW X 1\n UP HIGH X 15", 15 - 3 * 12.5),
        ("UP SELL S 12\n LO BUY X 14\n UP CAP X 15", 14 - 3 * 11),
    ],
)
def test_bound_sets_that_do_not_compete_are_all_used(smps, lines, expected):
    with pytest.warns(sc.InputWarning, match="line 16: .* further BOUNDS set"):
        assert optimum(smps(core_with(f"BOUNDS\n {lines}"))) == expected


def test_a_bound_set_that_competes_is_left_out_whole(smps):
    with pytest.warns(sc.InputWarning, match="'SECOND' is not used, as it competes with .* 'FIRST'"):
        found = optimum(smps(core_with("BOUNDS\n UP FIRST X 15\n UP SECOND S 1\n UP SECOND X 18")))
    assert found == 15 - 3 * 12.5


def test_a_right_hand_side_may_have_a_set_for_each_row(smps):
    core = CORE.replace("RHS       BUDGET    100            DEMAND    10", "D DEMAND 10\n B BUDGET 15")
    changes = stoch_file("INDEP DISCRETE\n D DEMAND 10 0.5\n D DEMAND 20 0.5")
    with pytest.warns(sc.InputWarning, match="further RHS set"):
        assert optimum(smps(core, stoch=changes)) == 15 - 3 * 12.5


@pytest.mark.parametrize("time", [TIME, EXPLICIT_TIME], ids=["implicit", "explicit"])
@pytest.mark.parametrize("line", ["UP B IDLE 4", "FR B IDLE", "BV B IDLE", "FX B IDLE 1"])
def test_a_column_may_first_be_named_in_bounds(smps, time, line):
    with pytest.warns(sc.InputWarning, match="line 15: .* IDLE, are not in COLUMNS"):
        assert optimum(smps(core_with(f"BOUNDS\n {line}"), time)) == OPTIMUM


def test_an_integer_column_that_only_scenarios_use_is_still_integer_recourse(smps):
    changes = stoch_file("INDEP DISCRETE\n LATE COST -1 0.5\n LATE COST 1 0.5")
    with pytest.warns(sc.InputWarning), pytest.raises(sc.InputError, match="integer recourse"):
        sc.read(smps(core_with("BOUNDS\n BV B LATE"), stoch=changes))


@pytest.mark.parametrize(
    "body",
    [
        "SCENARIOS\n SC A ROOT 0.5 TWO\n S BND 4\n SC B ROOT 0.5 TWO\n S BND 8",
        "BLOCKS DISCRETE\n BL A TWO 0.5\n S BND 4\n BL A TWO 0.5\n S BND 8",
        "INDEP DISCRETE\n S BND 4 TWO 0.5\n S BND 8 TWO 0.5",
    ],
    ids=["scenarios", "blocks", "independent"],
)
@pytest.mark.parametrize(("kind", "expected"), [("UP", 8 - 3 * 6), ("FX", 8 - 3 * 6), ("LO", 10 - 3 * 10)])
def test_a_bound_named_by_its_set_is_the_one_in_the_core(smps, body, kind, expected):
    assert optimum(smps(core_with(f"BOUNDS\n {kind} BND S 5"), stoch=stoch_file(body))) == expected


@pytest.mark.parametrize(
    ("lines", "side", "expected"),
    [
        ("LO BND S 0\n UP BND S 5", "upper", 8 - 3 * 6),
        ("UP BND S 50\n LO BND S 5", "lower", 10 - 3 * 10),
        ("UP BND X 50", "upper", 8 - 3 * 6),
    ],
)
def test_a_doubtful_bound_named_by_its_set_is_read_as_mpi_sppy_does(smps, lines, side, expected):
    changes = stoch_file("INDEP DISCRETE\n S BND 4 0.5\n S BND 8 0.5")
    with pytest.warns(sc.InputWarning, match=f"line 3: this line is read as the {side} bound of column S"):
        assert optimum(smps(core_with(f"BOUNDS\n {lines}"), stoch=changes)) == expected
