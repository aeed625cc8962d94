import json
import re
import signal
from dataclasses import replace
from html.parser import HTMLParser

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
from scenarist.reports.stored import read_result, result_from

from support.commands import run_cli
from support.paths import ROOT
from support.smps_texts import CORE, STOCH, TIME

EXAMPLES, STORED = ROOT / "examples", ROOT / "tests" / "formats" / "result-1"
HOSTILE = "<img/src=x>$\\frac{$&amp;"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("src", "href"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


def newsvendor(demand, **more):
    return sc.TwoStageQP(c=[1], d=[-3], T=[[-1]], W=[[1]], h_upper=[0], y_upper=demand, **more)


def lone_leader():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    return sc.NashStackelberg([sc.Player(x, (x - 1) ** 2 + y**2)], sc.Player(y, (y - x) ** 2))


KINDS = {
    "exact": (lambda: sc.solve(sc.read(EXAMPLES / "farmer")), "108,390 and is proven optimal", 4),
    "sampled": (lambda: sc.solve(newsvendor(stats.uniform(0, 90)), workers=0), "with 95% confidence", 4),
    "infeasible": (lambda: sc.solve(newsvendor([[1], [2]], y_lower=[[0], [3]])), "is infeasible", 1),
    "market": (lambda: sc.solve(sc.read(EXAMPLES / "markets" / "two_node.toml")), "an equilibrium", 7),
    "game": (lambda: sc.solve(sc.read(EXAMPLES / "cournot.py")), "is an equilibrium", 4),
    "nonlinear": (lambda: sc.solve(sc.read(EXAMPLES / "tolls.py")), "local optimum", 3),
    "bilevel": (lambda: sc.solve(sc.read(EXAMPLES / "pricing.py"), starts=2), "local optimum", 4),
    "leaders": (lambda: sc.solve(lone_leader(), starts=1), "an equilibrium", 3),
    "bidding": (lambda: sc.solve(sc.Bidding(0, 40, [10, 20, 30, 50], 30, [95, 115])), "1,125", 4),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_gives_one_page_directly_or_from_its_file(kind, tmp_path):
    solve, words, figures = KINDS[kind]
    result = solve()
    result.to_html(tmp_path / "direct.html")
    page = Page(tmp_path / "direct.html")
    assert any(words in text for text in page.texts)
    assert page.tags.count("svg") == figures
    assert not {"script", "link", "img"} & set(page.tags) and all(own[0] == "#" for own in page.links)
    assert sum(result.timing.values()) == pytest.approx(result.seconds)
    again = result_from(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert type(again) is type(result) and again.to_dict() == result.to_dict()
    assert (str(again), again._repr_html_()) == (str(result), result._repr_html_())


@pytest.mark.parametrize("kind", KINDS)
def test_stored_results_open_whole(kind):
    record = json.loads((STORED / f"{kind}.json").read_text())
    again = read_result(STORED / f"{kind}.json").to_dict()
    assert {name: again[name] for name in record} == record


@pytest.mark.parametrize("count", [3, 500])
def test_the_distribution_is_that_of_the_closed_form(count):
    demand = np.linspace(10, 40, count)
    result = sc.solve(newsvendor(demand[:, None]), workers=0).with_distribution()
    found, costs = result.objective_distribution, result.x[0] - 3 * np.minimum(result.x[0], demand)
    assert np.dot(found.values, found.probabilities) == pytest.approx(result.objective)
    assert (found.values[0], found.values[-1]) == pytest.approx((costs.min(), costs.max()))
    assert (found.scenarios, found.sampled) == (count, False)


def test_a_markets_distribution_has_the_mean_of_its_table():
    for game in ("simultaneous", "nash-stackelberg"):
        firms = {name: {"node": "hub", "cost": 1} for name in "ab"}
        result = sc.solve(sc.Market({"hub": {"intercept": [80, 120], "slope": 1}}, firms, game=game))
        found = result.with_distribution().objective_distribution
        total = sum(row["profit"] for row in result.tables["firms"])
        assert np.dot(found.values, found.probabilities) == pytest.approx(total)


def test_many_values_are_merged_without_moving_their_mean():
    rng = np.random.default_rng(0)
    values, weights = rng.lognormal(size=50_000), rng.dirichlet(np.ones(50_000))
    found = ObjectiveDistribution.from_values(values, weights)
    assert len(found.values) <= 2000
    assert np.dot(found.values, found.probabilities) == pytest.approx(values @ weights)


def test_plot_draws_the_results_own_numbers():
    result = sc.solve(sc.read(EXAMPLES / "farmer"), cuts="single", workers=0)
    decision, progress, *others = result.plot().axes
    assert [bar.get_width() for bar in decision.patches] == pytest.approx([170, 80, 250])
    assert progress.lines[0].get_ydata()[-1] == result.upper_bound and len(others) == 2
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
    nodes, firms = {HOSTILE: {"intercept": 9, "slope": 1}}, {"</svg>発": {"node": HOSTILE, "cost": 1}}
    result = sc.solve(sc.Market(nodes, firms))
    replace(result, message="<script>").to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert not {"img", "script"} & set(page.tags)
    assert page.texts.count(HOSTILE) == 4 and page.texts.count("</svg>発") == 4  # two figures, two tables
    assert "<img" not in result._repr_html_()


def test_the_commands_write_pages_and_keep_names_as_text(smps, tmp_path):
    name = "[bold]\x1b[2J"
    folder = smps(*(re.sub(r"\bX\b", name.replace("\\", r"\\"), own) for own in (CORE, TIME, STOCH)))
    solved = run_cli("solve", folder, "--output", tmp_path / "r.json", "--report", tmp_path / "first.html")
    assert solved.returncode == 0 and "[bold]" in solved.stdout and "\x1b" not in solved.stdout
    assert run_cli("report", tmp_path / "r.json").returncode == 0
    assert Page(tmp_path / "r.html").tags == Page(tmp_path / "first.html").tags
    refused = run_cli("report", tmp_path / "r.json", "--output", tmp_path / "r.json")
    assert refused.returncode == 2 and "one of the input files" in refused.stderr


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
        result_from(json.loads((STORED / "exact.json").read_text()) | change)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_amid_the_distribution_keeps_the_result(sent, monkeypatch, tmp_path, capsys):
    result, calls = sc.solve(newsvendor([[10], [20]])), []
    monkeypatch.setattr(
        RecourseOutcomes, "distribution", lambda _: (calls.append(1), signal.raise_signal(sent))
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
    try:
        deliver(result, False, tmp_path / "r.json", page=tmp_path / "r.html")
    finally:
        signal.signal(signal.SIGINT, before)
    assert read_result(tmp_path / "r.json").objective == result.objective and len(calls) == 1
    assert Page(tmp_path / "r.html").tags.count("svg") == 3
    assert "no distribution" in capsys.readouterr().err


def test_a_distribution_that_cannot_be_found_is_sought_once(monkeypatch, tmp_path):
    result, calls = sc.solve(newsvendor([[10], [20]])), []

    def fail(_):
        calls.append(1)
        raise sc.InputError("no recourse")

    monkeypatch.setattr(RecourseOutcomes, "distribution", fail)
    deliver(result, False, tmp_path / "r.json", page=tmp_path / "r.html")
    assert len(calls) == 1 and Page(tmp_path / "r.html").tags.count("svg") == 3
