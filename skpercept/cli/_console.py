"""How commands report: results on standard output, everything else on standard error."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import typer

PAIR_FAILED = 1
WRONG_USE = 2
INTERRUPTED = 130


def note(message: str) -> None:
    """Print a line on standard error."""
    print(message, file=sys.stderr, flush=True)


def fail(message: str, status: int = WRONG_USE) -> NoReturn:
    """Print an error and end the command."""
    note(f"error: {message}")
    raise typer.Exit(status)


@contextmanager
def reporting(status: int = WRONG_USE) -> Iterator[None]:
    """Show warnings as plain lines, and end with ``status`` on an error in the user's input."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:  # `| head`: Typer ends quietly.
            raise
        except ImportError as error:
            fail(str(error))
        except (ValueError, OSError) as error:
            fail(str(error), status)
