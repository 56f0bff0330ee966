"""Warning categories. Errors are plain ``ValueError`` and ``OSError``."""

import warnings


class AudioWarning(UserWarning):
    """A pair was scored, but something about its audio changes what the score means."""


def warn(message: str) -> None:
    """Issue an ``AudioWarning`` from the caller of the function that calls this."""
    warnings.warn(message, AudioWarning, stacklevel=3)
