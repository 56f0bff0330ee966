"""What listeners say about a ranking: their scores in its table, and how often they agree."""

import os
from bisect import bisect_right
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.batch import FilePair

# A gap is the amount by which the larger of two distances exceeds the smaller, as a share of the
# smaller. These are the limits between the ranges of gaps for which the agreement is measured.
GAP_LIMITS = (0.05, 0.10, 0.20, 0.35, 1.0)

# For each range of gaps, the percentage of cases in which listeners preferred the version of a clip
# with the smaller distance. The flag is True if the metric was tuned on any of the tests used.
# `examples/benchmarks/ranking.py gaps` measures a row, and docs/rank.md says where each comes from.
_AGREEMENT_PERCENT: dict[str, tuple[tuple[int, ...], bool]] = {
    "auditory-v3": ((54, 68, 81, 89, 96, 99), True),
    "auditory-v2": ((55, 60, 76, 76, 85, 95), False),
    "auditory-v1": ((46, 61, 75, 89, 96, 97), True),
    "bm": ((52, 57, 59, 63, 75, 88), False),
    "euclidean": ((53, 57, 63, 58, 63, 80), False),
}


class GapAgreement(NamedTuple):
    """How often listeners in public tests agreed with a metric, for gaps of a certain size.

    Attributes
    ----------
    gap_range : (low, high)
        By how much the larger distance exceeded the smaller. For example, (0.1, 0.2) is 10 to 20%.
        The highest range has None as its upper end.
    share : float
        The share of such cases, each two versions of one clip, in which the listeners preferred the
        version with the smaller distance. Guessing would give 0.5.
    in_sample : bool
        Whether the metric was tuned on any of those tests, which makes the share optimistic.
    """

    gap_range: tuple[float, float | None]
    share: float
    in_sample: bool


def gap_agreement(metric: str, smaller: float, larger: float) -> GapAgreement | None:
    """Return the agreement for two distances, or None if it was not measured for this metric.

    A refit or a changed option gives other distances, and has another name, so it gets None.
    """
    if metric not in _AGREEMENT_PERCENT:
        return None
    percentages, in_sample = _AGREEMENT_PERCENT[metric]
    index = bisect_right(GAP_LIMITS, larger / smaller - 1 if smaller else np.inf)
    gap_range = (0.0, *GAP_LIMITS)[index], (*GAP_LIMITS, None)[index]
    return GapAgreement(gap_range, percentages[index] / 100, in_sample)


class PairScores(NamedTuple):
    """The listeners' mean score for each pair, on their scale of ``(worst, best)``."""

    scores: NDArray[np.float64]
    scale: tuple[float, float]


def read_listener_scores(
    path: str | os.PathLike[str],
    pairs: Sequence[FilePair],
    *,
    scale: Sequence[float] | None,
    score_column: str | None,
    encoding: str | None,
) -> PairScores:
    """Read the scores that a table gives to these pairs of it, as ``load_ratings`` reads them."""
    from skpercept.datasets import load_ratings

    if not Path(path).is_file():
        raise ValueError(f"{path} is a pipe, and cannot be read again. Save it as a file.")
    ratings = load_ratings(path, scale=scale, score_column=score_column, encoding=encoding)
    target_of = {
        tuple(map(os.path.abspath, pair)): target
        for pair, target in zip(ratings.pairs, ratings.target, strict=True)
    }
    target = np.array([target_of[tuple(map(os.path.abspath, pair.paths()))] for pair in pairs])
    worst, best = map(float, ratings.scale)
    return PairScores(best + target * (worst - best) / 100, (worst, best))
