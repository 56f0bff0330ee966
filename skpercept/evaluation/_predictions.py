"""Each metric's scores, with the audio analysed once for each distinct front end."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from skpercept._utils import Message
from skpercept.audio import Clip
from skpercept.evaluation._candidates import CROSS_VALIDATED, Candidate
from skpercept.evaluation._rated_pairs import renumber_pairs
from skpercept.metrics import Indices, can_score

Floats = NDArray[np.float64]

# Where nothing trains, frames are let go after this many pairs, so that memory stays flat.
_BLOCK_PAIRS = 256


class Run(NamedTuple):
    """What every metric of one evaluation shares."""

    target: Floats
    clips: Indices
    positions: Indices
    splits: list[tuple[Indices, Indices]]
    seed: int
    n_jobs: int | None
    progress: Callable[[str], None]


def predict_all(
    candidates: list[Candidate], pairs: Sequence[tuple[Clip, Clip]], run: Run
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Scores of shape (n_pairs,) by name, and the predictions of the metrics that train."""
    scores = {candidate.name: np.full(len(pairs), np.nan) for candidate in candidates}
    predictions = {}
    said: set[str] = set()
    for sharing in _by_front_end(candidates):
        front = _with_defaults(sharing[0].front_end, n_jobs=run.n_jobs)
        training = [candidate for candidate in sharing if candidate.basis == CROSS_VALIDATED]
        block = len(pairs) if training else _BLOCK_PAIRS
        names = ", ".join(candidate.name for candidate in sharing)
        for start in range(0, len(pairs), block):
            stop = min(start + block, len(pairs))
            run.progress(f"Analysing pairs {start + 1} to {stop} of {len(pairs)} for {names}")
            with renumber_pairs(run.positions[start:stop], said):
                frames = front.transform(pairs[start:stop])
                for name, basis, _, middle, metric in sharing:
                    if basis != CROSS_VALIDATED:
                        scores[name][start:stop] = make_pipeline(*middle, metric).predict(frames)
            for each in training:
                scores[each.name], predictions[each.name] = _cross_validate(each, frames, run, said)
            del frames
    for name, values in scores.items():
        if len(bad := run.positions[~np.isfinite(values)]):
            message = Message(f"{name!r} gave a score that is NaN or infinite.")
            raise ValueError(message.about("Pair", int(bad[0])))
    return scores, predictions


def _by_front_end(candidates: list[Candidate]) -> list[list[Candidate]]:
    sharing: dict[object, list[Candidate]] = {}
    for candidate in candidates:
        front = candidate.front_end
        settings = tuple(item for item in front.get_params().items() if item[0] != "n_jobs")
        sharing.setdefault((type(front), settings), []).append(candidate)
    return list(sharing.values())


def _with_defaults(step: BaseEstimator, **values: int | None) -> BaseEstimator:
    """A clone with these values for whichever of the parameters it has and leaves at None."""
    own = step.get_params()
    return clone(step).set_params(**{k: v for k, v in values.items() if own.get(k, 0) is None})


def _cross_validate(
    candidate: Candidate, frames: list[NDArray], run: Run, said: set[str]
) -> tuple[Floats, Floats]:
    """Each pair's score and prediction, from a model that never saw its clip's ratings.

    Pooled predictions would be unfair: a fold that holds out the worst clips is calibrated on the
    best, so it predicts too low, which undoes the order between folds. The scores are therefore
    raw distances, in a unit that makes every fold's mean over all the pairs the same. That uses
    the held-out audio, but no held-out rating, and models that agree are left as they are.
    """
    steps, metric = list(candidate.middle), candidate.metric
    with renumber_pairs(run.positions, said):
        # The membrane learns nothing, so it also runs once. Any other step may, and is refitted.
        while (
            steps and getattr(steps[0], "framewise", False) and not get_tags(steps[0]).requires_fit
        ):
            frames = _with_defaults(steps.pop(0), n_jobs=run.n_jobs).transform(frames)
        is_distance = hasattr(metric, "pair_distance")
        ships = is_distance and not steps and can_score(clone(metric))
        mean = clone(metric).pair_distance(frames).mean() if ships else 1.0
    scores, predictions = np.full((2, len(frames)), np.nan)
    for number, (train, held_out) in enumerate(run.splits, start=1):
        run.progress(f"Training {candidate.name}: fold {number} of {len(run.splits)}")
        known, every = [frames[i] for i in train], frames
        for step in map(clone, steps):
            with renumber_pairs(run.positions[train], said):
                # Through a Pipeline, since a frozen step has no fit_transform of its own.
                known = make_pipeline(step, "passthrough").fit_transform(known, run.target[train])
            with renumber_pairs(run.positions, said):
                every = step.transform(every)
        fitted = _with_defaults(metric, n_jobs=run.n_jobs, random_state=run.seed)
        groups = {"groups": run.clips[train]} if has_fit_parameter(fitted, "groups") else {}
        with renumber_pairs(run.positions[train], said):
            fitted.fit(known, run.target[train], **groups)
        with renumber_pairs(run.positions, said):
            outputs = fitted.pair_distance(every) if is_distance else fitted.predict(every)
        if is_distance:
            scores[held_out] = outputs[held_out] * (mean / (outputs.mean() or 1.0))
            with renumber_pairs(run.positions[held_out], said):
                predictions[held_out] = fitted.predict([every[i] for i in held_out])
        else:  # A plain regressor has the ratings' unit in every fold, but an offset of its own.
            shifted = outputs - outputs[0]  # So that a constant leaves no rounding error.
            scores[held_out] = shifted[held_out] - shifted.mean()
            predictions[held_out] = outputs[held_out]
    return scores, predictions
