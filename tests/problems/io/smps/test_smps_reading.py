"""Each feature of the format, on a newsvendor whose optimum can be worked out by hand."""

import gzip
import math
import re

import numpy as np
import pytest

import scenarist as sc

from support.scenarios import realised
from support.smps_texts import CORE, OPTIMUM, STOCH, TIME, core_with, stoch_file

INF = math.inf


def objective(path, **options):
    """Return the optimal value for comparison, after checking that two methods agree on it."""
    results = [sc.solve(sc.read(path), method=method, **options) for method in ("lshaped", "extensive")]
    assert [result.status for result in results] == ["solved", "solved"]
    assert results[0].objective == pytest.approx(results[1].objective, rel=2e-6)
    return pytest.approx(results[0].objective, rel=2e-6)


def scenarios(path, field):
    """Return a second-stage field's values in each scenario, and the probabilities."""
    values, probabilities = realised(sc.read(path).numerical_model, field)
    return values.tolist(), pytest.approx(probabilities.tolist())


def test_every_way_of_naming_the_files(smps):
    folder = smps()
    for path in (
        folder,
        folder / "news",
        *(folder / f"news.{extension}" for extension in ("cor", "tim", "sto")),
    ):
        assert objective(path) == OPTIMUM
    (folder / "news-low.sto").write_text(STOCH.replace("20", "10"))
    assert objective(folder / "news-low.sto") == -20
    assert objective(folder / "news.cor") == OPTIMUM
    with pytest.raises(sc.InputError, match="several stoch files"):
        sc.read(folder)
    (folder / "list.smps").write_text("news.cor\nnews.tim\nnews-low.sto\n")
    assert objective(folder / "list.smps") == -20
    (folder / "news.tim").unlink()
    with pytest.raises(sc.InputError, match="no time file"):
        sc.read(folder / "news.cor")


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: ("* café\n" + text).encode("cp1252"),
        lambda text: text.replace("\n", "\r\n").rstrip(),
        lambda text: re.sub(" +", "\t", text),
        lambda text: re.sub(r"(?m)^ +", "", re.sub(" +", " ", text)),
        lambda text: re.sub(r"(?m)^", "  ", text),
        lambda text: text.lower().replace("\n", "\n\n* note\n"),
        lambda text: text.replace(" 20 ", " 2.D+1 ").replace("DEMAND", "A_VERY_LONG_ROW_NAME(1)"),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_files_as_people_save_them(smps, resave):
    assert objective(smps(*map(resave, (CORE, TIME, STOCH)))) == OPTIMUM


def test_fixed_format_names_may_hold_spaces_and_sets_may_be_blank(smps):
    def spaced(text):
        return text.replace("X    ", "BUY X").replace("DEMAND", "ASK 10").replace("TWO  ", "DAY 2")

    core = core_with("BOUNDS\n UP           X         15").replace("    RHS    ", "           ")
    folder = smps(*map(spaced, (core, TIME, STOCH)))
    assert sc.read(folder).x_names == ("BUY X",)
    assert objective(folder) == 15 - 3 * 12.5


@pytest.mark.parametrize(
    ("kind", "span", "expected"),
    [
        ("L", 4, (96, 100)),
        ("L", -4, (96, 100)),
        ("G", -4, (100, 104)),
        ("E", 4, (100, 104)),
        ("E", -4, (96, 100)),
    ],
)
def test_ranges(smps, kind, span, expected):
    core = core_with(f"RANGES\n    RNG       BUDGET    {span}").replace("L  BUDGET", f"{kind}  BUDGET")
    first = sc.read(smps(core)).numerical_model.first
    assert (first.row_lower[0], first.row_upper[0]) == expected


def test_a_range_moves_with_its_random_right_hand_side_and_can_be_random(smps):
    core = core_with("RANGES\n    RNG       DEMAND    4")
    assert scenarios(smps(core), "h_lower")[0] == [[-INF, 6], [-INF, 16]]
    folder = smps(core, stoch=stoch_file("INDEP DISCRETE\n RNG DEMAND 1 0.5\n RNG DEMAND 3 0.5"))
    assert scenarios(folder, "h_lower")[0] == [[-INF, 9], [-INF, 7]]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["UP B X 7"], (0, 7, False)),
        (["LO B X -2"], (-2, INF, False)),
        (["FX B X 3"], (3, 3, False)),
        (["FR B X"], (-INF, INF, False)),
        (["FR B X 0.0"], (-INF, INF, False)),
        (["UP B X 7", "MI B X"], (-INF, 7, False)),
        (["UP B X 7", "PL X"], (0, INF, False)),
        (["BV B X"], (0, 1, True)),
        (["LI B X 2"], (2, INF, True)),
        (["UI B X 9"], (0, 9, True)),
        (["LO B X -1e30", "UP B X Infinity"], (-INF, INF, False)),
        (["UP B X -1", "LO B X -5"], (-5, -1, False)),
    ],
)
def test_bound_types(smps, lines, expected):
    first = sc.read(smps(core_with("BOUNDS\n " + "\n ".join(lines)))).numerical_model.first
    assert (first.lower[0], first.upper[0], first.integer[0]) == expected


