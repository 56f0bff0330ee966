"""Each metric's scores, with the audio analysed once for each distinct front end."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from skpercept._steps import steps_of
from skpercept.evaluation._candidates import CROSS_VALIDATED, Candidate
from skpercept.metrics._folds import Indices
from skpercept.transformers import BMTransformer

# Where nothing trains, frames are let go after this many pairs, so that memory stays flat.
_BLOCK_PAIRS = 256


def predict_all(
    candidates: list[Candidate],
    pairs: Sequence[Any],
    target: NDArray[np.float64],
    *,
    clips: Indices,
    splits: list[tuple[Indices, Indices]],
    seed: int,
    n_jobs: int | None,
    progress: Callable[[str], None],
) -> dict[str, NDArray[np.float64]]:
    """Scores of shape (n_pairs,) by name; those of a metric that trains come from ``splits``."""
    scores = {candidate.name: np.full(len(pairs), np.nan) for candidate in candidates}
    said: set[str] = set()
    for sharing in _by_front_end(candidates):
        front = _with_defaults(sharing[0].model[0], n_jobs=n_jobs)
        trains = any(candidate.basis == CROSS_VALIDATED for candidate in sharing)
        block = len(pairs) if trains else _BLOCK_PAIRS
        names = ", ".join(candidate.name for candidate in sharing)
        for start in range(0, len(pairs), block):
            stop = min(start + block, len(pairs))
            progress(f"Analysing pairs {start + 1} to {stop} of {len(pairs)} for {names}")
            with _counted_from(start, said):
                frames = front.transform(pairs[start:stop])
                for name, basis, model in sharing:
                    if basis != CROSS_VALIDATED:
                        scores[name][start:stop] = model[1:].predict(frames)
            for name, basis, model in sharing:
                if basis == CROSS_VALIDATED:
                    folds = _train(model, frames, target, clips, splits, seed, n_jobs)
                    for number, (_, held_out) in enumerate(splits, start=1):
                        progress(f"Training {name}: fold {number} of {len(splits)}")
                        scores[name][held_out] = next(folds)
            del frames
    return scores


def _by_front_end(candidates: list[Candidate]) -> list[list[Candidate]]:
    sharing: dict[object, list[Candidate]] = {}
    for candidate in candidates:
        front = candidate.model[0]
        settings = tuple(item for item in front.get_params().items() if item[0] != "n_jobs")
        sharing.setdefault((type(front), settings), []).append(candidate)
    return list(sharing.values())


def _with_defaults(step: Any, **values: Any) -> Any:
    """A clone with these values for whichever of the parameters it has and leaves at None."""
    own = step.get_params()
    return clone(step).set_params(**{k: v for k, v in values.items() if own.get(k, 0) is None})


def _train(
    model: Pipeline,
    frames: list[NDArray],
    target: NDArray[np.float64],
    clips: Indices,
    splits: list[tuple[Indices, Indices]],
    seed: int,
    n_jobs: int | None,
) -> Iterator[NDArray[np.float64]]:
    """Yield the predictions for each split's held-out pairs."""
    *steps, metric = steps_of(model)[1:]
    # The membrane learns nothing, so it also runs once. Any other step may, and is refitted.
    while steps and type(steps[0]) is BMTransformer:
        frames = _with_defaults(steps.pop(0), n_jobs=n_jobs).transform(frames)
    for train, held_out in splits:
        known, unseen = [frames[i] for i in train], [frames[i] for i in held_out]
        for step in map(clone, steps):
            known, unseen = step.fit_transform(known, target[train]), step.transform(unseen)
        fitted = _with_defaults(metric, n_jobs=n_jobs, random_state=seed)
        groups = {"groups": clips[train]} if has_fit_parameter(fitted, "groups") else {}
        yield fitted.fit(known, target[train], **groups).predict(unseen)


@contextmanager
def _counted_from(first: int, said: set[str]) -> Iterator[None]:
    """Give messages about a block the pairs' numbers in the whole table, and say each once."""

    def renumber(message: object) -> str:
        return re.sub(r"^Pair (\d+)", lambda match: f"Pair {first + int(match[1])}", str(message))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except (ValueError, OSError) as error:
            error.args = tuple(renumber(a) if isinstance(a, str) else a for a in error.args)
            raise
    for warning in caught:
        if (message := renumber(warning.message)) not in said:
            said.add(message)
            warnings.warn(message, warning.category, stacklevel=3)
