"""The scores of the metrics that are evaluated, cross-validated if a metric has to be trained.

A metric is a chain of steps: a front end that turns audio into frames, any middle steps such as
the basilar membrane, and a final estimator. The front end takes most of the time, so metrics whose
front ends are equal share one analysis of the audio.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import NamedTuple, TypeAlias, TypeGuard, cast

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skpercept._scoring import MetricLike
from skpercept._utils import Message
from skpercept.comparison import Scorer
from skpercept.evaluation._rated_pairs import RatedPairs, renumber_pairs
from skpercept.metrics import Indices, as_estimator, can_score

Floats: TypeAlias = NDArray[np.float64]
Metrics: TypeAlias = MetricLike | Iterable[str | os.PathLike[str]] | Mapping[str, MetricLike]

CROSS_VALIDATED = "cross-validated"
REFIT_NAME = "auditory-refit"
# If no metric is trained, only this many pairs' frames are in memory at a time.
_BLOCK_PAIRS = 256
# `fit` sets these attributes even if it learns nothing.
_INPUT_ATTRIBUTES = ("n_features_in_", "feature_names_in_")


class EvaluatedMetric(NamedTuple):
    """A metric's steps, with the ``name`` and the ``basis`` that its ``MetricResult`` will have."""

    name: str
    basis: str
    front_end: BaseEstimator
    middle_steps: list[BaseEstimator]
    final_step: BaseEstimator

    def name_with_settings(self) -> str | None:
        """For a metric with the shipped weights, the name that ``Scorer`` gives it."""
        if self.basis != "as shipped" or not hasattr(self.final_step, "scoring_metric"):
            return None
        # Any warning about the settings is given when the metric scores the pairs.
        with warnings.catch_warnings(action="ignore"):
            return Scorer(make_pipeline(self.front_end, *self.middle_steps, self.final_step)).name


def resolve_metrics(
    metrics: Metrics, *, refit: bool | MetricLike, max_delay_s: float | None
) -> list[EvaluatedMetric]:
    """Turn the ``metrics`` and ``refit`` arguments of ``evaluate`` into checked estimators."""
    if not isinstance(metrics, Mapping):
        given = [metrics] if _is_metric(metrics) else list(cast(Iterable[MetricLike], metrics))
        names = [name for name in given if isinstance(name, str | bytes | os.PathLike)]
        if len(names) < len(given):
            raise ValueError('Pipelines need names: pass metrics={"mine": pipeline}.')
        metrics = {os.fsdecode(name): name for name in names}
    resolved = [_resolve(str(name), metric, max_delay_s) for name, metric in metrics.items()]
    if _is_metric(refit) or refit:
        if REFIT_NAME in metrics:
            raise ValueError(
                f"The name {REFIT_NAME!r} is reserved for the refitted metric. Choose another."
            )
        to_refit = _resolve(REFIT_NAME, refit if _is_metric(refit) else "auditory", max_delay_s)
        resolved.append(to_refit._replace(basis=CROSS_VALIDATED))
    return resolved


def _is_metric(value: object) -> TypeGuard[MetricLike]:
    return isinstance(value, str | bytes | os.PathLike) or hasattr(value, "get_params")


def _resolve(name: str, metric: MetricLike, max_delay_s: float | None) -> EvaluatedMetric:
    steps, is_frozen = zip(*_flatten(metric), strict=True)
    if len(steps) < 2 or not hasattr(steps[0], "settings"):
        raise ValueError(f"{name!r} must be a Pipeline that starts with CochlearBandTransformer.")
    front_end, final_step = clone(steps[0]), steps[-1]
    if max_delay_s is not None:
        front_end.set_params(max_delay_s=max_delay_s)
    front_end.settings()  # This raises an error if a parameter is invalid.

    if not can_score(final_step):
        if is_frozen[-1]:
            raise ValueError(f"{name!r} is frozen, but was never fitted.")
        basis = CROSS_VALIDATED
    elif any(map(_has_learned, steps[1:])):
        basis = "as fitted"
    else:
        basis = "as shipped" if hasattr(final_step, "parameters") else "untrained"

    # Frozen steps are frozen again, so that cross-validation does not refit them.
    middle_steps = [
        FrozenEstimator(step) if frozen else step
        for step, frozen in zip(steps[1:-1], is_frozen[1:-1], strict=True)
    ]
    return EvaluatedMetric(name, basis, front_end, middle_steps, final_step)