def test_conventions_that_readers_disagree_on_come_with_a_warning(smps):
    with pytest.warns(sc.InputWarning, match="line 15: X has a negative upper bound"):
        assert sc.read(smps(core_with("BOUNDS\n UP B X -1"))).numerical_model.first.lower[0] == -INF
    with pytest.warns(sc.InputWarning, match="'OTHER' is not used"):
        assert (
            objective(smps(core_with("    OTHER     BUDGET    1").replace("\nOTHER", "\n OTHER"))) == OPTIMUM
        )
    with pytest.warns(sc.InputWarning, match="read as binary"):
        assert objective(smps(marked(CORE))) == -2


def marked(core):
    """Return a core file with integer markers around the column X."""
    core = core.replace("    X         COST", "    M1  'MARKER'  'INTORG'\n    X         COST")
    return core.replace("    S         COST", "    M2  'MARKER'  'INTEND'\n    S         COST")


def test_markers_make_the_first_stage_integer(smps):
    assert objective(smps(marked(core_with("BOUNDS\n UP B X 15.5")))) == 15 - 3 * 12.5


@pytest.mark.parametrize(("least", "expected"), [(30, -15), (50, 0)])
def test_a_semicontinuous_column_is_zero_or_within_its_bounds(smps, least, expected):
    assert objective(smps(core_with(f"BOUNDS\n LO B X {least}\n SC B X 90"))) == expected


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"])
def test_maximising_with_a_constant(smps, sense):
    core = CORE.replace("ROWS", sense + "\nROWS").replace("COST      1 ", "COST      -1").replace("-3", "3 ")
    assert objective(smps(core.replace("ENDATA", "    RHS       COST      -100\nENDATA"))) == 100 - OPTIMUM


def test_other_free_rows_constrain_nothing_and_objname_picks_the_objective(smps):
    core = CORE.replace("ROWS", "OBJNAME\n COST\nROWS\n N  NOTE").replace(
        "DEMAND    1\n", "DEMAND    1 NOTE 5\n"
    )
    assert objective(smps(core)) == OPTIMUM


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ("QUADOBJ\n X X 1", -2),  # ½x² − 2x
        ("QUADOBJ\n S S 1", -2),
        ("QUADOBJ\n X X 2\n S X -0.5\n S S 1", -1),  # x = s: x² − 2x
        ("QMATRIX\n X X 2\n X S -0.5\n S X -0.5\n S S 1", -1),
    ],
)
def test_quadratic_terms_within_and_across_stages(smps, section, expected):
    assert objective(smps(core_with(section))) == expected


def test_explicit_time_allows_any_order(smps):
    core = CORE.replace(" L  BUDGET\n", "").replace("COLUMNS", " L  BUDGET\nCOLUMNS\n    S  DEMAND 1")
    core = core.replace("    S         DEMAND    1\n", "")
    time = "TIME\nPERIODS EXPLICIT\n A\n B\nROWS\n STOCK B\n DEMAND B\n BUDGET A\nCOLUMNS\n S B\n X A\nENDATA"
    assert objective(smps(core, time)) == OPTIMUM


@pytest.mark.parametrize(
    ("mode", "expected"), [("REPLACE", [2, 3]), ("ADD", [12, 13]), ("MULTIPLY", [20, 30])]
)
@pytest.mark.parametrize(
    "body",
    [
        "INDEP DISCRETE {}\n RHS DEMAND 2 TWO 0.25\n RHS DEMAND 3 0.75",
        "BLOCKS DISCRETE {}\n BL B TWO 0.25\n RHS DEMAND 2\n BL B TWO 0.75\n RHS DEMAND 3",
        "SCENARIOS DISCRETE {}\n SC A ROOT 0.25 TWO\n RHS DEMAND 2\n SC B A 0.75 TWO\n RHS DEMAND 3",
    ],
)
def test_replace_add_and_multiply(smps, body, mode, expected):
    folder = smps(stoch=stoch_file(body.format(mode)))
    assert scenarios(folder, "h_upper") == ([[0, value] for value in expected], [0.25, 0.75])


