"""The command line."""

import sys


def main() -> None:
    """Run the command that the program's arguments name."""
    from scenarist.cli import ampl
    from scenarist.cli.commands import app
    from scenarist.reports.messages import plain_messages

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # names need not fit the terminal's encoding
    if ampl.is_call(sys.argv[1:]):
        with plain_messages():
            ampl.answer(sys.argv[1:])
        sys.exit(0)
    app(prog_name="scenarist")
