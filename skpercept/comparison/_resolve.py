"""From a Pipeline or a model file to a recipe and its name. Only these need scikit-learn."""

import copy
import os
from functools import partial

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from skpercept._scoring import Frames, MetricLike, Recipe
from skpercept.metrics import METRIC_NAMES, make_metric, needs_ratings, steps_of

_NOT_SCORING = ("n_jobs", "random_state", "shrinkage", "asymmetric", "scale", "max_delay_s")


def pipeline_of(metric: MetricLike, changes: dict[str, object]) -> Pipeline:
    """The metric's steps. Those that have a parameter in ``changes`` are altered copies."""
    if isinstance(metric, str) and metric in METRIC_NAMES and needs_ratings(metric):
        raise ValueError(
            f"The metric {metric!r} learns from ratings. Fit it, or run `skpercept train "
            f"RATINGS --metric {metric} -o MODEL`, and pass the result."
        )
    steps = steps_of(metric)
    if len(steps) < 2 or not hasattr(steps[0], "settings") or not hasattr(steps[-1], "plain"):
        raise ValueError(
            "metric must be a name, a model file, or a Pipeline that runs from "
            f"CochlearBandTransformer to a metric, as make_metric gives; not {metric!r:.80}."
        )
    try:
        check_is_fitted(steps[-1])
    except NotFittedError as error:
        kind = type(steps[-1]).__name__
        raise NotFittedError(f"This {kind} is not fitted: it learns from ratings.") from error
    for index, step in enumerate(steps):
        if known := {key: value for key, value in changes.items() if hasattr(step, key)}:
            steps[index] = copy.copy(step).set_params(**known)
    return make_pipeline(*steps)


def recipe_of(model: Pipeline) -> Recipe:
    """The plain parts that a checked Pipeline's steps are shells over."""
    front_end, *middle, metric = steps = steps_of(model)
    return Recipe(
        front_end.settings(),
        metric.plain(),
        [partial(_transform, step) for step in middle],
        framewise_steps=all(getattr(step, "framewise", False) for step in middle),
        match_level=any(getattr(step, "match_level", False) for step in steps),
        rating=metric.rating,
    )


def _transform(step: BaseEstimator, frames: Frames) -> Frames:
    return step.transform([frames])[0]


def name_of(metric: MetricLike) -> str:
    """A model file's path, or a name. A pinned one goes only to what gives that name's scores."""
    if isinstance(metric, str | bytes | os.PathLike):
        return os.fsdecode(metric)
    steps = steps_of(metric)
    pinned = getattr(steps[-1], "parameters", None)
    for name in [pinned] if pinned in METRIC_NAMES else METRIC_NAMES:
        standard = steps_of(make_metric(name))
        if list(map(type, standard)) != list(map(type, steps)):
            continue
        if name != pinned:
            return name
        if hasattr(steps[-1], "weights_"):
            return f"{name} (refitted)"
        same = list(map(_scoring, standard)) == list(map(_scoring, steps))
        return name if same else f"{name} (modified)"
    return "custom"


def _scoring(step: BaseEstimator) -> dict[str, object]:
    return {key: value for key, value in step.get_params().items() if key not in _NOT_SCORING}
