"""The measures by name, each a plain scikit-learn Pipeline."""

from dataclasses import asdict
from typing import Any

from sklearn.pipeline import Pipeline, make_pipeline

from skpercept._scoring import auditory_distance_class, pinned
from skpercept.hearing import PARAMETER_SETS
from skpercept.metrics._auditory.estimator import AuditoryMetric
from skpercept.metrics._paper.euclidean import EuclideanMetric
from skpercept.metrics._paper.linear import LinearPerceptualMetric
from skpercept.metrics._paper.parametric import ParametricBMMetric
from skpercept.transformers import BMTransformer, CochlearBandTransformer

# The steps after CochlearBandTransformer in the five measures of Oh et al.
_FRAMEWISE_STEPS: dict[str, tuple[type, ...]] = {
    "euclidean": (EuclideanMetric,),
    "bm": (BMTransformer, EuclideanMetric),
    "linear": (LinearPerceptualMetric,),
    "parametric-bm": (ParametricBMMetric,),
    "bm-linear": (BMTransformer, LinearPerceptualMetric),
}
METRIC_NAMES = (*_FRAMEWISE_STEPS, "auditory", *PARAMETER_SETS)


def make_metric(name: str = "auditory", **params: Any) -> Pipeline:
    """Return a measure as a Pipeline that takes ``(reference, test)`` pairs of clips.

    Parameters
    ----------
    name : str, default="auditory"
        One of ``METRIC_NAMES``. "linear", "parametric-bm" and "bm-linear" must be fitted to
        ratings; the others are ready to use.
    **params
        Parameters of the last step.

    Returns
    -------
    model : Pipeline

    Examples
    --------
    >>> [name for name, step in make_metric("bm-linear", random_state=0).steps]
    ['cochlearbandtransformer', 'bmtransformer', 'linearperceptualmetric']
    """
    _check_name(name)
    if name not in _FRAMEWISE_STEPS:
        metric = AuditoryMetric(parameters=pinned(name)).set_params(**params)
        settings = auditory_distance_class(metric.parameters).settings
        return make_pipeline(CochlearBandTransformer(**asdict(settings)), metric)
    steps = [step() for step in _FRAMEWISE_STEPS[name]]
    steps[-1].set_params(**params)
    return make_pipeline(CochlearBandTransformer(), *steps)


def needs_ratings(name: str) -> bool:
    """Return whether the named measure must be fitted before it can score."""
    _check_name(name)
    return name in _FRAMEWISE_STEPS and _FRAMEWISE_STEPS[name][-1] is not EuclideanMetric


def _check_name(name: str) -> None:
    if name not in METRIC_NAMES:
        raise ValueError(f"There is no metric {name!r}. Choose from: {', '.join(METRIC_NAMES)}.")
