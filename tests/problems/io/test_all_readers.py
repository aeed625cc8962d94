"""Every reader against the ways people save files, against damage, and against its limits."""

import gzip
import random
import re
import tomllib
import unicodedata
import warnings

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

import scenarist as sc
from scenarist.experiments.plan import read_plan
from scenarist.problems.core.fingerprint import fingerprint
from scenarist.problems.core.program import Program
from scenarist.problems.io import text as text_files
from scenarist.problems.io.documents import read_toml
from scenarist.problems.io.tables.writing import write_csv
from scenarist.reports.stored import read_result
from scenarist.workers.solvers.continuous import solve_continuous

from support.marks import one_in
from support.mutations import mutated
from support.nl_texts import MODEL
from support.paths import ROOT

EXAMPLES = ROOT / "examples"
MARKET = (EXAMPLES / "markets" / "loop.toml").read_text().replace("coal", '"café"')
SAMPLES = {
    "smps": {
        f"model.{extension}": (EXAMPLES / "microgrid" / f"microgrid.{extension}").read_text()
        for extension in ("cor", "tim", "sto")
    },
    "nl": {"model.nl": MODEL.replace("1 4\n", "1 4.5\n"), "model.col": "café\ny\n"},
    "toml": {"model.toml": MARKET},
    "csv": {"model.csv": "scenario,probability,demand\ncafé,0.25,110.5\nrain,0.75,140\n"},
}
COMMENTS = {"smps": "* a remark", "nl": "# a remark", "toml": "# a remark", "csv": "# a remark"}


def content(kind, path):
    """Read a file, and return what it holds in a form that can be compared."""
    if kind == "csv":
        table = sc.read_scenarios(path)
        return table.labels, table.probabilities.tolist(), table["demand"].tolist()
    problem = sc.read(path)
    return problem.x_names, fingerprint(problem.numerical_model)


def saved(folder, kind, change=lambda text, kind: text, encode=str.encode, rename=str):
    """Save a sample's files in a new folder, altered by the three functions, and return the first."""
    folder.mkdir()
    for name, text in SAMPLES[kind].items():
        if not name.endswith(".col"):
            text = change(text, kind)
        (folder / rename(name)).write_bytes(encode(text))
    return folder / rename(next(iter(SAMPLES[kind])))


def other_case(text, kind):
    """Return a file's text with its keywords in the other letter case."""
    if kind == "smps":
        return re.sub(r"(?m)^[A-Z]+|^ [NELG] |DISCRETE", lambda word: word[0].lower(), text)
    keywords = r"\b(network|dc|nodes|firms|lines|cost|capacity|normal|values|from|probability|demand)\b"
    return re.sub(keywords, lambda word: word[0].upper(), text)


