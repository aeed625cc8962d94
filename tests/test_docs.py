import re

import pytest
from conftest import ROOT, run_cli

import scenarist as sc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(code, id=page.name)
    for page in PAGES
    for code in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_prints_what_it_says(code, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_the_market_file_in_the_manual_is_solved(tmp_path):
    page = (ROOT / "docs" / "markets.md").read_text(encoding="utf-8")
    (tmp_path / "market.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert sc.solve(sc.read(tmp_path / "market.toml")).tables["lines"][0]["flow"] > 40


def test_the_plan_in_the_manual_is_run(tmp_path):
    page = (ROOT / "docs" / "experiments.md").read_text(encoding="utf-8")
    (tmp_path / "plan.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert run_cli("experiment", tmp_path / "plan.toml").returncode == 0
