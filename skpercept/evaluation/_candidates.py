"""The metrics to be evaluated, each with the basis on which it is scored."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple, TypeAlias, TypeGuard, cast

from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator

from skpercept._scoring import MetricLike
from skpercept.metrics import as_estimator, can_score

Metrics: TypeAlias = MetricLike | Iterable[str | os.PathLike[str]] | Mapping[str, MetricLike]

CROSS_VALIDATED = "cross-validated"
_REFIT_NAME = "auditory-refit"


class Candidate(NamedTuple):
    name: str
    basis: str
    front_end: BaseEstimator
    middle: list[BaseEstimator]
    metric: BaseEstimator


def list_candidates(
    metrics: Metrics, *, refit: bool | MetricLike, max_delay_s: float | None
) -> list[Candidate]:
    """Resolve names and model files now, so that a slip is reported before any work is done."""
    if not isinstance(metrics, Mapping):
        given = [metrics] if _is_metric(metrics) else list(cast(Iterable[MetricLike], metrics))
        names = [name for name in given if isinstance(name, str | bytes | os.PathLike)]
        if len(names) < len(given):
            raise ValueError('Pipelines need names: pass metrics={"mine": pipeline}.')
        metrics = {os.fsdecode(name): name for name in names}
    candidates = [_candidate(str(name), metric, max_delay_s) for name, metric in metrics.items()]
    if _is_metric(refit) or refit:
        if _REFIT_NAME in metrics:
            raise ValueError(f"{_REFIT_NAME!r} is the name of the row that refitting adds.")
        start = _candidate(_REFIT_NAME, refit if _is_metric(refit) else "auditory", max_delay_s)
        candidates.append(start._replace(basis=CROSS_VALIDATED))
    return candidates


def _is_metric(value: object) -> TypeGuard[MetricLike]:
    return isinstance(value, str | bytes | os.PathLike) or hasattr(value, "get_params")


def _candidate(name: str, metric: MetricLike, max_delay_s: float | None) -> Candidate:
    steps, frozen = zip(*_thawed(metric), strict=True)
    if len(steps) < 2 or not hasattr(steps[0], "settings"):
        raise ValueError(f"{name!r} must be a Pipeline that starts with CochlearBandTransformer.")
    front_end = clone(steps[0])
    if max_delay_s is not None:
        front_end.set_params(max_delay_s=max_delay_s)
    front_end.settings()  # Checks the parameters.
    if can_score(steps[-1]):
        learned = {key for step in steps[1:] for key in vars(step) if key.endswith("_")}
        unfitted = "as shipped" if hasattr(steps[-1], "parameters") else "untrained"
        basis = "as fitted" if learned - {"n_features_in_", "feature_names_in_"} else unfitted
    elif frozen[-1]:
        raise ValueError(f"{name!r} is frozen, but was never fitted.")
    else:
        basis = CROSS_VALIDATED
    middle = [
        FrozenEstimator(steps[i]) if frozen[i] else steps[i] for i in range(1, len(steps) - 1)
    ]
    return Candidate(name, basis, front_end, middle, steps[-1])


def _thawed(metric: MetricLike, *, frozen: bool = False) -> Iterator[tuple[BaseEstimator, bool]]:
    """Each step, out of any Pipelines, searches and freezers, and whether it was frozen."""
    if isinstance(metric, FrozenEstimator):
        yield from _thawed(metric.estimator, frozen=True)
    elif (model := as_estimator(metric)) is not metric:
        yield from _thawed(model, frozen=frozen)
    elif hasattr(model, "steps"):
        for _, step in model.steps:
            if step not in (None, "passthrough"):
                yield from _thawed(step, frozen=frozen)
    else:
        yield model, frozen
