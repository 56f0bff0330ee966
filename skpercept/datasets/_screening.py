"""Which listeners to trust, by the rule of ITU-R BS.1534-3."""

from collections.abc import Sequence


def screen(hidden: Sequence[float], least: float = 90, share: float = 0.15) -> tuple[int, bool]:
    """How many of a listener's scores for hidden references are too low, and whether that fails.

    >>> screen([89] * 3 + [90] * 17), screen([89] * 4 + [100] * 16), screen([])
    ((3, False), (4, True), (0, False))
    """
    n_missed = sum(score < least - 1e-9 for score in hidden)  # A change of scale rounds.
    return n_missed, n_missed / max(len(hidden), 1) > share
