"""Pages, figures and summaries of results, and results read back from JSON."""

import json
import re
import signal
from dataclasses import replace
from functools import cache
from html.parser import HTMLParser
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import scenarist as sc
from scenarist.cli.export import deliver
from scenarist.master.run.objective_distribution import ObjectiveDistribution
from scenarist.master.twostage.outcomes import RecourseOutcomes
from scenarist.reports import figures
from scenarist.reports.stored import read_result, result_from_dict

from support.commands import run_cli
from support.marks import one_in
from support.paths import ROOT
from support.smps_texts import CORE, STOCH, TIME

EXAMPLES = ROOT / "examples"
STORED = ROOT / "tests" / "formats" / "result-1"
MARKUP_NAME = "<img/src=x>$\\frac{$&amp;"


class Page(HTMLParser):
    """The tags, texts and link targets of an HTML file."""

    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.texts = []
        self.links = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


def newsvendor(demand, **others):
    return sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=demand, **others)


def lone_leader():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    return sc.NashStackelberg([sc.Player(x, (x - 1) ** 2 + y**2)], sc.Player(y, (y - x) ** 2))


class Kind(NamedTuple):
    """How to get one kind of result, and what its page must show."""

    make_problem: Any
    words: str
    figures: int
    options: dict | None = None


def example(name):
    return lambda: sc.read(EXAMPLES / name)


KINDS = {
    "exact": Kind(example("farmer"), "108,390 and is proven optimal", 4),
    "sampled": Kind(
        lambda: newsvendor(stats.uniform(0, 90)), "with 95% confidence", 4, {"workers": 0, "tol": 0.1}
    ),
    "infeasible": Kind(lambda: newsvendor([[1], [2]], y_lower=[[0], [3]]), "is infeasible", 1),
    "market": Kind(example("markets/two_node.toml"), "an equilibrium", 7),
    "game": Kind(example("cournot.py"), "is an equilibrium", 4),
    "nonlinear": Kind(example("tolls.py"), "local optimum", 3),
    "bilevel": Kind(example("pricing.py"), "local optimum", 4, {"starts": 2}),
    "leaders": Kind(lone_leader, "an equilibrium", 3, {"starts": 1}),
    "bidding": Kind(lambda: sc.Bidding(0, 40, [10, 20, 30, 50], 30, [95, 115]), "1,125", 4),
}
# Drawing is slow. With the tests further down, these pages draw each variant of each panel.
DRAWN_BY_DEFAULT = ("sampled", "nonlinear", "bilevel")


@cache
def result_of(kind):
    return sc.solve(KINDS[kind].make_problem(), **(KINDS[kind].options or {}))


