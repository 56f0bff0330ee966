"""The steps of a metric, however it is given."""

import os
from pathlib import Path

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skpercept._scoring import MetricLike
from skpercept.metrics._named import METRIC_NAMES, make_metric
from skpercept.metrics._storage.model_file import load_metric


def as_estimator(metric: MetricLike) -> BaseEstimator:
    """Return the estimator for a name or a model file, or a search's best estimator."""
    if hasattr(metric, "get_params"):
        return getattr(metric, "best_estimator_", metric)
    if isinstance(metric, str) and metric in METRIC_NAMES:
        return make_metric(metric)
    if isinstance(metric, str | os.PathLike) and os.path.exists(metric):  # noqa: PTH110
        return load_metric(metric)
    names_a_file = isinstance(metric, str | os.PathLike) and Path(metric).stem != str(metric)
    raise (FileNotFoundError if names_a_file else ValueError)(
        f"{metric!r:.200} is neither a model file nor a metric: {', '.join(METRIC_NAMES)}."
    )


def steps_of(metric: MetricLike) -> list[BaseEstimator]:
    """The estimators in a name, a model file, a Pipeline or a lone step, even nested or frozen."""
    model = as_estimator(metric)
    if isinstance(model, FrozenEstimator):
        return steps_of(model.estimator)
    if not hasattr(model, "steps"):
        return [model]
    steps = (step for _, step in model.steps if step not in (None, "passthrough"))
    return [each for step in steps for each in steps_of(step)]


def find_step(steps: list[BaseEstimator], *attributes: str, such_as: str) -> BaseEstimator:
    """Return the last step with all these attributes. An error names the class ``such_as``."""
    for step in reversed(steps):
        if all(hasattr(step, name) for name in attributes):
            return step
    needs = f"This needs a {such_as}, but the metric has only "
    needs += ", ".join(type(step).__name__ for step in steps)
    needs_fit = attributes[0].endswith("_")  # scikit-learn's mark of an attribute that fit sets.
    if needs_fit and not all(map(can_score, steps)):
        raise NotFittedError(f"{needs}, and is not fitted.")
    raise ValueError(f"{needs}.")


def can_score(step: BaseEstimator) -> bool:
    """Whether the step is fitted, or needs no fitting."""
    try:
        check_is_fitted(step)
    except NotFittedError:
        return False
    return True
