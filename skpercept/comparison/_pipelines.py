"""From a Pipeline or a model file to a recipe and a name. Only these need scikit-learn."""

import copy
import os
from functools import partial

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline

from skpercept._scoring import Frames, MetricLike, Recipe
from skpercept.comparison._naming import MetricName, checksum, file_name, with_changes
from skpercept.hearing import PARAMETER_SETS
from skpercept.hearing.membrane import load_gain_curves
from skpercept.metrics import METRIC_NAMES, can_score, make_metric, needs_ratings, steps_of

# These parameters change no score, or do so only through the numbers that a fit leaves.
_NOT_SCORING = {
    *("n_jobs", "verbose", "random_state", "frame_rate_hz", "scale", "shrinkage", "asymmetric"),
    *("cv", "batch_size", "learning_rate", "patience", "tol", "max_updates", "validate_every"),
}
# Every fit sets these attributes, and a distance does not depend on them.
_NOT_LEARNED = {"n_features_in_", "calibration_"}


def pipeline_of(metric: MetricLike, options: dict[str, object]) -> Pipeline:
    """Return copies of the metric's steps, with each of the ``options`` that they have."""
    if isinstance(metric, str) and metric in METRIC_NAMES and needs_ratings(metric):
        raise ValueError(
            f"The metric {metric!r} learns from ratings. Fit it, or run `skpercept train "
            f"RATINGS --metric {metric} -o MODEL`, and pass the result."
        )
    steps = steps_of(metric)
    if not (hasattr(steps[0], "settings") and hasattr(steps[-1], "scoring_metric")):
        raise ValueError(
            "metric must be a name, a model file, or a Pipeline that runs from "
            f"CochlearBandTransformer to a metric, as make_metric gives; not {metric!r:.80}."
        )
    if not can_score(steps[-1]):
        kind = type(steps[-1]).__name__
        raise NotFittedError(f"This {kind} is not fitted: it learns from ratings.")
    return make_pipeline(*(_own_copy(step, options) for step in steps))


def _own_copy(step: BaseEstimator, options: dict[str, object]) -> BaseEstimator:
    """A copy that stays as it is if the user fits the step again, or edits its gain curves."""
    changes = {key: value for key, value in options.items() if hasattr(step, key)}
    if getattr(step, "gain_curves", None) is not None:
        changes["gain_curves"] = load_gain_curves(step.gain_curves)
    copied = copy.copy(step)
    copied.set_params(**changes)  # A user's own step may return None here.
    return copied


def recipe_of(model: Pipeline) -> Recipe:
    """Return the recipe that gives the same distances as a Pipeline from ``pipeline_of``."""
    front_end, *middle, metric = steps = steps_of(model)
    settings = front_end.settings()
    if hasattr(metric, "warn_about_framing"):
        metric.warn_about_framing(settings.frame_rate_hz, settings.frame_duration_s)
    return Recipe(
        settings,
        metric.scoring_metric(),
        [partial(_transform, step) for step in middle],
        framewise_steps=all(getattr(step, "framewise", False) for step in middle),
        match_level=any(getattr(step, "match_level", False) for step in steps),
        rating=metric.rating,
    )


def _transform(step: BaseEstimator, frames: Frames) -> Frames:
    return step.transform([frames])[0]


def name_of(
    model: Pipeline, source: MetricLike, options: dict[str, object], labels: dict[str, object]
) -> MetricName:
    """Return the name of the Pipeline that ``pipeline_of(source, options)`` gave.

    ``labels`` are further options that change the scores, but are not parameters of any step.
    """
    steps = steps_of(model)
    base = _base_name(steps)
    changes, learned = ({}, {}) if base is None else (_changes(steps, base), _learned(steps[-1]))
    changes, options = changes | labels, options | labels
    if base is None:
        identity, released = with_changes("custom", labels, checksum(steps)), "custom"
    elif needs_ratings(base):
        identity, released = with_changes(base, changes, f"fitted {checksum(learned)}"), base
    elif learned:
        identity = with_changes(base, changes, f"refitted {checksum(learned)}")
        released = f"{base} (refitted)"
    else:
        identity = with_changes(base, changes)
        is_modified = base in PARAMETER_SETS and changes.keys() - options.keys()
        released = f"{base} (modified)" if is_modified else ""

    path = os.fsdecode(source) if isinstance(source, str | os.PathLike) else ""
    released = file_name(path) or released
    is_shipped = not path and base is not None and not learned and changes.keys() <= options.keys()
    # Earlier releases marked a change in the name only for an auditory metric. The last of them did
    # not mark a changed max_delay_s even there.
    marked_changes = changes.keys() - options.keys() - {"max_delay_s"}
    was_marked = base in PARAMETER_SETS and (learned or marked_changes)
    plain_name = with_changes(base, options) if base and not was_marked else ""
    return MetricName(
        identity,
        path,
        released=released and with_changes(released, options),
        is_shipped=is_shipped,
        without_changes=plain_name,
    )


def _base_name(steps: list[BaseEstimator]) -> str | None:
    """The named metric that has the same kinds of steps, or None if there is none."""
    version = getattr(steps[-1], "parameters", None)
    for name in [version] if version in METRIC_NAMES else METRIC_NAMES:
        if list(map(type, steps_of(make_metric(name)))) == list(map(type, steps)):
            return name
    return None


def _changes(steps: list[BaseEstimator], base: str) -> dict[str, object]:
    """The parameters that change scores, and differ from those of the named metric."""
    changes: dict[str, object] = {}
    for step, standard in zip(steps, steps_of(make_metric(base)), strict=True):
        for key, value in step.get_params().items():
            if key not in _NOT_SCORING and value != getattr(standard, key):
                # The transformer and the metric can both have a changed match_level.
                changes[f"{type(step).__name__}.{key}" if key in changes else key] = value
    return changes


def _learned(metric: BaseEstimator) -> dict[str, object]:
    """The fitted numbers on which distances and ratings depend."""
    fitted = {key: value for key, value in vars(metric).items() if key.endswith("_")}
    learned = {key: value for key, value in fitted.items() if key not in _NOT_LEARNED}
    ratings = metric.rating([0.0, 1.0])
    if ratings is not None:
        learned |= {"calibration_": metric.calibration_, "scale": list(map(float, metric.scale))}
    return learned