def test_blocks_inherit_from_their_first_outcome_and_scenarios_from_their_parent(smps):
    changes = " RHS STOCK 1 DEMAND 11", " RHS STOCK 2", " RHS DEMAND 13"
    blocks = "BLOCKS DISCRETE\n BL B TWO .5\n{}\n BL B TWO .25\n{}\n BL B TWO .25\n{}".format(*changes)
    assert scenarios(smps(stoch=stoch_file(blocks)), "h_upper")[0] == [[1, 11], [2, 11], [1, 13]]
    tree = "SCENARIOS\n SC A 'ROOT' .4 ONE\n{}\n SC B A .2 TWO\n{}\n SC C B .2 TWO\n{}\n SC D ROOT .2 TWO"
    assert scenarios(smps(stoch=stoch_file(tree.format(*changes))), "h_upper")[0] == [
        [1, 11],
        [2, 11],
        [2, 13],
        [0, 10],
    ]


def test_independent_blocks_may_add_to_one_entry(smps):
    body = "BLOCKS DISCRETE ADD\n BL A TWO .5\n RHS DEMAND 1\n BL A TWO .5\n RHS DEMAND 2\n"
    body += " BL B TWO .5\n RHS DEMAND 100\n BL B TWO .5\n RHS DEMAND 200"
    assert [row[1] for row in scenarios(smps(stoch=stoch_file(body)), "h_upper")[0]] == [111, 211, 112, 212]


@pytest.mark.parametrize(
    ("entry", "values", "expected"),
    [
        ("UP BND S", (4, 8), 8 - 3 * 6),
        ("S COST", (-2, -6), -30),
        ("X COST", (0, 4), -10),
        ("X STOCK", (-1, -2), -20),
        ("S DEMAND", (1, 2), 10 - 3 * 7.5),
        ("RHS COST", (1, 3), -22),
        ("S S", (0, 3), 10 + (-30 - 1.5) / 2),
    ],
)
def test_anything_in_the_second_stage_and_any_cost_can_be_random(smps, entry, values, expected):
    body = "INDEP DISCRETE\n" + "\n".join(f" {entry} {value} TWO 0.5" for value in values)
    assert objective(smps(stoch=stoch_file(body))) == expected


