"""The command line. Commands import what they need when they run, so that --help starts at once."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarist.cli import job_commands
from scenarist.cli.arguments import Json, Maximize, Output, Problem, ReportFile, ResultFile, with_options
from scenarist.master.families import family_of
from scenarist.master.run.options import DECLARED, QUANTILES, Options
from scenarist.problems.core.errors import InputError
from scenarist.reports.messages import NOT_SOLVED, SOLVED, plain_messages

EVALUATION_OPTIONS = (
    "samples",
    "seed",
    "sampling",
    "confidence",
    "cvar_level",
    "cvar_weight",
    "tol",
    "workers",
    "address",
)

app = typer.Typer(
    help="Solve two-stage problems under uncertainty. Exit code 0: solved, 1: not solved, 2: bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

app.add_typer(job_commands.app, name="job")


@app.command()
@with_options(DECLARED)
def solve(
    path: Problem,
    options: Options,
    as_json: Json = False,
    output: ResultFile = None,
    outcomes: Annotated[
        Path | None, typer.Option(help="Write each scenario's outcome to this CSV file.")
    ] = None,
    report: ReportFile = None,
    maximize: Maximize = False,
) -> None:
    """Solve a problem, and print the decision with its bounds."""
    from scenarist import api
    from scenarist.cli import export
    from scenarist.reports import live

    problem = api.read(path, maximize)
    export.check_destinations({"--output": output, "--outcomes": outcomes, "--report": report}, path)
    if outcomes and not family_of(problem).has_scenarios:
        raise InputError(f"--outcomes: {path} is deterministic, so it has no scenarios")
    with live.progress_display() as show:
        result = api.solve(problem, callback=show, **options.as_keywords())
    export.deliver(result, as_json, output, outcomes, report, path.resolve().name)
    raise typer.Exit(SOLVED if result.status == "solved" else NOT_SOLVED)


@app.command()
@with_options(EVALUATION_OPTIONS, checked=False)
def evaluate(
    path: Problem,
    decision: Annotated[
        Path | None, typer.Option(help="A saved result, or names and values as JSON or CSV.")
    ] = None,
    x: Annotated[str | None, typer.Option("--x", help="The decision's values, such as 170,80,250.")] = None,
    quantiles: Annotated[str, typer.Option(help="The levels to report.")] = ",".join(map(str, QUANTILES)),
    vss: Annotated[bool, typer.Option("--vss", help="Find the value of the stochastic solution.")] = False,
    evpi: Annotated[bool, typer.Option("--evpi", help="Find the value of perfect information.")] = False,
    *,
    options: dict[str, Any],
    as_json: Json = False,
    output: Output = None,
    maximize: Maximize = False,
) -> None:
    """Report what a decision costs; without one, the optimal decision."""
    if decision and x is not None:
        raise InputError("give the decision by --decision or by --x, not both")
    levels = _numbers("--quantiles", quantiles)
    given = None if x is None else _numbers("--x", x)

    from scenarist import api
    from scenarist.cli import export
    from scenarist.problems.io.tables.decision_file import read_decision

    problem = api.read(path, maximize)
    if output:
        export.check_destination(output, path, decision)
    if decision:
        given = read_decision(decision)
    evaluation = api.evaluate_decision(problem, given, str(decision or "x"), levels, vss, evpi, options)
    export.write_json(evaluation.to_dict(), None if as_json else str(evaluation), output)


def _numbers(option: str, text: str) -> list[float]:
    """Return the numbers that were given to a flag with commas between them."""
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: expected numbers with commas between them, got {text!r}") from None


@app.command("report")
def report_of(
    result: Annotated[Path, typer.Argument(help="A JSON file that --output wrote.")],
    output: Annotated[
        Path | None, typer.Option("--output", "--report", help="The page; by default beside the result.")
    ] = None,
) -> None:
    """Write a saved result as one self-contained HTML page."""
    with plain_messages():
        from scenarist.cli import export
        from scenarist.reports import stored
        from scenarist.reports.views import write_report

        stored_result = stored.read_result(result)
        page = output or result.with_suffix(".html")
        export.check_destination(page, other_input=result)
        write_report(stored_result, page, result.name)
        print(f"Wrote {page}")


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Without one, the examples are listed.")] = None,
    folder: Annotated[Path, typer.Argument(help="Where to write it.")] = Path(),
) -> None:
    """List the bundled examples, or write one out."""
    with plain_messages():
        from scenarist.cli import gallery

        print(gallery.listing() if name is None else gallery.write_example(name, folder))


@app.command()
@with_options(("workers", "address"))
def experiment(
    plan: Annotated[Path, typer.Argument(help="A .toml file with problems, sizes, methods and seeds.")],
    output: Annotated[
        Path | None, typer.Option(help="The folder of results; PLAN-results beside the plan.")
    ] = None,
    *,
    options: Options,
    retry: Annotated[bool, typer.Option("--retry", help="Make the runs that failed again.")] = False,
) -> None:
    """Run a grid, with a CSV row for each run, and draw it. The same command resumes."""
    from scenarist.experiments.plan import read_plan
    from scenarist.experiments.sweep import run_experiment

    solved = run_experiment(read_plan(plan), output or plan.with_name(f"{plan.stem}-results"), options, retry)
    raise typer.Exit(SOLVED if solved else NOT_SOLVED)


@app.command()
def inspect(path: Problem, as_json: Json = False, maximize: Maximize = False) -> None:
    """Summarise a problem: its sizes, what is random, and its scenarios."""
    with plain_messages():
        from scenarist import api
        from scenarist.cli import summary

        problem = api.read(path, maximize)
        facts = family_of(problem).describe(problem)
        print(json.dumps(facts) if as_json else summary.summary_text(facts))


@app.command()
@with_options(("samples", "seed", "sampling"))
def convert(
    source: Problem,
    target: Annotated[
        Path, typer.Argument(help="A .mps file for the extensive form; a folder or .smps for SMPS.")
    ],
    options: Options,
    maximize: Maximize = False,
) -> None:
    """Write a problem, or the sample that solve would draw, as SMPS or as its extensive form."""
    from scenarist.cli import export

    for path in export.convert(source, target, options, maximize):
        print(f"Wrote {path}")