def _flatten(metric: MetricLike, *, frozen: bool = False) -> Iterator[tuple[BaseEstimator, bool]]:
    """Yield each step of a metric, however it is nested, and whether it is in a FrozenEstimator."""
    if isinstance(metric, FrozenEstimator):
        yield from _flatten(metric.estimator, frozen=True)
    elif (model := as_estimator(metric)) is not metric:
        yield from _flatten(model, frozen=frozen)
    elif hasattr(model, "steps"):
        for _, step in model.steps:
            if step not in (None, "passthrough"):
                yield from _flatten(step, frozen=frozen)
    else:
        yield model, frozen


def _has_learned(step: BaseEstimator) -> bool:
    return any(name.endswith("_") and name not in _INPUT_ATTRIBUTES for name in vars(step))


class MetricScoring:
    """Scores the pairs of one listening test with any metrics, all on the same folds.

    Attributes
    ----------
    unfitted_scores : dict
        By name, the distances before training of each cross-validated metric that has any.
    """

    def __init__(
        self,
        rated: RatedPairs,
        folds: list[tuple[Indices, Indices]],
        *,
        seed: int,
        n_jobs: int | None,
        progress: Callable[[str], None],
    ) -> None:
        self._rated, self._folds = rated, folds
        self._seed, self._n_jobs, self._progress = seed, n_jobs, progress
        self._positions = np.arange(len(rated.target))
        self._warned: set[str] = set()
        self.unfitted_scores: dict[str, Floats] = {}

    def score(self, metrics: list[EvaluatedMetric]) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """Return each metric's scores by name, and the predictions of the cross-validated ones."""
        pairs = self._rated.pairs or []
        scores = {metric.name: np.full(len(pairs), np.nan) for metric in metrics}
        predictions = {}
        for group in _group_by_front_end(metrics):
            front_end = _clone_with_defaults(group[0].front_end, n_jobs=self._n_jobs)
            ready = [metric for metric in group if metric.basis != CROSS_VALIDATED]
            to_train = [metric for metric in group if metric.basis == CROSS_VALIDATED]
            # Training needs the frames of all the pairs at once.
            block_size = len(pairs) if to_train else _BLOCK_PAIRS
            names = ", ".join(metric.name for metric in group)
            for start in range(0, len(pairs), block_size):
                stop = min(start + block_size, len(pairs))
                self._progress(f"Analysing pairs {start + 1} to {stop} of {len(pairs)} for {names}")
                with self._working_on(slice(start, stop)):
                    frames = front_end.transform(pairs[start:stop])
                    for metric in ready:
                        model = make_pipeline(*metric.middle_steps, metric.final_step)
                        scores[metric.name][start:stop] = model.predict(frames)
                for metric in to_train:
                    scores[metric.name], predictions[metric.name] = self._cross_validate(
                        metric, frames
                    )
                del frames  # Free this block before the next one is analysed.
        for name, values in scores.items():
            if len(bad := np.flatnonzero(~np.isfinite(values))):
                message = Message(f"{name!r} gave a score that is NaN or infinite.")
                raise ValueError(message.about("Pair", int(bad[0])))
        return scores, predictions

    def _cross_validate(
        self, metric: EvaluatedMetric, frames: list[NDArray]
    ) -> tuple[Floats, Floats]:
        """Return each pair's score and prediction, from a model that was fitted without its clip.

        The predictions of different folds cannot be compared fairly. If a fold holds out the worst
        clips, its model is calibrated on the better ones, and so it predicts too little damage.
        The scores are therefore the uncalibrated distances. Each fold's distances are scaled so
        that their mean over all the pairs is the same in every fold. This uses the audio of the
        held-out pairs, but none of their ratings.
        """
        steps = list(metric.middle_steps)
        is_counted = ~self._rated.is_hidden
        has_distance = hasattr(metric.final_step, "pair_distance")
        with self._working_on():
            # A step that learns nothing, such as the membrane, is run once for all the folds.
            while steps and _learns_nothing(steps[0]):
                frames = _clone_with_defaults(steps.pop(0), n_jobs=self._n_jobs).transform(frames)
            # If the metric also works unfitted, the scores keep the unit that it has then.
            unfitted = clone(metric.final_step)
            common_mean = 1.0
            if has_distance and not steps and can_score(unfitted):
                self.unfitted_scores[metric.name] = unfitted.pair_distance(frames)
                common_mean = self.unfitted_scores[metric.name][is_counted].mean()

        scores, predictions = np.full((2, len(frames)), np.nan)
        for number, (train, held_out) in enumerate(self._folds, start=1):
            self._progress(f"Training {metric.name}: fold {number} of {len(self._folds)}")
            fitted, inputs = self._fit(steps, metric.final_step, frames, train)
            with self._working_on():
                outputs = fitted.pair_distance(inputs) if has_distance else fitted.predict(inputs)
            if has_distance:
                fold_mean = outputs[is_counted].mean() or 1.0
                scores[held_out] = outputs[held_out] * (common_mean / fold_mean)
                with self._working_on(held_out):
                    predictions[held_out] = fitted.predict([inputs[i] for i in held_out])
            else:
                # An ordinary regressor has no distance. Its predictions have the same unit in
                # every fold, so only their mean is removed. Subtracting one of them first makes
                # the scores of a constant prediction exactly zero, with no rounding error.
                shifted = outputs - outputs[is_counted][0]
                scores[held_out] = shifted[held_out] - shifted[is_counted].mean()
                predictions[held_out] = outputs[held_out]
        return scores, predictions

    def _fit(
        self,
        middle_steps: list[BaseEstimator],
        final_step: BaseEstimator,
        frames: list[NDArray],
        train: Indices,
    ) -> tuple[BaseEstimator, list[NDArray]]:
        """Fit clones of the steps to the ``train`` pairs.

        Return the fitted final step, and what the fitted middle steps make of all the pairs.
        """
        train_frames, train_target = [frames[i] for i in train], self._rated.target[train]
        for step in map(clone, middle_steps):
            with self._working_on(train):
                # A FrozenEstimator has no fit_transform, but a Pipeline around it has.
                pipeline = make_pipeline(step, "passthrough")
                train_frames = pipeline.fit_transform(train_frames, train_target)
            with self._working_on():
                frames = step.transform(frames)
        fitted = _clone_with_defaults(final_step, n_jobs=self._n_jobs, random_state=self._seed)
        groups = {"groups": self._rated.clips[train]} if has_fit_parameter(fitted, "groups") else {}
        with self._working_on(train):
            fitted.fit(train_frames, train_target, **groups)
        return fitted, frames

    def _working_on(self, pairs: Indices | slice = slice(None)) -> AbstractContextManager[None]:
        """Correct the pair numbers in the messages of a step that receives these pairs."""
        return renumber_pairs(self._positions[pairs], self._warned)


def _group_by_front_end(metrics: list[EvaluatedMetric]) -> list[list[EvaluatedMetric]]:
    groups: dict[object, list[EvaluatedMetric]] = {}
    for metric in metrics:
        parameters = metric.front_end.get_params()
        parameters.pop("n_jobs", None)  # It does not change the frames.
        groups.setdefault((type(metric.front_end), *parameters.items()), []).append(metric)
    return list(groups.values())


def _learns_nothing(step: BaseEstimator) -> bool:
    return getattr(step, "framewise", False) and not get_tags(step).requires_fit


def _clone_with_defaults(step: BaseEstimator, **defaults: int | None) -> BaseEstimator:
    """Clone a step, and set each of these parameters that it has and that is None."""
    unset = [name for name, value in step.get_params().items() if value is None]
    return clone(step).set_params(**{name: defaults[name] for name in unset if name in defaults})
