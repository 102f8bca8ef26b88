"""The `dsoflex` command.

Commands import what they need when they run, so that help is quick. A command's docstring is its
help text.
"""

import os
import signal
import sys
from typing import Annotated

import typer

from dsoflex.cli import (
    analysis_commands,
    home_commands,
    init_command,
    input_commands,
    period_commands,
    study_commands,
)
from dsoflex.cli.console import BAD_INPUT, FAILED, print_stderr
from dsoflex.core.errors import InputError
from dsoflex.core.runtime.collector import collect_seldom
from dsoflex.core.runtime.streams import escape_unencodable_output, standard_streams

_MAX_PROBLEMS_SHOWN = 50

app = typer.Typer(
    help="Can the households on a low-voltage feeder keep it within limits, and will they deliver?",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    study_commands.run,
    study_commands.report,
    study_commands.s2,
    study_commands.cases,
    analysis_commands.sweep,
    analysis_commands.hosting,
    analysis_commands.audit,
    period_commands.year,
    period_commands.appraise,
    init_command.init,
    input_commands.inspect,
    input_commands.forecast,
    home_commands.offer,
    home_commands.check,
    home_commands.respond,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"dsoflex {version('dsoflex')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Runs the command line. Its exit code does not depend on what its output can show."""
    collect_seldom()
    # Studies use BLAS on one thread. Its other threads would only spin while the libraries load.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would search every installed package for plug-ins.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Termination unwinds like Ctrl-C, so that a draft of the results is cleared away.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with standard_streams():
        escape_unencodable_output()
        _run_command()


def _run_command() -> None:
    """Turns errors into messages and exit codes."""
    try:
        app(prog_name="dsoflex")
    except SystemExit as exit_request:
        if exit_request.code != 128 + signal.SIGINT:
            raise
        print_stderr("Interrupted. Earlier results are as they were.")
        sys.exit(FAILED)
    except InputError as error:
        print_stderr(f"Bad input ({len(error.faults)}):")
        for problem in error.faults[:_MAX_PROBLEMS_SHOWN]:
            print_stderr(f"  {problem}")
        if len(error.faults) > _MAX_PROBLEMS_SHOWN:
            print_stderr(f"  and {len(error.faults) - _MAX_PROBLEMS_SHOWN} more")
        sys.exit(BAD_INPUT)
    except Exception as error:
        if os.environ.get("DSOFLEX_TRACEBACK"):
            raise
        print_stderr(f"dsoflex failed: {type(error).__name__}: {error}")
        print_stderr("Set DSOFLEX_TRACEBACK=1 to see where.")
        sys.exit(FAILED)
