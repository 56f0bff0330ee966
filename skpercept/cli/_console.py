"""How commands report: results on standard output, and everything else on standard error.

An error or a warning can carry advice about command-line options (see ``Message``). Give the
functions here the exception or the ``Message`` itself, and not a string made from it. They then
print only the advice that the running command can follow.
"""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

from skpercept._utils import message_of, printable

# Exit statuses.
PAIR_FAILED = 1
WRONG_USE = 2
INTERRUPTED = 130

# A process runs one command at a time, and any of its threads may print a warning.
_command_options: frozenset[str] = frozenset()


def set_command_options(options: Iterable[str]) -> None:
    """Record the options that the running command has, such as ``--no-align``."""
    global _command_options
    _command_options = frozenset(options)


def text_of(message: str | BaseException) -> str:
    """Return the text of a message, with only the advice that the running command can follow."""
    return message_of(message).for_command(_command_options)


def note(message: str | BaseException) -> None:
    """Print a message on standard error."""
    print(printable(text_of(message)), file=sys.stderr, flush=True)


def note_warning(message: str | BaseException) -> None:
    """Print a warning."""
    note(f"warning: {text_of(message)}")


def note_error(message: str | BaseException) -> None:
    """Print an error that does not end the command."""
    note(f"error: {text_of(message)}")


def fail(message: str | BaseException, status: int = WRONG_USE) -> NoReturn:
    """Print an error, and end the command with this exit status."""
    note_error(message)
    raise typer.Exit(status)


@contextmanager
def reporting(status: int = WRONG_USE) -> Iterator[None]:
    """Print warnings as plain lines, and exit with ``status`` on an error in the user's input."""

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        note_warning(message)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        try:
            yield
        except BrokenPipeError:  # The reader has gone, as in `| head`. Typer then exits quietly.
            raise
        except ImportError as error:  # An extra is missing, which is never the fault of a pair.
            fail(error, WRONG_USE)
        except (ValueError, OSError) as error:
            fail(error, status)
