"""The bundled examples: their list, and copies of them for a user to change."""

from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.text import write_files


class Example(NamedTuple):
    """One bundled example."""

    path: str  # its file or folder
    about: str
    main: str = ""  # the file to run, if the path is a folder of several
    command: str = "solve"


EXAMPLES = {
    "farmer": Example("farmer", "Crops under three harvests (SMPS)"),
    "microgrid": Example("microgrid", "Sizing an island's power system (SMPS)"),
    "newsvendor": Example("newsvendor", "A bakery, with scenarios in a CSV file (CVXPY)", "newsvendor.py"),
    "dispatch": Example("dispatch.py", "Unit commitment against wind and load (CVXPY, integer, CVaR)"),
    "cournot": Example("cournot.py", "Three firms sell capacity (Nash game)"),
    "markets": Example("markets", "Electricity markets with forward contracts (TOML)", "loop.toml"),
    "tolls": Example("tolls.py", "A road toll (MPCC)"),
    "stackelberg": Example("stackelberg.py", "A leader and Cournot followers (stochastic MPCC)"),
    "pricing": Example("pricing.py", "Day and night tariffs (bilevel program)"),
    "bidding": Example("bidding.py", "A generator's bids (strategic bidding)"),
    "experiments": Example(
        "experiments", "Plans that redo tables of Shanbhag (2005)", "table-3.1.toml", "experiment"
    ),
}


def listing() -> str:
    """Return the text that lists the examples."""
    lines = [f"{name:13}{example.about}" for name, example in EXAMPLES.items()]
    return "\n".join([*lines, "", "Write one out with: scenarist example NAME [FOLDER]"])


def write_example(name: str, folder: Path) -> str:
    """Copy an example into a folder, and return how to run it. A file that differs is never replaced."""
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; they are {', '.join(EXAMPLES)}")
    example = EXAMPLES[name]
    source = files("scenarist.examples") / example.path
    target = folder / example.path
    originals = (
        {target / file.name: file for file in source.iterdir()} if source.is_dir() else {target: source}
    )
    contents = {
        path: file.read_text("utf-8").splitlines() for path, file in originals.items() if file.is_file()
    }
    for path, lines in contents.items():
        if path.exists() and (path.is_dir() or path.read_text("utf-8", "replace").splitlines() != lines):
            raise InputError(f"{path}: exists and differs from the example; name another folder")
    write_files(contents)
    argument = str(target / example.main)
    if " " in argument:
        argument = f'"{argument}"'
    return f"Wrote {target}. Run it with:\n  scenarist {example.command} {argument}"
