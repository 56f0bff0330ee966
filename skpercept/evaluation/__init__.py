"""How well metrics agree with listeners."""

from skpercept._statistics.agreement import map_to_ratings
from skpercept.evaluation._bootstrap import (
    Correlations,
    Difference,
    Differences,
    Estimate,
    correlations,
    paired_comparison,
)
from skpercept.evaluation._errors import NoiseCeiling, mapped_rmse, noise_ceiling
from skpercept.evaluation._protocol import evaluate
from skpercept.evaluation._results import Evaluation, MetricResult, Miss, SystemAgreement
from skpercept.evaluation._score_tables import load_scores

__all__ = [
    "Correlations",
    "Difference",
    "Differences",
    "Estimate",
    "Evaluation",
    "MetricResult",
    "Miss",
    "NoiseCeiling",
    "SystemAgreement",
    "correlations",
    "evaluate",
    "load_scores",
    "map_to_ratings",
    "mapped_rmse",
    "noise_ceiling",
    "paired_comparison",
]
