"""Frames, Arrow tables and Parquet datasets keep their headers and their weights."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import dataset, parquet

import scenarist as sc

pytestmark = pytest.mark.filterwarnings("error::scenarist.InputWarning")

WEIGHTS = [0.7, 0.2, 0.1]
SHUFFLED = {"demand[1]": [100.0, 200, 400], "probability": WEIGHTS, "demand[0]": [10, 20, 40]}
LISTS = {"demand (MW)": [[10.0, 100], [20, 200], [40, 400]], "probability": WEIGHTS}


class OnlyAStream:
    """A table that offers nothing but the Arrow stream interface."""

    def __init__(self, columns):
        self.table = pa.table(columns)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


def as_file(columns, folder):
    parquet.write_table(pa.table(columns), folder / "table.parquet")
    return folder / "table.parquet"


def as_parts(columns, folder):
    for row in range(3):
        parquet.write_table(pa.table(columns).slice(row, 1), folder / f"part-{row}.parquet")
    (folder / "_SUCCESS").touch()
    return folder


def as_partitions(columns, folder):
    parquet.write_to_dataset(pa.table(columns | {"year": [2030, 2031, 2031]}), folder, ["year"])
    return folder


def indexed(columns):
    return pd.DataFrame(columns | {"season": ["a", "b", "c"]}).set_index(["season", "probability"])


SOURCES = {
    "pandas": lambda columns, _: pd.DataFrame(columns),
    "pandas index": lambda columns, _: pd.DataFrame(columns).set_index("probability"),
    "pandas levels": lambda columns, _: indexed(columns),
    "arrow from pandas levels": lambda columns, _: pa.Table.from_pandas(indexed(columns)),
    "arrow": lambda columns, _: pa.table(columns),
    "record batch": lambda columns, _: pa.record_batch(columns),
    "reader": lambda columns, _: pa.table(columns).to_reader(max_chunksize=2),
    "any stream": lambda columns, _: OnlyAStream(columns),
    "polars": lambda columns, _: pl.DataFrame(columns, strict=False),
    "lazy polars": lambda columns, _: pl.LazyFrame(columns, strict=False),
    "file": as_file,
    "folder": as_parts,
    "partitions": as_partitions,
    "dataset": lambda columns, folder: dataset.dataset(as_parts(columns, folder)),
}


def median(scenarios, shape=(2,)):
    """Return the best stock under an absolute loss. `scenarios` is a function of the parameter."""
    stock, demand = cp.Variable(shape), cp.Parameter(shape, name="demand")
    model = cp.Problem(cp.Minimize(cp.sum(cp.abs(stock - demand))))
    return pytest.approx(sc.solve(sc.from_cvxpy(model, [stock], scenarios(demand))).x.tolist(), abs=1e-6)


@pytest.mark.parametrize("alone", [True, False], ids=["alone", "by parameter"])
@pytest.mark.parametrize("columns", [SHUFFLED, LISTS], ids=["shuffled", "lists"])
@pytest.mark.parametrize("source", SOURCES)
def test_columns_go_by_their_headers_and_rows_by_their_weights(tmp_path, source, columns, alone):
    table = SOURCES[source](columns, tmp_path)
    assert median(lambda demand: table if alone else {demand: table}) == [10, 100]


@pytest.mark.parametrize(
    "table",
    [
        pa.table({"demand": [[[1, 2], [3, 4]]]}),
        pl.DataFrame({"demand": np.array([[[1, 2], [3, 4]]])}),
        pd.DataFrame({"demand": [np.array([[1, 2], [3, 4]])]}),
    ],
    ids=["arrow", "polars", "pandas"],
)
def test_lists_of_lists_are_matrices(table):
    assert median(lambda _: table, (2, 2)) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "column",
    [
        pl.Series("weight", [0.2, 0.3, 0.5]),
        pa.chunked_array([[0.2], [0.3, 0.5]]),
        pd.Series([0.2, 0.3, 0.5], pd.Index([2030, 2031, 2032], name="year")),
        pd.Series([9, 0.3, 9], pd.Index([0.1, 0.8, 0.1], name="p")),
    ],
    ids=["polars", "arrow", "index of years", "index of weights"],
)
def test_a_single_column_holds_the_values(column):
    assert median(lambda demand: {demand: column}, ()) == [0.3]


def test_an_index_level_can_be_a_parameter(tmp_path):
    frame = pd.DataFrame({"prob": WEIGHTS}, pd.RangeIndex(10, 40, 10, name="demand"))
    frame.to_parquet(tmp_path / "table.parquet")
    assert median(lambda _: frame, ()) == [10]
    assert median(lambda _: tmp_path / "table.parquet", ()) == [10]


def test_labels_and_records_are_read():
    frame = pl.DataFrame({"scenario": ["dry", "wet"], "flow": [{"north": 1, "south": 2}] * 2})
    for source in (frame, frame.cast({"scenario": pl.Categorical})):
        table = sc.read_scenarios(source)
        assert table.labels == ("dry", "wet")
        assert table["flow south"].tolist() == [2, 2]


def test_a_column_that_only_later_files_have_is_not_dropped(tmp_path):
    parquet.write_table(pa.table({"demand": [1]}), tmp_path / "a.parquet")
    parquet.write_table(pa.table({"demand": [2.5], "probability": [1.0]}), tmp_path / "b.parquet")
    with pytest.raises(sc.InputError, match="row 1, column 'probability': the cell is empty"):
        sc.read_scenarios(tmp_path)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pa.table({"demand": [[1, 2], [3]]}), "row 2, column 'demand': the list has 1 entries"),
        (pa.table({"demand": [[1, 2], None]}), "row 2, column 'demand': the list has 0 entries"),
        (pa.table({"demand": [[1, None]]}), r"row 1, column 'demand\[1\]': the cell is empty"),
        (pd.DataFrame({"demand": [[1, 2], "x"]}), "column 'demand': its cells are not all lists"),
        (pa.table({"demand": pa.array([], pa.float64())}), "has no scenarios"),
    ],
)
def test_bad_cells_are_named(table, message):
    with pytest.raises(sc.InputError, match=message):
        median(lambda _: table)


def test_a_folder_without_parquet_files_is_named(tmp_path):
    with pytest.raises(sc.InputError, match="no Parquet files"):
        sc.read_scenarios(tmp_path)
    (tmp_path / "table.csv").write_text("demand\n1\n2\n")
    with pytest.raises(sc.InputError, match=r"cannot be read as Parquet.*table\.csv"):
        sc.read_scenarios(tmp_path)


def test_weights_in_an_index_reach_every_kind_of_problem():
    frame = pd.DataFrame({"demand": [10.0, 20, 40]}, pd.Index(WEIGHTS, name="probability"))
    for demand in (frame, sc.Discrete(frame)):
        newsvendor = sc.TwoStageQP(c=[1], d=[-2], T=[[-1]], W=[[1]], h_upper=[0], y_upper=demand)
        assert sc.solve(newsvendor).objective == pytest.approx(-10)
    x, y, xi = (ca.SX.sym(name) for name in ("x", "y", "demand"))
    assert sc.solve(sc.StochasticMPCC(x, y, xi, frame, None, (x - xi) ** 2 + y**2)).x == pytest.approx([15])
    bids = [
        sc.solve(sc.Bidding([1], [15], [5, 9], [15, 99], demand, probabilities=weights)).objective
        for demand, weights in ((frame["demand"], None), ([10, 20, 40], WEIGHTS))
    ]
    assert bids[0] == pytest.approx(bids[1])
