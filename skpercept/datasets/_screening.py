"""Screening listeners by how they rated the hidden references, as in ITU-R BS.1534-3."""

import filecmp
import math
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from skpercept._utils import command_line, first_few

if TYPE_CHECKING:
    from skpercept.datasets._ratings import Ratings
    from skpercept.datasets._tables import Table

_MIN_SCORE = 90  # Of 100. A listener who gives a hidden reference less has missed it.
_MAX_SHARE_MISSED = 0.15
FAILS_SCREENING = "rated the hidden reference below 90 on over 15% of the pages"


def screen(
    scores: Sequence[float], min_score: float = _MIN_SCORE, max_share: float = _MAX_SHARE_MISSED
) -> tuple[int, bool]:
    """Return how many hidden references a listener missed, and whether the listener fails.

    ``scores`` holds the listener's scores for them. A score below ``min_score`` is a miss, and the
    listener fails if the share of misses is above ``max_share``.

    >>> screen([89] * 3 + [90] * 17), screen([89] * 4 + [100] * 16), screen([])
    ((3, False), (4, True), (0, False))
    """
    # The margin allows for rounding in scores that were converted from another scale.
    n_missed = sum(score < min_score - 1e-9 for score in scores)
    return n_missed, n_missed / max(len(scores), 1) > max_share


def warn_if_export_needs_screening(table: "Table", ratings: "Ratings") -> None:
    """Warn if a table in the form that ``skpercept export`` writes shows missed hidden references.

    The advice is to export again, because only the test's database is sure to hold each
    listener's own scores.
    """
    # Screening keeps a listener who missed a few, so a screened export can still show misses.
    was_screened = Path(table.name).name.startswith("ratings-screened")
    if was_screened or ratings.scale != (0, 100):
        return
    if "listener" in ratings.columns:
        evidence = _failing_listeners(ratings)
    else:
        evidence = _misses_within_means(ratings)
    if evidence is None:
        return
    databases = list(Path(table.name).parent.glob("*.sqlite"))
    database = command_line([str(databases[0])]) if len(databases) == 1 else "DATABASE"
    warnings.warn(
        f"{table.name}: {evidence}. Such ratings may be careless. If this is an unscreened "
        f"export of `skpercept listen`, run `skpercept export {database} --screen`, and use "
        "the table that it writes. It leaves out listeners who missed over 15% of their "
        "hidden references.",
        stacklevel=3,
    )


def _failing_listeners(ratings: "Ratings") -> str | None:
    """Name the listeners who fail screening, in a table that has a row for each rating."""
    hidden_pairs = {pair for pair in set(ratings.pairs) if _is_hidden_reference(*pair)}
    scores = defaultdict(list)
    rows = zip(ratings.pairs, ratings.columns["listener"], ratings.target, strict=True)
    for pair, listener, target in rows:
        if pair in hidden_pairs:
            scores[listener].append(100 - target)
    failing = [listener[:80] for listener in scores if screen(scores[listener])[1]]
    if not failing:
        return None
    who = "listener" if len(failing) == 1 else "listeners"
    return f"{who} {first_few(failing)} rated over 15% of the hidden references below 90"


def _misses_within_means(ratings: "Ratings") -> str | None:
    """Count the hidden references that someone missed, in a table of each pair's mean score."""
    if ratings.n_listeners is None or ratings.target_sd is None:
        return None
    n_hidden = n_missed = 0
    rows = zip(ratings.pairs, ratings.target, ratings.target_sd, ratings.n_listeners, strict=True)
    for pair, target, sd, n_listeners in rows:
        if _is_hidden_reference(*pair):
            n_hidden += 1
            n_missed += _must_include_a_miss(100 - target, sd, n_listeners)
    if n_missed == 0:
        return None
    return f"{n_missed} of the {n_hidden} hidden references got a score below 90 from a listener"


def _must_include_a_miss(mean: float, sd: float, n_scores: float) -> bool:
    """Return whether no scores from 90 to 100 can have this mean and standard deviation.

    For a given mean, such scores are most spread out when as many as possible are 100, one lies
    in between, and the others are 90.

    >>> _must_include_a_miss(95, 7.0711, 2), _must_include_a_miss(94.5, 7.7782, 2)
    (False, True)
    """
    mean_excess, width = mean - _MIN_SCORE, 100 - _MIN_SCORE
    if mean_excess < -1e-9:
        return True
    if math.isnan(sd):
        return False
    n_at_best, remainder = divmod(max(mean_excess, 0) * n_scores, width)
    largest_sum_of_squares = n_at_best * width**2 + remainder**2
    sum_of_squares = (n_scores - 1) * sd**2 + n_scores * mean_excess**2
    rounding_margin = 0.01 * n_scores  # An export has four decimals.
    return bool(sum_of_squares > largest_sum_of_squares + rounding_margin)


def _is_hidden_reference(reference: str, test: str) -> bool:
    """Return whether the test is the reference's own file, or a copy of it."""
    if os.path.normpath(reference) == os.path.normpath(test):
        return True
    with suppress(OSError, ValueError):  # A file that cannot be read is reported when it is scored.
        return filecmp.cmp(reference, test, shallow=False)
    return False
