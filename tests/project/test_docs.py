import re
import shlex
import shutil

import pytest
from typer.main import get_command

import scenarist as sc
from scenarist.cli.commands import app
from scenarist.master.run.options import DECLARED

from support.commands import run_cli
from support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {
    page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    for page in PAGES
}


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_a_pages_code_prints_what_it_says(page, capsys, monkeypatch, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    code = "".join(BLOCKS[page])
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


def test_every_link_leads_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
            text = (page.parent / target if target else page).read_text(encoding="utf-8")
            anchors = [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
                for heading in re.findall(r"(?m)^#+ (.*)", text)
            ]
            assert not anchor or anchor in anchors, f"{page.name}: {target}#{anchor}"


def test_every_source_path_in_the_manual_exists():
    folders = "scenarist|master|workers|problems|tests|benchmarks|examples|deploy"
    for page in PAGES:
        paths = re.findall(rf"`((?:{folders})/[a-z_./]*)`", page.read_text(encoding="utf-8"))
        assert [path for path in paths if not (ROOT / path).exists()] == [], page.name


def test_the_references_name_everything_public():
    api, commands = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "commands.md"))
    assert [name for name in (*sc.__all__, *DECLARED) if f"`{name}" not in api] == []
    assert [name for name in get_command(app).commands if f"`{name}" not in commands] == []


def test_the_tutorials_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines()
    for line in lines:
        done = run_cli(*shlex.split(line, True)[1:])
        assert done.returncode == 0, done.stderr
    assert len(lines) > 3
    assert (tmp_path / "farmer.html").exists()
