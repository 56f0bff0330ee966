"""Scoring clips directly, without building a Pipeline."""

from skpercept.comparison._functions import compare, distance, pairwise_distances
from skpercept.comparison._result import Comparison, Moment
from skpercept.comparison._scorer import Score, Scorer

__all__ = ["Comparison", "Moment", "Score", "Scorer", "compare", "distance", "pairwise_distances"]
