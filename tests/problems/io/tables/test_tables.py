"""Scenario tables in CSV as spreadsheets save them, and the CSV files that results are exported to."""

import csv

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import scenarist as sc

CLEAN = "scenario,probability,demand[0],demand[1],price\nété,0.25,10,1200.5,3\nhiver,0.75,20,7,4.5\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "decimal commas": GERMAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "thousands": GERMAN.replace("1200,5", "1.200,5"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "declared delimiter": "sep=;\n" + GERMAN,
    "title": "Demand, by season, as of 2024\n\n" + CLEAN,
    "padded title": "Nachfrage;;;;\nStand;2024;;;\n;;;;\n" + GERMAN,
    "blank rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "blank columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "headers": " Scenario , PROB ,Demand 1, DEMAND_2 ,Price (EUR)\n" + CLEAN.split("\n", 1)[1],
    "shuffled": "price,demand[1],probability,demand[0],name\n3,1200.5,25%,10,été\n4.5,7,75 %,2e1,hiver",
}


def saved(tmp_path, content):
    """Save text or bytes as a CSV file, and return its path."""
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "table.csv"


def revenue(scenarios, **options):
    """Return E[price × (demand[0] + 2 demand[1])]. `scenarios` may be a function of the parameters."""
    x, y = cp.Variable(nonneg=True), cp.Variable()
    demand, price = cp.Parameter(2, name="demand"), cp.Parameter(name="price")
    model = cp.Problem(cp.Maximize(price * y - x), [y <= demand[0] + 2 * demand[1]])
    scenarios = scenarios(demand, price) if callable(scenarios) else scenarios
    return sc.solve(sc.from_cvxpy(model, [x], scenarios, **options)).objective


REVENUE = pytest.approx(0.25 * 3 * 2411 + 0.75 * 4.5 * 34)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_csv_as_spreadsheets_save_it(tmp_path, form):
    path = saved(tmp_path, FORMS[form])
    table = sc.read_scenarios(path)
    assert table["demand"].tolist() == [[10, 1200.5], [20, 7]]
    assert table["price"].tolist() == [3, 4.5]
    assert table.probabilities.tolist() == [0.25, 0.75]
    assert table.labels == ("été", "hiver")
    assert revenue(path) == REVENUE


@pytest.mark.parametrize(
    "text", ["price\n1,5\n2\n3,25\n", "Prices\n\nprice\n1.5\n2\n3.25", 'price\n"1,5"\n2\n"3,25"']
)
def test_one_column(tmp_path, text):
    assert sc.read_scenarios(saved(tmp_path, text))["price"].tolist() == [1.5, 2, 3.25]


def test_frames_parquet_and_arrays_agree(tmp_path):
    frame = pd.read_csv(saved(tmp_path, CLEAN), index_col=0)
    frame.to_parquet(tmp_path / "table.parquet")
    for source in (frame, tmp_path / "table.parquet", sc.read_scenarios(frame)):
        assert revenue(source) == REVENUE
        assert sc.read_scenarios(source).labels == ("été", "hiver")
    assert revenue(lambda demand, price: dict.fromkeys((demand, price), tmp_path / "table.csv")) == REVENUE
    unnamed = pd.DataFrame(frame.to_numpy()[:, 1:3])
    weights = frame["probability"]
    assert (
        revenue(lambda demand, price: {demand: unnamed, price: frame["price"]}, probabilities=weights)
        == REVENUE
    )
    mixed = revenue(lambda demand, price: {demand: frame.drop(columns="price"), price: sc.Discrete([1, 3])})
    assert mixed == pytest.approx(2 * (0.25 * 2411 + 0.75 * 34))


def test_matrices_and_labels_are_matched_by_name(tmp_path):
    table = sc.read_scenarios(
        saved(tmp_path, 'T_1_0,"T[0,1]",T 0 0,T.1.1,a x,a y,b y,b x\n3,2,1,4,5,6,8,7\n')
    )
    assert [table[name].tolist() for name in "Tab"] == [[[[1, 2], [3, 4]]], [[5, 6]], [[7, 8]]]
    with pytest.warns(sc.InputWarning, match="in the order demand south, demand north"):
        assert revenue(saved(tmp_path, CLEAN.replace("[0]", " south").replace("[1]", " north"))) == REVENUE