@pytest.mark.parametrize(
    "kind",
    [kind if kind in DRAWN_BY_DEFAULT else pytest.param(kind, marks=pytest.mark.more) for kind in KINDS],
)
def test_each_kind_of_result_gives_one_self_contained_page(kind, tmp_path):
    result_of(kind).to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert any(KINDS[kind].words in text for text in page.texts)
    assert page.tags.count("svg") == KINDS[kind].figures
    assert not {"script", "link", "img"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_shows_the_same_directly_or_from_its_file(kind):
    result = result_of(kind).with_distribution()
    assert KINDS[kind].words in result._repr_html_()
    assert len(figures.applicable_panels(result)) == KINDS[kind].figures
    assert sum(result.timing.values()) == pytest.approx(result.seconds)
    again = result_from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert type(again) is type(result)
    assert again.to_dict() == result.to_dict()
    assert str(again) == str(result)
    assert again._repr_html_() == result._repr_html_()


@pytest.mark.parametrize("kind", KINDS)
def test_stored_results_open_whole(kind):
    record = json.loads((STORED / f"{kind}.json").read_text())
    again = read_result(STORED / f"{kind}.json").to_dict()
    assert {name: again[name] for name in record} == record


@pytest.mark.parametrize("count", [3, 500])
def test_the_distribution_is_that_of_the_closed_form(count):
    demand = np.linspace(10, 40, count)
    result = sc.solve(newsvendor(demand[:, None]), workers=0).with_distribution()
    distribution = result.objective_distribution
    costs = result.x[0] - 3 * np.minimum(result.x[0], demand)
    assert np.dot(distribution.values, distribution.probabilities) == pytest.approx(result.objective)
    assert (distribution.values[0], distribution.values[-1]) == pytest.approx((costs.min(), costs.max()))
    assert (distribution.scenarios, distribution.sampled) == (count, False)


def test_a_markets_distribution_has_the_mean_of_its_table():
    for game in ("simultaneous", "nash-stackelberg"):
        firms = {name: {"node": "hub", "cost": 1} for name in "ab"}
        result = sc.solve(sc.Market({"hub": {"intercept": [80, 120], "slope": 1}}, firms, game=game))
        distribution = result.with_distribution().objective_distribution
        total = sum(row["profit"] for row in result.tables["firms"])
        assert np.dot(distribution.values, distribution.probabilities) == pytest.approx(total)


def test_many_values_are_merged_without_moving_their_mean():
    rng = np.random.default_rng(0)
    values = rng.lognormal(size=50_000)
    weights = rng.dirichlet(np.ones(50_000))
    distribution = ObjectiveDistribution.from_values(values, weights)
    assert len(distribution.values) <= 2000
    assert np.dot(distribution.values, distribution.probabilities) == pytest.approx(values @ weights)


def test_plot_draws_the_results_own_numbers():
    result = sc.solve(sc.read(EXAMPLES / "farmer"), cuts="single", workers=0)
    decision, progress, *others = result.plot().axes
    assert [bar.get_width() for bar in decision.patches] == pytest.approx([170, 80, 250])
    assert progress.lines[0].get_ydata()[-1] == result.upper_bound
    assert len(others) == 2
    assert len(result.plot("time").axes) == 1
    with pytest.raises(sc.InputError, match="no figure 'prices'; it has decision, progress"):
        result.plot("prices")


@pytest.mark.parametrize(
    ("backend", "stays_open"), [("module://matplotlib_inline.backend_inline", False), ("QtAgg", True)]
)
def test_a_figure_shown_as_a_cells_value_is_not_shown_again(backend, stays_open, smps, monkeypatch):
    figure = sc.solve(sc.read(smps())).plot("decision")
    assert pyplot.fignum_exists(figure.number)
    monkeypatch.setattr(figures, "get_backend", lambda: backend)
    figure._repr_mimebundle_(include=None, exclude=None)  # as IPython does to display it
    assert pyplot.fignum_exists(figure.number) == stays_open


def test_names_stay_text_in_pages_and_figures(tmp_path):
    nodes = {MARKUP_NAME: {"intercept": 9, "slope": 1}}
    firms = {"</svg>発": {"node": MARKUP_NAME, "cost": 1}}
    result = sc.solve(sc.Market(nodes, firms))
    replace(result, message="<script>").to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert not {"img", "script"} & set(page.tags)
    assert page.texts.count(MARKUP_NAME) == 4  # two figures, two tables
    assert page.texts.count("</svg>発") == 4
    assert "<img" not in result._repr_html_()


def test_the_commands_write_pages_and_keep_names_as_text(smps, tmp_path):
    name = "[bold]\x1b[2J"
    folder = smps(*(re.sub(r"\bX\b", name.replace("\\", r"\\"), text) for text in (CORE, TIME, STOCH)))
    solved = run_cli("solve", folder, "--output", tmp_path / "r.json", "--report", tmp_path / "first.html")
    assert solved.returncode == 0
    assert "[bold]" in solved.stdout
    assert "\x1b" not in solved.stdout
    assert run_cli("report", tmp_path / "r.json").returncode == 0
    assert Page(tmp_path / "r.html").tags == Page(tmp_path / "first.html").tags
    refused = run_cli("report", tmp_path / "r.json", "--output", tmp_path / "r.json")
    assert refused.returncode == 2
    assert "one of the input files" in refused.stderr


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 2}, "needs a later Scenarist"),
        ({"status": "fine"}, "status: cannot be 'fine'"),
        ({"x": {"a": "b"}}, "x.a: cannot be 'b'"),
        ({"history": [{}]}, r"history\[0\].iteration: is missing"),
    ],
)
def test_a_damaged_result_is_refused(change, message):
    with pytest.raises(sc.InputError, match=message):
        result_from_dict(json.loads((STORED / "exact.json").read_text()) | change)


@pytest.mark.parametrize(
    ("kind", "field", "stored", "expected"),
    [
        ("exact", "lower_bound", None, -np.inf),
        ("exact", "upper_bound", None, np.inf),
        ("sampled", "interval", [None, None], (-np.inf, np.inf)),
    ],
)
def test_a_null_bound_is_read_as_the_infinity_that_claims_least(kind, field, stored, expected):
    record = json.loads((STORED / f"{kind}.json").read_text()) | {field: stored}
    assert getattr(result_from_dict(record), field) == expected


def test_a_market_table_that_cannot_be_drawn_is_refused():
    record = json.loads((STORED / "market.json").read_text())
    del record["tables"]["firms"][0]["profit"]
    with pytest.raises(sc.InputError, match=r"tables\.firms\.profit: is missing"):
        result_from_dict(record)


@pytest.mark.parametrize("sent", one_in(2, [signal.SIGINT, signal.SIGTERM]))
def test_a_stop_amid_the_distribution_keeps_the_result(sent, monkeypatch, tmp_path, capsys):
    result = sc.solve(newsvendor([[10], [20]]))
    calls = []

    def interrupt(_):
        calls.append(1)
        signal.raise_signal(sent)

    monkeypatch.setattr(RecourseOutcomes, "distribution", interrupt)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
    try:
        deliver(result, False, tmp_path / "r.json", page=tmp_path / "r.html")
    finally:
        signal.signal(signal.SIGINT, before)
    assert read_result(tmp_path / "r.json").objective == result.objective
    assert len(calls) == 1
    assert Page(tmp_path / "r.html").tags.count("svg") == 3
    assert "no distribution" in capsys.readouterr().err


def test_a_distribution_that_cannot_be_found_is_sought_once(monkeypatch, tmp_path):
    result = sc.solve(newsvendor([[10], [20]]))
    calls = []

    def fail(_):
        calls.append(1)
        raise sc.InputError("no recourse")

    monkeypatch.setattr(RecourseOutcomes, "distribution", fail)
    deliver(result, False, tmp_path / "r.json", page=tmp_path / "r.html")
    assert len(calls) == 1
    assert Page(tmp_path / "r.html").tags.count("svg") == 3