FORMS = {
    "utf-8 mark": {"encode": lambda text: text.encode("utf-8-sig")},
    "utf-16": {"encode": lambda text: text.encode("utf-16")},
    "utf-16 unmarked": {"encode": lambda text: text.encode("utf-16-be")},
    "code page": {"encode": lambda text: text.encode("cp1252")},
    "crlf": {"encode": lambda text: text.replace("\n", "\r\n").encode()},
    "cr": {"encode": lambda text: text.replace("\n", "\r").encode()},
    "no final newline": {"encode": lambda text: text.rstrip().encode()},
    "gzip": {"encode": lambda text: gzip.compress(text.encode()), "rename": lambda name: name + ".gz"},
    "tabs": {"change": lambda text, kind: re.sub("," if kind == "csv" else " +", "\t", text)},
    "keywords": {"change": other_case},
    "extension": {"rename": str.upper},
    "path": {"rename": lambda name: "mon modèle " + name},
    "comments": {"change": lambda text, kind: "\n" + text.replace("\n", f"\n\n{COMMENTS[kind]}\n")},
    "fortran": {"change": lambda text, kind: re.sub(r"\b\d+\.\d+\b", r"\g<0>D+00", text)},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_file_as_people_save_it_gives_the_clean_result(kind, form, tmp_path):
    clean = content(kind, saved(tmp_path / "clean", kind))
    assert content(kind, saved(tmp_path / "à moi", kind, **FORMS[form])) == clean


def test_case_in_a_nl_file_is_ambiguous_and_says_so(tmp_path):
    with pytest.raises(sc.InputError, match=r"model\.nl:1: .*letter case matters"):
        sc.read(saved(tmp_path / "upper", "nl", lambda text, kind: text.upper()))


def test_a_list_from_another_system_finds_its_files(tmp_path):
    core = saved(tmp_path / "sub", "smps", rename=lambda name: unicodedata.normalize("NFD", "é" + name))
    (tmp_path / "all.smps").write_text(
        "".join(f'"sub\\É{name.upper()}"\n' for name in SAMPLES["smps"]), "utf-8"
    )
    assert content("smps", tmp_path / "all.smps") == content("smps", core)


def test_loose_toml_values_are_respelled_but_names_and_text_are_not(tmp_path):
    lines = [
        "1d2 =\xa01.5D+02 # 1d2",
        "a = [.5, 5.,\n -2d1, TRUE, '1d2', { 1d2 = Inf }]",
        "[2d1]",
        'b = """\n1d2 = """',
    ]
    (tmp_path / "a.toml").write_text("\n".join(lines), "utf-8")
    listed = [0.5, 5, -20, True, "1d2", {"1d2": np.inf}]
    assert read_toml(tmp_path / "a.toml") == {"1d2": 150, "a": listed, "2d1": {"b": "1d2 = "}}
    for path in EXAMPLES.rglob("*.toml"):
        assert read_toml(path) == tomllib.loads(path.read_text())


@pytest.mark.parametrize("seed", one_in(2, range(10)))
def test_csv_keeps_a_table(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(9, 3)) * 10.0 ** rng.integers(-12, 12, (9, 3))
    weights = rng.dirichlet(np.ones(9))
    labels = ["".join(rng.choice(list('aé=1,;"発'), 5)) for _ in weights]
    numbers = np.column_stack([weights, values]).tolist()
    rows = [[label, *row] for label, row in zip(labels, numbers, strict=True)]
    write_csv(tmp_path / "t.csv", ["scenario", "probability", "q[0]", "q[1]", "q[2]"], rows)
    table = sc.read_scenarios(tmp_path / "t.csv")
    assert (table.labels, table["q"].tolist()) == (tuple(labels), values.tolist())
    assert table.probabilities == pytest.approx(weights, rel=1e-14)


@pytest.mark.parametrize("seed", one_in(2, range(10)))
def test_toml_keeps_a_market(seed, tmp_path):
    rng = np.random.default_rng(seed)
    nodes = {
        f"n {j}": {"intercept": rng.uniform(50, 99, 4).tolist(), "slope": rng.lognormal()} for j in range(3)
    }
    firms = {f"é{i}": {"node": f"n {rng.integers(3)}", "cost": rng.lognormal(0, 9)} for i in range(4)}
    lines = [{"from": "n 0", "to": f"n {j}", "capacity": rng.uniform(1, 9)} for j in (1, 2)]
    parts = {"nodes": nodes, "firms": firms, "lines": lines}
    text = "\n".join(f"{key} = {value!r}".replace(":", " =") for key, value in parts.items())
    (tmp_path / "m.toml").write_text(text, "utf-8")
    expected = sc.Market(**parts)
    assert content("toml", tmp_path / "m.toml") == (expected.x_names, fingerprint(expected.numerical_model))


@pytest.mark.parametrize("seed", one_in(2, range(10)))
def test_nl_keeps_a_model_that_pyomo_writes(seed, tmp_path):
    rng = random.Random(seed)
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(4), initialize=lambda *_: rng.uniform(0.5, 2))

    def expression(depth):
        if not depth:
            return rng.uniform(-2, 2) * model.v[rng.randrange(4)]
        a, b = expression(depth - 1), expression(depth - 1)
        return rng.choice([a + b, a - b, a * b, a / (1 + b**2), pyo.sin(a) + b, pyo.log(2 + a**2) * b])

    model.cost = pyo.Objective(expr=expression(4))
    model.row = pyo.Constraint(expr=expression(3) <= 1)
    model.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    problem = sc.read(tmp_path / "m.nl")
    point = [pyo.value(model.find_component(name)) for name in problem.x_names]
    cost, row = problem.numerical_model.values(point, [])
    assert (float(cost), float(row)) == pytest.approx((pyo.value(model.cost), pyo.value(model.row.body)))


