"""The arguments that several commands take."""

import inspect
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from scenarist.master.families import checked_options, method_names
from scenarist.master.run.options import DECLARED, DEFAULTS
from scenarist.reports.messages import plain_messages

Command = Callable[..., None]
Problem = Annotated[
    Path, typer.Argument(help="SMPS (a folder, file or list), an AMPL .nl, a market .toml, or a .py model.")
]
Maximize = Annotated[
    bool, typer.Option("--maximize", help="Maximise an SMPS problem whose core file states no sense.")
]
Json = Annotated[bool, typer.Option("--json", help="Write one JSON object to standard output.")]
Output = Annotated[Path | None, typer.Option(help="Also write the result to this file, as JSON.")]
ResultFile = Annotated[
    Path | None, typer.Option(help="Also write the result as JSON, or to a .csv the decision.")
]
ReportFile = Annotated[Path | None, typer.Option(help="Also write a report to this HTML file.")]


def _flag(name: str) -> inspect.Parameter:
    """Return the parameter from which Typer makes the flag of an option."""
    declared = DECLARED[name]
    default = DEFAULTS[name]
    help = f"One of {', '.join(method_names())}." if name == "method" else declared.help
    spellings = [declared.flag] if declared.flag else []
    value_type = declared.check.text_type | None if default is None else declared.check.text_type
    annotation: Any = Annotated[value_type, typer.Option(*spellings, help=help)]
    return inspect.Parameter(
        name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=default, annotation=annotation
    )


def with_options(names: Iterable[str], checked: bool = True) -> Callable[[Command], Command]:
    """Give a command a flag for each of these options, in the place of its parameter `options`.

    That parameter then gets the `Options`, or if they are not to be `checked` yet, their values by name.
    """
    flags = [_flag(name) for name in names]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            values = {flag.name: given.pop(flag.name) for flag in flags}
            if values.get("cuts", "").isdecimal():  # the one option that takes a word or a number
                values["cuts"] = int(values["cuts"])
            with plain_messages():
                command(options=checked_options(values) if checked else values, **given)

        parameters = []
        for parameter in inspect.signature(command).parameters.values():
            parameters += flags if parameter.name == "options" else [parameter]
        keywords = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]
        run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
