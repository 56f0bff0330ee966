"""Warning categories. Errors are plain ``ValueError`` and ``OSError``."""

import inspect
import warnings

__all__ = ["AudioWarning"]


class AudioWarning(UserWarning):
    """A pair was scored, but something about its audio changes what the score means."""


def warn(message: str) -> None:
    """Issue an ``AudioWarning`` from the line that called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("skpercept."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AudioWarning, stacklevel=level)