@pytest.mark.parametrize(
    "text, message",
    [
        (CLEAN.replace("20,7", "20,"), r"row 3, column 'demand\[1\]': the cell is empty"),
        (CLEAN.replace(",4.5", ""), "row 3, column 'price': the cell is empty"),
        ("Title\n\n" + CLEAN.replace("10", "n/a"), r"row 4, column 'demand\[0\]': 'n/a' is not a number"),
        (CLEAN.replace(",20", ",inf"), "'inf' is not a number"),
        (CLEAN.replace(",20", ",1e999"), "too large"),
        (CLEAN.replace("20,", '"1,234",'), r"row 3, column 'demand\[0\]': '1,234' is ambiguous"),
        (GERMAN.replace("20;", "1.234;"), r"row 3, column 'demand\[0\]': '1.234' is ambiguous"),
        (GERMAN.replace("4,5", "4.5"), "row 3, column 'price': '4.5' is ambiguous"),
        (CLEAN.replace("4.5", "4,5"), "row 3, column 6: '5' is under no header"),
        (CLEAN.replace("0.75", "0.5"), "'probability' sum to 0.75"),
        (CLEAN.replace("0.25", "-0.25"), "row 2, column 'probability': a probability cannot be negative"),
        (CLEAN + "Total,1,30,1207.5,7.5\n", "row 4.*totals"),
        (CLEAN.replace("demand[1]", "Demand 0"), "are the same entry"),
        (CLEAN.replace("demand[1]", "demand[2]"), r"'demand\[2\]' lies outside demand"),
        (CLEAN.replace("demand[1]", "other"), r"no column demand\[1\]"),
        (CLEAN.replace("price", "cost"), "price has neither scenarios nor a value"),
        ("1,2,3\n4,5,6\n", "no header row"),
        ("demand[0],demand[1],price\n", "has no scenarios"),
        ("\n", "is empty"),
        (b"PK\x03\x04", "save the sheet as CSV"),
        (b"PAR1 and no more", "cannot be read as Parquet"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no parameter takes")
def test_a_bad_table_is_named_by_row_and_column(tmp_path, text, message):
    with pytest.raises(sc.InputError, match=message):
        revenue(saved(tmp_path, text))


def test_a_gap_in_a_frame_is_named_and_a_spare_column_is_warned_of(tmp_path):
    frame = pd.read_csv(saved(tmp_path, CLEAN), index_col=0)
    with pytest.warns(sc.InputWarning, match="no parameter takes the columns 'notes'"):
        assert revenue(frame.assign(notes=["dry", "wet"])) == REVENUE
    with pytest.raises(sc.InputError, match="row hiver, column 'price': the cell is empty"):
        revenue(frame.assign(price=pd.array([3, None], "Int64")))
    with pytest.raises(sc.InputError, match="probabilities differ"):
        revenue(frame, probabilities=[0.5, 0.5])


def test_exported_names_stay_text_and_numbers_stay_whole(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "\tx", "007", "1-2", "MARCH1", "true", 'a,"b"', "größe"]
    n = len(names)
    problem = sc.TwoStageQP(
        c=np.ones(n), x_lower=-1 / 3, d=[1], W=[[1]], h_lower=[[1], [3]], x_names=names, y_names=["=y"]
    )
    result = sc.solve(problem)
    result.to_csv(tmp_path / "x.csv")
    result.outcomes_to_csv(tmp_path / "outcomes.csv")
    decision, outcomes = (
        list(csv.reader((tmp_path / name).read_text("utf-8-sig").splitlines()))
        for name in ("x.csv", "outcomes.csv")
    )
    assert [row[0] for row in decision[1:]] == ["'" + name for name in names[:-2]] + names[-2:]
    assert [float(row[1]) for row in decision[1:]] == result.x.tolist()
    assert outcomes[0] == ["scenario", "probability", "status", "objective", "h_lower[h0]", "'=y"]
    assert [float(cell) for cell in outcomes[2][3:]] == pytest.approx([3 - n / 3, 3, 3])
