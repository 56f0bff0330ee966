"""Scoring clips directly, without building a Pipeline."""

from skpercept.comparison.functions import compare, distance, pairwise_distances
from skpercept.comparison.result import Comparison, Moment
from skpercept.comparison.scorer import Score, Scorer

__all__ = ["Comparison", "Moment", "Score", "Scorer", "compare", "distance", "pairwise_distances"]
