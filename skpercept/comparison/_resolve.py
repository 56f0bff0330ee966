"""From what a user passes as ``metric`` to a Pipeline that is ready to score, and its name."""

import copy
import os
from typing import Any

from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from skpercept._steps import steps_of
from skpercept.audio._reading.clips import is_path
from skpercept.metrics import METRIC_NAMES, BaseMetric, make_metric, needs_ratings
from skpercept.metrics._auditory.estimator import AuditoryMetric
from skpercept.transformers import CochlearBandTransformer


def resolve_metric(metric: Any, *, align: bool, match_level: bool) -> tuple[Pipeline, str]:
    """``align`` and ``match_level`` can only turn those steps off. ``metric`` is not changed."""
    if isinstance(metric, str) and metric in METRIC_NAMES and needs_ratings(metric):
        raise ValueError(
            f"The metric {metric!r} learns from ratings. Fit it, or run `skpercept train "
            f"RATINGS --metric {metric} -o MODEL`, and pass the result."
        )
    steps = _checked_steps(metric)
    if not is_path(metric):
        name = _name_of(steps)
    elif metric in METRIC_NAMES:
        name = getattr(steps[-1], "parameters", metric)
    else:
        name = os.fsdecode(metric)
    for option, wanted in (("align", align), ("match_level", match_level)):
        if wanted not in (True, False):
            raise ValueError(f"{option} must be True or False, not {wanted!r}.")
        for index, step in enumerate(steps):
            if not wanted and hasattr(step, option):
                steps[index] = copy.copy(step).set_params(**{option: False})
    # The options change the scores, so the name carries them.
    off = ["no-align"] * (not align) + ["no-match-level"] * (not match_level)
    return make_pipeline(*steps), f"{name} ({' '.join(off)})" if off else name


def _checked_steps(metric: Any) -> list[Any]:
    steps = steps_of(metric)
    if (
        len(steps) < 2
        or not isinstance(steps[0], CochlearBandTransformer)
        or not isinstance(steps[-1], BaseMetric)
    ):
        raise ValueError(
            "metric must be a name, a model file, or a Pipeline that runs from "
            f"CochlearBandTransformer to a metric, as make_metric gives; not {metric!r:.80}."
        )
    try:
        check_is_fitted(steps[-1])
    except NotFittedError as error:
        kind = type(steps[-1]).__name__
        raise NotFittedError(f"This {kind} is not fitted: it learns from ratings.") from error
    return steps


def _name_of(steps: list[Any]) -> str:
    """A pinned name goes only to a pipeline that gives that name's scores."""
    last = steps[-1]
    for name in METRIC_NAMES:
        standard = [step for _, step in make_metric(name).steps]
        if list(map(type, standard)) != list(map(type, steps)):
            continue
        if not isinstance(last, AuditoryMetric):
            return name
        if hasattr(last, "weights_"):
            return f"{last.parameters} (refitted)"
        same = all(_scoring(a) == _scoring(b) for a, b in zip(standard, steps, strict=True))
        return last.parameters if same else f"{last.parameters} (modified)"
    return "custom"


def _scoring(step: Any) -> dict[str, Any]:
    unrelated = ("n_jobs", "random_state", "shrinkage", "asymmetric", "parameters")
    return {key: value for key, value in step.get_params().items() if key not in unrelated}
