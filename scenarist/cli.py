"""The command line. Commands import what they need when they run, so that --help starts at once."""

import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarist import ampl
from scenarist.master.options import METHODS, PARTS, QUANTILES, SCHEMES, SUBSETS, Options
from scenarist.problems.errors import InputError
from scenarist.workers.pool.base import PoolError

SOLVED, NOT_SOLVED, BAD_INPUT = 0, 1, 2

app = typer.Typer(
    help="Solve two-stage problems under uncertainty. Exit code 0: solved, 1: not solved, 2: bad input.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Problem = Annotated[
    Path, typer.Argument(help="SMPS (a folder, file or list), an AMPL .nl, a market .toml, or a .py model.")
]
Samples = Annotated[int | None, typer.Option(help="Use a sample of this many scenarios.")]
Seed = Annotated[int, typer.Option(help="The seed of all samples.")]
Sampling = Annotated[str, typer.Option(help=f"How samples are drawn: {', '.join(SCHEMES)}.")]
Confidence = Annotated[float, typer.Option(help="The level of confidence intervals.")]
Tol = Annotated[
    float | None, typer.Option(help="The gap to reach: 1e-6; 0.01 for an interval; a residual of 1e-8.")
]
CvarLevel = Annotated[float | None, typer.Option(help="CVaR is the mean beyond this quantile (0.95).")]
CvarWeight = Annotated[float | None, typer.Option(help="The objective is (1 − this) × mean + this × CVaR.")]
Workers = Annotated[int | None, typer.Option(help="Ray workers; 0 stays in this process.")]
Address = Annotated[str | None, typer.Option(help="A running Ray cluster.")]
Json = Annotated[bool, typer.Option("--json", help="Write one JSON object to standard output.")]
Output = Annotated[Path | None, typer.Option(help="Also write the result to this file, as JSON.")]


def _part(role: str, name: str) -> Any:
    return typer.Option(help=f"{role} in the interior-point method: {', '.join(PARTS[name])}.")


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Warnings and errors become single messages on standard error."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            yield
        except (InputError, PoolError) as error:
            print(f"error: {error}", file=sys.stderr)
            raise SystemExit(BAD_INPUT if isinstance(error, InputError) else NOT_SOLVED) from None
        except KeyboardInterrupt:
            print("Interrupted before there was a result.", file=sys.stderr)
            raise SystemExit(NOT_SOLVED) from None


@app.command()
def solve(
    path: Problem,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(METHODS)}.")] = Options.method,
    tol: Tol = None,
    abs_tol: Annotated[float | None, typer.Option(help="An absolute gap that is enough.")] = None,
    samples: Samples = None,
    seed: Seed = Options.seed,
    sampling: Sampling = Options.sampling,
    confidence: Confidence = Options.confidence,
    cvar_level: CvarLevel = None,
    cvar_weight: CvarWeight = None,
    workers: Workers = None,
    address: Address = None,
    time_limit: Annotated[float | None, typer.Option(help="Stop after this many seconds.")] = None,
    max_iterations: Annotated[int | None, typer.Option(help="Stop after this many rounds.")] = None,
    cuts: Annotated[str, typer.Option(help="auto, single, multi, or a number of scenario groups.")] = "auto",
    inexact: Annotated[bool, typer.Option("--inexact/--exact", help="Let subproblems stop early.")] = True,
    epsilon: Annotated[float, typer.Option(help="The first round's relative accuracy.")] = Options.epsilon,
    epsilon_decay: Annotated[float, typer.Option(help="Divides ε after each round.")] = Options.epsilon_decay,
    beta: Annotated[
        float, typer.Option(help="Standard errors by which sampled cuts are lowered.")
    ] = Options.beta,
    subset: Annotated[
        str, typer.Option(help=f"Which scenarios early rounds solve: {', '.join(SUBSETS)}.")
    ] = Options.subset,
    complementarity: Annotated[str | None, _part("How pairs are treated", "complementarity")] = None,
    step: Annotated[str | None, _part("How Newton systems are solved", "step")] = None,
    acceptance: Annotated[str | None, _part("How steps are accepted", "acceptance")] = None,
    barrier: Annotated[str | None, _part("How μ falls", "barrier")] = None,
    starts: Annotated[
        int | None, typer.Option(help="Solve a nonlinear problem from this many starts.")
    ] = None,
    as_json: Json = False,
    output: Annotated[
        Path | None, typer.Option(help="Also write the result as JSON, or to a .csv the decision.")
    ] = None,
    outcomes: Annotated[
        Path | None, typer.Option(help="Write each scenario's outcome to this CSV file.")
    ] = None,
) -> None:
    """Solve a problem, and print the decision with its bounds."""
    with _plain_messages():
        options = Options.among(locals() | {"cuts": int(cuts) if cuts.isdecimal() else cuts})

        from scenarist import api, display, export
        from scenarist.problems.nonlinear.problem import MPCC

        problem = api.read(path)
        if output and outcomes and output.resolve() == outcomes.resolve():
            raise InputError(f"{output}: --output and --outcomes name the same file")
        for destination in filter(None, (output, outcomes)):
            export.check_destination(destination, path)
        if outcomes and isinstance(problem, MPCC):
            raise InputError(f"--outcomes: {path} is deterministic, so it has no scenarios")
        with display.progress_display() as show:
            result = api.solve(problem, callback=show, **vars(options))
        table = output if output and output.suffix.lower() == ".csv" else None
        _report(result.to_dict(), None if as_json else display.result_text(result), None if table else output)
        for target, write in ((table, result.to_csv), (outcomes, result.outcomes_to_csv)):
            if target and result.x is None:
                print(f"warning: there is no decision, so {target} was not written", file=sys.stderr)
            elif target:
                write(target)
    raise typer.Exit(SOLVED if result.status == "solved" else NOT_SOLVED)


