"""How different two sounds are to a listener, as scikit-learn estimators."""

import sys
from typing import TYPE_CHECKING

from skpercept._lazy import lazy_names
from skpercept._moved import MovedModules

__version__ = "0.1.0"

# Names load on first use, so that `skpercept --help` imports no scientific library.
_HOMES = {
    "AudioWarning": "exceptions",
    "AuditoryMetric": "metrics",
    "BMTransformer": "transformers",
    "CochlearBandTransformer": "transformers",
    "Comparison": "comparison",
    "EuclideanMetric": "metrics",
    "LinearPerceptualMetric": "metrics",
    "ParametricBMMetric": "metrics",
    "compare": "comparison",
    "distance": "comparison",
    "distances": "comparison",
    "load_metric": "metrics",
    "load_ratings": "datasets",
    "make_metric": "metrics",
    "pairwise_distances": "comparison",
    "rank": "ranking",
    "save_metric": "metrics",
    "score_batch": "batch",
}
_SUBMODULES = (
    "audio",
    "batch",
    "comparison",
    "datasets",
    "evaluation",
    "experiment",
    "geometry",
    "hearing",
    "metrics",
    "model_selection",
    "plotting",
    "ranking",
    "transformers",
)

__all__ = [
    "AudioWarning",
    "AuditoryMetric",
    "BMTransformer",
    "CochlearBandTransformer",
    "Comparison",
    "EuclideanMetric",
    "LinearPerceptualMetric",
    "ParametricBMMetric",
    "compare",
    "distance",
    "distances",
    "load_metric",
    "load_ratings",
    "make_metric",
    "pairwise_distances",
    "rank",
    "save_metric",
    "score_batch",
]

if TYPE_CHECKING:
    from skpercept.batch import score_batch
    from skpercept.comparison import Comparison, compare, distance, distances, pairwise_distances
    from skpercept.datasets import load_ratings
    from skpercept.exceptions import AudioWarning
    from skpercept.metrics import (
        AuditoryMetric,
        EuclideanMetric,
        LinearPerceptualMetric,
        ParametricBMMetric,
        load_metric,
        make_metric,
        save_metric,
    )
    from skpercept.ranking import rank
    from skpercept.transformers import BMTransformer, CochlearBandTransformer

__getattr__, __dir__ = lazy_names(__name__, _HOMES, _SUBMODULES)
sys.meta_path.append(MovedModules())
