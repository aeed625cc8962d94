"""The arguments that several commands take."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarist.master.run.options import METHODS, PARTS, REFORMULATIONS, SCHEMES, SUBSETS, Options
from scenarist.reports.messages import plain_messages

Command = Callable[..., None]
Problem = Annotated[
    Path, typer.Argument(help="SMPS (a folder, file or list), an AMPL .nl, a market .toml, or a .py model.")
]
Maximize = Annotated[
    bool, typer.Option("--maximize", help="Maximise an SMPS problem whose core file states no sense.")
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
ResultFile = Annotated[
    Path | None, typer.Option(help="Also write the result as JSON, or to a .csv the decision.")
]
ReportFile = Annotated[Path | None, typer.Option(help="Also write a report to this HTML file.")]


def _part(role: str, name: str) -> Any:
    return typer.Option(help=f"{role} in the interior-point method: {', '.join(PARTS[name])}.")


def _solve_options(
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
    checkpoint: Annotated[
        Path | None, typer.Option(help="Save the run in this folder, and resume from it.")
    ] = None,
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
    reformulation: Annotated[
        str | None, typer.Option(help=f"Of a bilevel program: {', '.join(REFORMULATIONS)}.")
    ] = None,
) -> Options:
    return Options.among(locals() | {"cuts": int(cuts) if cuts.isdecimal() else cuts})


def with_solve_options(*omitted: str) -> Callable[[Command], Command]:
    """Gives a command a flag for each option of a solve, in the place of its parameter `options`."""
    flags = {
        name: flag
        for name, flag in inspect.signature(_solve_options).parameters.items()
        if name not in omitted
    }

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            with plain_messages():
                options = _solve_options(**{name: given.pop(name) for name in flags})
                command(options=options, **given)

        parameters = [
            parameter
            for name, own in inspect.signature(command).parameters.items()
            for parameter in (flags.values() if name == "options" else [own])
        ]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
