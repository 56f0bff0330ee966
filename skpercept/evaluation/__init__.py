"""How well metrics agree with listeners."""

from skpercept.evaluation._agreement import by_condition, correlate, map_to_ratings, on_scale
from skpercept.evaluation._bootstrap import (
    ClipBootstrap,
    Correlations,
    Difference,
    Differences,
    Estimate,
    correlations,
    paired_comparison,
)
from skpercept.evaluation._checks import check_conditions, check_scale, check_scores, check_target
from skpercept.evaluation._errors import NoiseCeiling, mapped_rmse, noise_ceiling
from skpercept.evaluation._hidden_references import leave_out_hidden_references
from skpercept.evaluation._protocol import DEFAULT_METRICS, evaluate
from skpercept.evaluation._rated_pairs import renumber_pairs
from skpercept.evaluation._results import Audio, Evaluation, MetricResult, Miss, SystemAgreement
from skpercept.evaluation._score_tables import load_scores
from skpercept.evaluation._summary import Table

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
