"""The listening test that ``evaluate`` is given: read, checked, and without hidden references."""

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
    """The pairs that are evaluated, and where they are among the pairs that were given.

    Messages, and scores that the user supplies, refer to the given pairs. Everything that is
    computed refers to the evaluated pairs.
    """

    # One item for each given pair.
    given_pairs: list[tuple[Clip, Clip]] | None
    given_columns: Mapping[str, Sequence[str]]
    is_hidden: NDArray[np.bool_]
    # One item for each evaluated pair.
    target: NDArray[np.float64]
    clips: Indices
    conditions: list[str] | None
    # For the whole test.
    scale: tuple[float, float] | None
    ceiling: NoiseCeiling | None

    @property
    def positions(self) -> Indices:
        """The position of each evaluated pair among the given pairs."""
        return np.flatnonzero(~self.is_hidden)

    @property
    def pairs(self) -> list[tuple[Clip, Clip]]:
        """The audio of the evaluated pairs. It is empty if the ratings name no audio."""
        if self.given_pairs is None:
            return []
        return [self.given_pairs[position] for position in self.positions]

    @property
    def names(self) -> list[tuple[str, str]]:
        """Each evaluated pair's paths, or names such as "test 3" for clips that have no path."""
        names = []
        for position in self.positions:
            reference, test = self.given_pairs[position] if self.given_pairs else (None, None)
            names.append(
                (_name(reference, f"reference {position}"), _name(test, f"test {position}"))
            )
        return names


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
    """Check the ratings as they were given, and then leave out the hidden references."""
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
    # Clips are found after that, so that a group of hidden references does not join them all.
    clips = groups if pairs is None else clip_labels([pairs[i] for i in kept], groups[kept])
    return RatedPairs(
        given_pairs=pairs,
        given_columns={} if data.get("columns") is None else data["columns"],
        is_hidden=~np.isin(np.arange(n_given), kept),
        target=target[kept],
        clips=clips,
        conditions=None if conditions is None else [conditions[i] for i in kept],
        scale=scale,
        ceiling=_noise_ceiling(data, target, kept),
    )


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
