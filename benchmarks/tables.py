"""Prints the benchmarks' results as Markdown tables."""


def print_header(*titles: object) -> None:
    """Print the titles of a table's columns, and the rule below them."""
    print_row(*titles)
    print("|" + "---|" * len(titles), flush=True)


def print_row(*cells: object) -> None:
    """Print one row of a table at once, since the next may take minutes."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def duration(seconds: float) -> str:
    """Return a time as text, to three significant digits or to the second."""
    return f"{seconds:.0f} s" if seconds >= 100 else f"{seconds:.3g} s"


def more_than_if(cut_short: bool, text: str) -> str:
    """Return a figure, marked as a lower bound if the run that it comes from was cut short."""
    return f"more than {text}" if cut_short else text
