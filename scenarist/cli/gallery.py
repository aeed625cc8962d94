"""The bundled examples: their list, and copies of them for a user to change."""

from importlib.resources import files
from pathlib import Path

from scenarist.problems.core.errors import InputError
from scenarist.problems.io.text import write_files

# By name: the file or folder, what to run in it if it is a folder of several, and what it shows.
EXAMPLES = {
    "farmer": ("farmer", "", "Crops under three harvests (SMPS)"),
    "microgrid": ("microgrid", "", "Sizing an island's power system (SMPS)"),
    "newsvendor": ("newsvendor", "newsvendor.py", "A bakery, with scenarios in a CSV file (CVXPY)"),
    "dispatch": ("dispatch.py", "", "Unit commitment against wind and load (CVXPY, integer, CVaR)"),
    "cournot": ("cournot.py", "", "Three firms sell capacity (Nash game)"),
    "markets": ("markets", "loop.toml", "Electricity markets with forward contracts (TOML)"),
    "tolls": ("tolls.py", "", "A road toll (MPCC)"),
    "stackelberg": ("stackelberg.py", "", "A leader and Cournot followers (stochastic MPCC)"),
    "pricing": ("pricing.py", "", "Day and night tariffs (bilevel program)"),
    "bidding": ("bidding.py", "", "A generator's bids (strategic bidding)"),
    "experiments": ("experiments", "table-3.1.toml", "Plans that redo tables of Shanbhag (2005)"),
}


def listing() -> str:
    lines = [f"{name:13}{about}" for name, (*_, about) in EXAMPLES.items()]
    return "\n".join([*lines, "", "Write one out with: scenarist example NAME [FOLDER]"])


def write_example(name: str, folder: Path) -> str:
    """Returns what to tell the user. A file that they have changed is never replaced."""
    if name not in EXAMPLES:
        raise InputError(f"there is no example {name!r}; they are {', '.join(EXAMPLES)}")
    entry, main, _ = EXAMPLES[name]
    source, target = files("scenarist.examples") / entry, folder / entry
    copies = {target / own.name: own for own in source.iterdir()} if source.is_dir() else {target: source}
    contents = {path: own.read_text("utf-8").splitlines() for path, own in copies.items() if own.is_file()}
    for path, lines in contents.items():
        if path.exists() and (path.is_dir() or path.read_text("utf-8", "replace").splitlines() != lines):
            raise InputError(f"{path}: exists and differs from the example; name another folder")
    write_files(contents)
    command, given = "experiment" if name == "experiments" else "solve", str(target / main)
    return f"Wrote {target}. Run it with:\n  scenarist {command} " + (f'"{given}"' if " " in given else given)
