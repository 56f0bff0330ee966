"""Warning categories. Errors are plain ``ValueError`` and ``OSError``."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class AudioWarning(UserWarning):
    """A pair was scored, but something about its audio changes what the score means."""


def warn(message: str) -> None:
    """Issue an ``AudioWarning`` from the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skpercept."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AudioWarning, stacklevel=level)


@contextmanager
def naming(item: str) -> Iterator[None]:
    """Say in any error about the input which item it concerns."""
    try:
        yield
    except OSError as error:
        raise type(error)(f"{item}: {error}") from error
    except ValueError as error:
        raise ValueError(f"{item}: {error}") from error