def rendered(path):
    """Read a saved result, and return it as text and as HTML."""
    result = read_result(path)
    return str(result), result._repr_html_()


# The files to damage, by name, and the function that reads the first of them.
DAMAGED = {
    "smps": (SAMPLES["smps"], sc.read),
    "nl": (SAMPLES["nl"], sc.read),
    "toml": ({"m.toml": MARKET}, sc.read),
    "leading firms": ({"m.toml": 'game = "nash-stackelberg"\nstart = { wind = 1 }\n' + MARKET}, sc.read),
    "csv": (
        {"m.csv": (EXAMPLES / "newsvendor" / "demand.csv").read_text()},
        lambda path: sc.read_scenarios(path)["demand"],
    ),
    "plan": ({"m.toml": (EXAMPLES / "experiments" / "table-2.3.toml").read_text()}, read_plan),
    **{
        path.name: ({"m.json": path.read_text()}, rendered)
        for path in sorted((ROOT / "tests" / "formats" / "result-1").glob("[bm]*.json"))
    },
}


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 200), marks=pytest.mark.more)], ids=str)
@pytest.mark.parametrize("kind", DAMAGED)
def test_a_damaged_file_gives_a_problem_or_an_input_error(kind, seeds, tmp_path):
    files, read = DAMAGED[kind]
    refused = 0
    for seed in seeds:
        rng = random.Random(seed)
        chosen = rng.choice(list(files))
        for name, text in files.items():
            (tmp_path / name).write_text(mutated(text, rng) if name == chosen else text, "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sc.InputWarning)
            try:
                read(tmp_path / next(iter(files)))
            except sc.InputError as error:
                refused += 1
                assert str(tmp_path) in str(error), seed
    assert 0 < refused < len(seeds)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "m.toml",
            "samples = 1_000_000_000_000\n" + MARKET.replace("samples", "#"),
            "from 1 to 1,000,000,000",
        ),
        ("m.toml", "a = " + "[" * 10**5, "line 1: is nested more than 100 deep"),
        ("m.toml", "\n" + '"a".' * 10**5 + "b = 1", "line 2: is nested more than 100 deep"),
        ("m.toml", "a = " + "9" * 5000, "more than 300 digits"),
        (
            "m.toml",
            MARKET + "".join(f"[nodes.n{j}]\nintercept=1\nslope=1\n" for j in range(2000)),
            "2,003 entries",
        ),
        ("m.nl", "g\n1000000000000 0 1\n", "more than the limit of 10,000,000"),
        ("m.csv", ",".join(["h"] * 30_000) + "\n1" * 30_000, "900,000,000 cells"),
    ],
    ids=range(7),
)
def test_input_past_a_limit_is_refused(name, text, message, tmp_path):
    (tmp_path / name).write_text(text, "utf-8")
    read = sc.read_scenarios if name.endswith("csv") else sc.read
    with pytest.raises(sc.InputError, match=message):
        read(tmp_path / name)


def test_too_large_a_file_is_refused_whether_packed_or_not(tmp_path, monkeypatch):
    with (tmp_path / "sparse.nl").open("wb") as file:
        file.truncate(2**29 + 1)
    with pytest.raises(sc.InputError, match="limit of 512 MiB"):
        sc.read(tmp_path / "sparse.nl")
    monkeypatch.setattr(text_files, "MAX_BYTES", 2**20)
    (tmp_path / "bomb.nl.gz").write_bytes(gzip.compress(b" " * 2**23))
    with pytest.raises(sc.InputError, match="limit of 1 MiB"):
        sc.read(tmp_path / "bomb.nl.gz")


def test_numbers_near_overflow_are_refused_or_left_unsolved():
    with pytest.raises(sc.InputError, match=r"nodes\.n\.slope: 1e\+308 is too large"):
        sc.Market({"n": {"intercept": 1, "slope": 1e308}}, {"f": {"node": "n", "cost": 0}})
    program = Program.linear(
        cost=np.ones(1),
        matrix=sparse.csc_array([[1e300]]),
        row_lower=np.array([1.0]),
        row_upper=np.array([2.0]),
        lower=np.zeros(1),
        upper=np.ones(1),
    )
    assert solve_continuous(program).outcome in ("failed", "optimal")