@pytest.mark.parametrize(
    ("section", "mean", "variance"),
    [
        ("NORMAL\n RHS DEMAND 50 TWO 9", 50, 9),
        ("UNIFORM\n RHS DEMAND 2 8", 5, 3),
        ("LOGNORM\n RHS DEMAND 1 TWO 0.04", math.exp(1.02), math.expm1(0.04) * math.exp(2.04)),
        ("NORMAL ADD\n RHS DEMAND 1 4", 11, 4),
        ("UNIFORM MULTIPLY\n RHS DEMAND 2 8", 50, 300),
        ("NORMAL\n RHS DEMAND 7 0", 7, 0),
    ],
)
def test_continuous_distributions(smps, section, mean, variance):
    model = sc.read(smps(stoch=stoch_file("INDEP " + section))).numerical_model.sampled(100_000, 0)
    demand = realised(model, "h_upper")[0][:, 1]
    assert np.mean(demand) == pytest.approx(mean, rel=0.005)
    assert np.var(demand) == pytest.approx(variance, rel=0.03)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"core": CORE.replace("-3", "NaN")}, "news.cor, line 10: the value is NaN"),
        ({"core": CORE.replace("-3", "-3,5")}, "news.cor, line 10: '-3,5' is not a number"),
        ({"core": CORE.replace("-3", "inf")}, "news.cor, line 10: 'inf' is infinite"),
        ({"core": CORE.replace("STOCK     -1", "STORE     -1")}, "news.cor, line 9: unknown row 'STORE'"),
        (
            {"core": CORE.replace("X         STOCK", "X         BUDGET")},
            "line 9: the entry of column X in row BUDGET",
        ),
        (
            {"core": CORE.replace("S         DEMAND", "S         BUDGET")},
            "line 11: the entry of column S in row BUDGET",
        ),
        ({"core": CORE[: CORE.index("RHS")]}, "news.cor, line 11: the file ends without ENDATA"),
        ({"core": ""}, "news.cor, line 1: the file is empty"),
        ({"core": b"\x00\x00\x01\x02"}, "news.cor: is not a text file"),
        ({"core": core_with("BOUNDS\n XX B X 1")}, "line 15: unknown bound type 'XX'"),
        ({"core": core_with("BOUNDS\n UP B X 1\n UP B 1")}, "line 16: expected a bound type, a set name, a"),
        ({"core": core_with("BOUNDS\n UP X B 1")}, "line 15: unknown column 'B'"),
        (
            {"core": core_with("BOUNDS\n BV B S")},
            "line 15: the second-stage column S is integer; integer recourse",
        ),
        ({"core": core_with("SOS\n S1 SOS s1 1")}, "line 14: special ordered sets"),
        ({"core": core_with("EXTRAS\n X X 1")}, "line 14: unknown section 'EXTRAS'"),
        (
            {"core": core_with("QUADOBJ\n S S -1")},
            "news.cor: the second stage's Hessian is not positive semidefinite",
        ),
        ({"core": core_with("QUADOBJ\n X S 1")}, "Hessian is not positive semidefinite"),
        ({"core": core_with("QMATRIX\n X X 2\n X S 1\n S S 2")}, "line 16: QMATRIX lists both triangles"),
        ({"time": TIME.replace("    S ", "    Z ")}, "news.tim, line 4: unknown column 'Z'"),
        (
            {"time": TIME.replace("ENDATA", " S DEMAND THREE\nENDATA")},
            "line 5: the problem has 3 stages; more than two",
        ),
        (
            {"stoch": STOCH.replace("0.5\nEND", "0.4\nEND")},
            "news.sto, line 3: the probabilities of the right-hand side",
        ),
        ({"stoch": STOCH.replace("0.5\nEND", "-0.5\nEND")}, "news.sto, line 4: the probability -0.5"),
        ({"stoch": STOCH.replace("RHS ", "RSH ")}, "news.sto, line 3: unknown column 'RSH'"),
        (
            {"stoch": STOCH.replace("DEMAND", "BUDGET")},
            "line 3: a bound of row BUDGET is random, but belongs to the first",
        ),
        ({"stoch": STOCH[:-20]}, "news.sto, line 4: the file ends without ENDATA"),
        ({"stoch": stoch_file("CHANCE\n G CC DEMAND 0.9")}, "news.sto, line 2: chance constraints"),
        ({"stoch": stoch_file("INDEP GAMMA\n RHS DEMAND 1 2")}, "line 2: INDEP GAMMA is not supported"),
        ({"stoch": stoch_file("INDEP NORMAL\n RHS DEMAND 1 -2")}, "line 3: the variance -2 is negative"),
        (
            {"stoch": stoch_file("INDEP NORMAL\n RHS DEMAND 1 2\n RHS DEMAND 1 2")},
            "line 4: the right-hand side of row DEMAND",
        ),
        ({"stoch": stoch_file("SCENARIOS\n SC A B 1 TWO")}, "line 3: unknown parent scenario 'B'"),
        ({"stoch": stoch_file("BLOCKS DISCRETE\n RHS DEMAND 1")}, "line 3: expected a BL line"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_are_refused_with_place_and_cause(smps, files, message):
    with pytest.raises(sc.InputError, match=re.escape(message)):
        sc.read(smps(**files))


@pytest.mark.filterwarnings("ignore::scenarist.InputWarning")
@pytest.mark.parametrize("trials", [150, pytest.param(1500, marks=pytest.mark.more)])
def test_damaged_files_give_a_problem_or_an_input_error(smps, trials):
    rng = np.random.default_rng(0)
    core = marked(core_with("RANGES\n R DEMAND 30\nBOUNDS\n UP B X 50\n MI B S\nQUADOBJ\n S S 1"))
    body = "INDEP NORMAL\n S COST -3 1\nBLOCKS DISCRETE ADD\n BL A TWO 1\n UP B S 3\n"
    body += "SCENARIOS\n SC A ROOT .5 TWO\n RHS DEMAND 2\n SC B A .5 TWO\n X STOCK -2"
    files = [re.findall(r"\s+|\S+", text) for text in (core, TIME, stoch_file(body))]
    pieces = [piece for file in files for piece in file] + ["", "1e30", "-1e30", "0", "$"] * 9
    refused = 0
    for _ in range(trials):
        damaged = [list(file) for file in files]
        for _ in range(rng.integers(1, 3)):
            file = damaged[rng.integers(3)]
            file[rng.integers(len(file))] = pieces[rng.integers(len(pieces))]
        try:
            sc.read(smps(*("".join(file) for file in damaged)))
        except sc.InputError as error:
            refused += 1
            assert "news." in str(error)
    assert trials / 3 < refused < trials
