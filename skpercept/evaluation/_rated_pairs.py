"""The listening test that ``evaluate`` is given: read, checked, and grouped into clips."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import Message, message_of
from skpercept.audio import Clip, check_pairs, is_path
from skpercept.datasets import load_ratings
from skpercept.evaluation._checks import (
    MIN_PAIRS,
    check_conditions,
    check_groups,
    check_listener_spread,
    check_scale,
    check_target,
)
from skpercept.evaluation._hidden_references import leave_out_hidden_references
from skpercept.evaluation._statistics import NoiseCeiling, noise_ceiling
from skpercept.metrics import Indices, clip_labels

# A result of ``load_ratings``, whose values are of many types.
Ratings: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class RatedPairs:
    """A listening test. Its lists and arrays have one item for each pair that was given."""

    pairs: list[tuple[Clip, Clip]] | None
    columns: Mapping[str, Sequence[str]]
    target: NDArray[np.float64]
    clips: Indices
    conditions: list[str] | None
    is_hidden: NDArray[np.bool_]
    """True for the hidden references, which count in no figure and in no training."""
    scale: tuple[float, float] | None
    ceiling: NoiseCeiling | None

    @property
    def names(self) -> list[tuple[str, str]]:
        """Each pair's paths, or names such as "test 3" for clips that have no path."""
        no_audio: list[tuple[Clip | None, Clip | None]] = [(None, None)] * len(self.target)
        return [
            (_name(reference, f"reference {position}"), _name(test, f"test {position}"))
            for position, (reference, test) in enumerate(self.pairs or no_audio)
        ]


def _name(clip: Clip | None, default: str) -> str:
    return os.fsdecode(clip) if is_path(clip) else default


def read_rated_pairs(
    ratings: Ratings | str | os.PathLike[str],
    *,
    needs_audio: bool,
    keep_hidden_references: bool,
    encoding: str | None,
    n_jobs: int | None,
) -> RatedPairs:
    """Check the ratings, and find their hidden references and their clips."""
    data = _as_mapping(ratings, encoding)
    target = check_target(data.get("target", ()))
    n_given = len(target)
    pairs = _check_pairs(data.get("pairs"), n_given, needs_audio=needs_audio)
    groups = data.get("groups")
    if pairs is not None and groups is not None:
        groups = clip_labels(None, groups)  # This takes every form that scikit-learn's folds take.
    # Without groups each pair is its own group, until the pairs that share a reference are joined.
    groups = check_groups(groups, n_given)
    conditions = data.get("conditions")
    if conditions is not None:
        conditions = check_conditions(conditions, n_given)
    scale = check_scale(data.get("scale"))

    kept = np.arange(n_given)
    if pairs is not None and not keep_hidden_references:
        kept = leave_out_hidden_references(pairs, conditions, n_jobs=n_jobs)
        _check_enough_remain(target[kept])
    is_hidden = ~np.isin(np.arange(n_given), kept)
    return RatedPairs(
        pairs=pairs,
        columns={} if data.get("columns") is None else data["columns"],
        target=target,
        clips=groups if pairs is None else _find_clips(pairs, groups, is_hidden),
        conditions=conditions,
        is_hidden=is_hidden,
        scale=scale,
        ceiling=_noise_ceiling(data, target, kept),
    )


def _find_clips(
    pairs: list[tuple[Clip, Clip]], groups: Indices, is_hidden: NDArray[np.bool_]
) -> Indices:
    """Return each pair's clip, with the numbers that it would have without hidden references."""
    # Each hidden reference gets a group of its own, since a group that they share would join all
    # their clips. They are numbered last, because the folds and resamples depend on the numbers.
    groups = np.where(is_hidden, len(pairs) + np.arange(len(pairs)), groups)
    order = np.argsort(is_hidden, kind="stable")
    clips = np.empty(len(pairs), dtype=np.intp)
    clips[order] = clip_labels([pairs[position] for position in order], groups[order])
    return clips


@contextmanager
def renumber_pairs(positions: Indices, warned: set[str]) -> Iterator[None]:
    """Make the errors and warnings of a block name each pair by its position in the given ratings.

    An estimator counts only the pairs that it receives, so its "Pair k" is pair ``positions[k]``.
    ``warned`` collects the warnings that were given, so that each is given only once.
    """

    def renumbered(message: Message) -> Message:
        if message.item != "Pair":
            return message
        return message.about("Pair", int(positions[message.position]))

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except (ValueError, OSError) as error:
            if message_of(error).item:
                error.args = (renumbered(message_of(error)),)
            raise
    for warning in caught:
        message = renumbered(message_of(warning.message))
        if message not in warned:
            warned.add(message)
            warnings.warn(message, warning.category, stacklevel=3)


def _as_mapping(ratings: Ratings | str | os.PathLike[str], encoding: str | None) -> Ratings:
    """Turn a table's path or a DataFrame into the form that ``load_ratings`` returns."""
    if isinstance(ratings, str | bytes | os.PathLike):
        return load_ratings(ratings, encoding=encoding)
    is_dataframe = hasattr(ratings, "columns") and not isinstance(ratings, dict)
    if not is_dataframe:
        return ratings
    columns = {str(name).strip().lower(): values for name, values in ratings.items()}
    if "target" not in columns:
        raise ValueError(
            "A DataFrame of ratings needs a column 'target', in which larger is more different. "
            "If the scores are on the listeners' own scale, save the DataFrame with to_csv and "
            "pass the file."
        )
    return {
        # The pairs need two columns beside the target. check_pairs finds them by name.
        "pairs": ratings if len(columns) > 2 else None,
        "target": columns["target"],
        "groups": columns.get("group"),
        "conditions": columns.get("condition"),
    }


def _check_pairs(
    given: object, n_ratings: int, *, needs_audio: bool
) -> list[tuple[Clip, Clip]] | None:
    if given is None:
        if needs_audio:
            raise ValueError("The ratings have no 'pairs' to score. Add them, or pass metrics=[].")
        return None
    pairs = check_pairs(given)
    if len(pairs) != n_ratings:
        raise ValueError(f"There are {len(pairs)} pairs, but {n_ratings} ratings.")
    return pairs


def _check_enough_remain(target: NDArray[np.float64]) -> None:
    if len(target) < MIN_PAIRS:
        raise ValueError(
            f"A correlation needs {MIN_PAIRS} rated pairs that are not hidden references; "
            f"got {len(target)}."
        )
    if np.ptp(target) == 0:
        raise ValueError(
            "Apart from the hidden references, all pairs have the same rating, so no correlation "
            "can be computed."
        )


def _noise_ceiling(
    data: Ratings, given_target: NDArray[np.float64], kept: Indices
) -> NoiseCeiling | None:
    """The ceiling of the kept pairs, or None if the ratings do not say how listeners differed."""
    target_sd, n_listeners = data.get("target_sd"), data.get("n_listeners")
    if target_sd is None or np.isnan(np.asarray(target_sd, dtype=float)).all():
        return None
    if n_listeners is None:
        warnings.warn(
            "The ratings have standard deviations but no 'n_listeners', so the noise ceiling "
            "cannot be computed.",
            stacklevel=4,
        )
        return None
    if not np.any(np.asarray(n_listeners) > 1):
        return None
    deviations, counts = check_listener_spread(target_sd, n_listeners, len(given_target))
    deviations, counts = deviations[kept], counts[kept]
    if np.isnan(deviations[counts > 1]).all():
        return None
    return noise_ceiling(given_target[kept], deviations, counts)
