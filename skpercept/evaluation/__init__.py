"""How well metrics agree with listeners.

``evaluate`` works in four steps:

1. ``_rated_pairs`` reads the listening test, and finds its ``_hidden_references``.
2. ``_tool_scores`` reads other tools' scores, and ``_metric_scores`` computes those of our metrics.
3. ``_statistics`` compares the scores with the ratings, and ``_bootstrap`` adds intervals.
4. ``_results`` holds the figures, and ``_text_tables`` words them for the terminal and the report.
"""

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
from skpercept.evaluation._evaluate import DEFAULT_METRICS, evaluate
from skpercept.evaluation._hidden_references import leave_out_hidden_references
from skpercept.evaluation._rated_pairs import renumber_pairs
from skpercept.evaluation._results import (
    Evaluation,
    MetricResult,
    Miss,
    ReportAudio,
    SystemAgreement,
)
from skpercept.evaluation._statistics import (
    NoiseCeiling,
    by_condition,
    correlate,
    map_to_ratings,
    mapped_rmse,
    noise_ceiling,
    on_scale,
)
from skpercept.evaluation._text_tables import TextTable
from skpercept.evaluation._tool_scores import load_scores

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
