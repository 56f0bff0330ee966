"""Warning categories. Errors are plain ``ValueError`` and ``OSError``."""


class AudioWarning(UserWarning):
    """A pair was scored, but something about its audio changes what the score means."""
