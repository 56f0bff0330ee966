"""How different two sounds are to a listener, as scikit-learn estimators."""

import sys
from typing import TYPE_CHECKING

from skpercept._utils import MovedModules, lazy_names

__version__ = "0.3.0"

if TYPE_CHECKING:
    from skpercept.batch import score_batch as score_batch
    from skpercept.comparison import Comparison as Comparison
    from skpercept.comparison import compare as compare
    from skpercept.comparison import distance as distance
    from skpercept.comparison import distances as distances
    from skpercept.comparison import match_sources as match_sources
    from skpercept.comparison import pairwise_distances as pairwise_distances
    from skpercept.datasets import load_ratings as load_ratings
    from skpercept.exceptions import AudioWarning as AudioWarning
    from skpercept.metrics import AuditoryMetric as AuditoryMetric
    from skpercept.metrics import EuclideanMetric as EuclideanMetric
    from skpercept.metrics import LinearPerceptualMetric as LinearPerceptualMetric
    from skpercept.metrics import ParametricBMMetric as ParametricBMMetric
    from skpercept.metrics import load_metric as load_metric
    from skpercept.metrics import make_metric as make_metric
    from skpercept.metrics import save_metric as save_metric
    from skpercept.ranking import rank as rank
    from skpercept.transformers import BMTransformer as BMTransformer
    from skpercept.transformers import CochlearBandTransformer as CochlearBandTransformer

# Names load on first use, so that `skpercept --help` imports no scientific library.
_CONTENTS = {
    "audio": "",
    "batch": "score_batch",
    "comparison": "Comparison compare distance distances match_sources pairwise_distances",
    "datasets": "load_ratings",
    "evaluation": "",
    "exceptions": "AudioWarning",
    "experiment": "",
    "geometry": "",
    "hearing": "",
    "metrics": "AuditoryMetric EuclideanMetric LinearPerceptualMetric ParametricBMMetric "
    "load_metric make_metric save_metric",
    "model_selection": "",
    "plotting": "",
    "ranking": "rank",
    "transformers": "BMTransformer CochlearBandTransformer",
}
__getattr__, __dir__ = lazy_names(__name__, _CONTENTS)
if not any(isinstance(finder, MovedModules) for finder in sys.meta_path):
    sys.meta_path.append(MovedModules())
