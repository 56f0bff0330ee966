"""The metrics to be evaluated, each with the basis on which it is scored."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skpercept._steps import as_estimator
from skpercept.audio._reading.clips import is_path
from skpercept.metrics import EuclideanMetric, make_metric
from skpercept.transformers import CochlearBandTransformer

CROSS_VALIDATED = "cross-validated"
_REFIT_NAME = "auditory-refit"


class Candidate(NamedTuple):
    name: str
    basis: str
    model: Pipeline


def list_candidates(metrics: Any, *, refit: bool) -> list[Candidate]:
    """Resolve names and model files now, so that a slip is reported before any work is done."""
    if is_path(metrics) or hasattr(metrics, "get_params"):
        metrics = [metrics]
    if not isinstance(metrics, Mapping):
        if not all(map(is_path, metrics := list(metrics))):
            raise ValueError('Pipelines need names: pass metrics={"mine": pipeline}.')
        metrics = {os.fsdecode(metric): metric for metric in metrics}
    candidates = [_candidate(str(name), metric) for name, metric in metrics.items()]
    if refit:
        if _REFIT_NAME in metrics:
            raise ValueError(f"{_REFIT_NAME!r} is the name of the row that refitting adds.")
        candidates.append(Candidate(_REFIT_NAME, CROSS_VALIDATED, make_metric("auditory")))
    return candidates


def _candidate(name: str, metric: Any) -> Candidate:
    model = as_estimator(metric)
    if not isinstance(model, Pipeline) or not isinstance(model[0], CochlearBandTransformer):
        raise ValueError(f"{name!r} must be a Pipeline that starts with CochlearBandTransformer.")
    try:
        check_is_fitted(model[-1])
    except NotFittedError:
        return Candidate(name, CROSS_VALIDATED, model)
    if any(key.endswith("_") and key != "n_features_in_" for key in vars(model[-1])):
        return Candidate(name, "as fitted", model)
    untrained = isinstance(model[-1], EuclideanMetric)
    return Candidate(name, "untrained" if untrained else "as shipped", model)
