"""Scoring clips directly, without building a Pipeline."""

from skpercept.comparison._functions import compare, distance, distances, pairwise_distances
from skpercept.comparison._record import COLUMNS, UNKNOWN_KIND, Finding, PairResult, ResultView
from skpercept.comparison._result import Comparison, Moment, Score, rating_in_words, scale_end
from skpercept.comparison._scorer import Scorer, shipped_metric_of

__all__ = [
    "Comparison",
    "Finding",
    "Moment",
    "Score",
    "Scorer",
    "compare",
    "distance",
    "distances",
    "pairwise_distances",
]
