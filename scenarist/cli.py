"""The command line. Commands import what they need when they run, so that --help starts at once."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from scenarist.master.options import Options
from scenarist.problems.errors import InputError
from scenarist.workers.pool.base import PoolError

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2

app = typer.Typer(
    help="Solve two-stage problems under uncertainty. Exit code 0: solved, 1: not solved, 2: bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Problem = Annotated[Path, typer.Argument(help="An SMPS folder, any one of its files, or a .smps list.")]
Samples = Annotated[int | None, typer.Option(help="Use one sample of this many scenarios.")]
Seed = Annotated[int, typer.Option(help="The sample's seed.")]
Json = Annotated[bool, typer.Option("--json", help="Write one JSON object to standard output.")]


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Warnings and errors become single messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except (InputError, PoolError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED) from None
        except KeyboardInterrupt:
            print("Interrupted before there was a result.", file=sys.stderr)
            raise typer.Exit(NOT_SOLVED) from None


@app.command()
def solve(
    path: Problem,
    method: Annotated[str, typer.Option(help="auto, lshaped or extensive.")] = Options.method,
    tol: Annotated[float, typer.Option(help="The relative gap at which the bounds meet.")] = Options.tol,
    samples: Samples = None,
    seed: Seed = Options.seed,
    workers: Annotated[int | None, typer.Option(help="Ray workers; 0 stays in this process.")] = None,
    address: Annotated[str | None, typer.Option(help="A running Ray cluster.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Stop after this many seconds.")] = None,
    max_iterations: Annotated[int | None, typer.Option(help="Stop after this many rounds.")] = None,
    cuts: Annotated[str, typer.Option(help="auto, single, multi, or a number of scenario groups.")] = "auto",
    inexact: Annotated[bool, typer.Option("--inexact/--exact", help="Let subproblems stop early.")] = True,
    epsilon: Annotated[float, typer.Option(help="The first round's relative accuracy.")] = Options.epsilon,
    epsilon_decay: Annotated[float, typer.Option(help="Divides ε after each round.")] = Options.epsilon_decay,
    as_json: Json = False,
    output: Annotated[Path | None, typer.Option(help="Also write the result to this file, as JSON.")] = None,
) -> None:
    """Solve a problem, and print the decision with its bounds."""
    with _plain_messages():
        groups = int(cuts) if cuts.isdecimal() else cuts
        limits = time_limit, max_iterations
        options = Options(
            method, tol, samples, seed, workers, address, *limits, groups, inexact, epsilon, epsilon_decay
        )

        from scenarist import api, display, export
        from scenarist.problems.text import write_files

        problem = api.read(path)
        if output:
            export.check_destination(output, path)
        with display.progress_display() as show:
            result = api.solve(problem, callback=show, **vars(options))
        record = json.dumps(result.to_dict(), allow_nan=False)
        print(record if as_json else display.result_text(result), flush=True)
        if output:
            write_files({output: [record]})
    raise typer.Exit(SOLVED if result.status == "solved" else NOT_SOLVED)


@app.command()
def inspect(path: Problem, as_json: Json = False) -> None:
    """Summarise a problem: its sizes, what is random, and its scenarios."""
    with _plain_messages():
        from scenarist import api, summary

        facts = summary.summarise(api.read(path))
        print(json.dumps(facts) if as_json else summary.summary_text(facts))


@app.command()
def convert(
    source: Problem,
    target: Annotated[
        Path, typer.Argument(help="A .mps file for the extensive form; a folder or .smps for SMPS.")
    ],
    samples: Samples = None,
    seed: Seed = Options.seed,
) -> None:
    """Write a problem, or the sample that solve would draw, as SMPS or as its extensive form."""
    with _plain_messages():
        from scenarist import export

        for path in export.convert(source, target, Options(method="extensive", samples=samples, seed=seed)):
            print(f"Wrote {path}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    app(prog_name="scenarist")
