"""The steps of a metric, however it is given."""

import os
from pathlib import Path
from typing import Any

from skpercept.metrics import METRIC_NAMES, load_metric, make_metric


def as_estimator(metric: Any) -> Any:
    """Build a name or read a model file. A search gives its best estimator; others pass."""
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


def steps_of(metric: Any) -> list[Any]:
    """The estimators in a name, a model file, a Pipeline (even a nested one) or a lone step."""
    model = as_estimator(metric)
    if not hasattr(model, "steps"):
        return [model]
    steps = (step for _, step in model.steps if step not in (None, "passthrough"))
    return [each for step in steps for each in steps_of(step)]


def find_step(steps: list[Any], *kinds: type) -> Any:
    """The last step that is of one of these kinds."""
    found = [step for step in steps if isinstance(step, kinds)]
    if not found:
        wanted = " or ".join(kind.__name__ for kind in kinds)
        present = ", ".join(type(step).__name__ for step in steps)
        raise ValueError(f"This needs a {wanted}, but the metric has only {present}.")
    return found[-1]
