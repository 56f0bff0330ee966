"""Scoring clips directly, without building a Pipeline."""

from skpercept.comparison._functions import (
    compare,
    distance,
    distances,
    match_sources,
    pairwise_distances,
)
from skpercept.comparison._mixtures import MixtureScorer, make_scorer, shipped_metric_of
from skpercept.comparison._record import (
    COLUMNS,
    MIXTURE_COLUMNS,
    UNKNOWN_KIND,
    Finding,
    PairResult,
    ResultView,
)
from skpercept.comparison._result import (
    MOMENT_S,
    Comparison,
    Moment,
    Score,
    moment_curve,
    scale_end,
    scores_in_words,
)
from skpercept.comparison._scorer import Scorer

__all__ = [
    "Comparison",
    "Finding",
    "Moment",
    "Score",
    "Scorer",
    "compare",
    "distance",
    "distances",
    "match_sources",
    "pairwise_distances",
]
