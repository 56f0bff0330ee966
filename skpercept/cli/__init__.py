"""The ``skpercept`` command. Nothing here imports a scientific library until a command runs."""

import io
import sys
from typing import Annotated

import typer

from skpercept import __version__
from skpercept.cli._commands import (
    batch,
    compare,
    degrade,
    demo,
    evaluate,
    export,
    fetch,
    listen,
    rank,
    train,
)
from skpercept.cli._console import set_command_options
from skpercept.cli._wildcards import expand_wildcards

__all__ = ["main"]

_SHELL_LEAVES_WILDCARDS = sys.platform == "win32"

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Rich's tables cut long option names in a terminal of 80 columns.
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"skpercept {__version__}")
        raise typer.Exit


@app.callback()
def _before_command(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Measure how different two sounds are to a listener."""
    # The console needs the options of the command, to leave out advice about any others.
    command = context.command.commands[context.invoked_subcommand]  # type: ignore[attr-defined]
    options = []
    for parameter in command.params:
        options += parameter.opts + parameter.secondary_opts
    set_command_options(options)


for _module in (demo, compare, batch, rank, fetch, evaluate, train, degrade, listen, export):
    # Without short_help, the list of commands would cut each summary at the end of one line.
    _summary = (_module.command.__doc__ or "").partition("\n\n")[0]
    app.command(_module.__name__.rpartition(".")[2], short_help=_summary)(_module.command)


def main() -> None:
    """Run the command line."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file name may have characters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Given the words, Typer does not expand them itself. On Windows it would read take[1].wav as a
    # pattern for take1.wav, and $a.wav as an environment variable.
    words = expand_wildcards(sys.argv[1:]) if _SHELL_LEAVES_WILDCARDS else sys.argv[1:]
    app(words, prog_name="skpercept")