@app.command()
def evaluate(
    path: Problem,
    decision: Annotated[
        Path | None, typer.Option(help="A saved result, or names and values as JSON or CSV.")
    ] = None,
    x: Annotated[str | None, typer.Option("--x", help="The decision's values, such as 170,80,250.")] = None,
    quantiles: Annotated[str, typer.Option(help="The levels to report.")] = ",".join(map(str, QUANTILES)),
    vss: Annotated[bool, typer.Option("--vss", help="Find the value of the stochastic solution.")] = False,
    evpi: Annotated[bool, typer.Option("--evpi", help="Find the value of perfect information.")] = False,
    samples: Samples = None,
    seed: Seed = Options.seed,
    sampling: Sampling = Options.sampling,
    confidence: Confidence = Options.confidence,
    cvar_level: CvarLevel = None,
    cvar_weight: CvarWeight = None,
    tol: Tol = None,
    workers: Workers = None,
    address: Address = None,
    as_json: Json = False,
    output: Output = None,
) -> None:
    """Report what a decision costs; without one, the optimal decision."""
    options = {name: value for name, value in locals().items() if hasattr(Options, name)}
    with _plain_messages():
        if decision and x is not None:
            raise InputError("give the decision by --decision or by --x, not both")
        levels, given = _numbers("--quantiles", quantiles), None if x is None else _numbers("--x", x)

        from scenarist import api, display, export
        from scenarist.problems.twostage.decision import checked_decision, read_decision

        problem = api.read(path)
        if output:
            export.check_destination(output, path, decision)
        chosen = (
            checked_decision(api._checked(problem), read_decision(decision), str(decision))
            if decision
            else given
        )
        found = api.evaluate(problem, chosen, quantiles=levels, vss=vss, evpi=evpi, **options)
        _report(found.to_dict(), None if as_json else display.evaluation_text(found), output)


def _numbers(option: str, text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: expected numbers with commas between them, got {text!r}") from None


def _report(record: dict[str, Any], text: str | None, output: Path | None) -> None:
    from scenarist.problems.text import write_files

    encoded = json.dumps(record, allow_nan=False)
    print(encoded if text is None else text, flush=True)
    if output:
        write_files({output: [encoded]})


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
    sampling: Sampling = Options.sampling,
) -> None:
    """Write a problem, or the sample that solve would draw, as SMPS or as its extensive form."""
    with _plain_messages():
        from scenarist import export

        for path in export.convert(source, target, Options(samples=samples, seed=seed, sampling=sampling)):
            print(f"Wrote {path}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    if ampl.is_call(sys.argv[1:]):
        with _plain_messages():
            ampl.answer(sys.argv[1:])
        sys.exit(0)
    app(prog_name="scenarist")
