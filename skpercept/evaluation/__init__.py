"""How well metrics agree with listeners."""

from skpercept.evaluation._score_tables import load_scores
from skpercept.evaluation.bootstrap import (
    Correlations,
    Difference,
    Differences,
    Estimate,
    correlations,
    paired_comparison,
)
from skpercept.evaluation.errors import NoiseCeiling, map_to_ratings, mapped_rmse, noise_ceiling
from skpercept.evaluation.protocol import evaluate
from skpercept.evaluation.results import Evaluation, MetricResult, Miss

__all__ = [
    "Correlations",
    "Difference",
    "Differences",
    "Estimate",
    "Evaluation",
    "MetricResult",
    "Miss",
    "NoiseCeiling",
    "correlations",
    "evaluate",
    "load_scores",
    "map_to_ratings",
    "mapped_rmse",
    "noise_ceiling",
    "paired_comparison",
]
