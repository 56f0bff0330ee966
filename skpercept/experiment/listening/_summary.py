"""Ratings by pair, by listener and by condition."""

import json
import sqlite3
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypedDict, TypeVar

from skpercept.datasets import screen
from skpercept.experiment.listening._answers import Survey

_Key = TypeVar("_Key", bound=Hashable)
_Item = TypeVar("_Item")


class Rating(NamedTuple):
    """One listener's score with its pair, under the database's names."""

    listener: int
    pair: int
    score: float
    reference_plays: int
    test_plays: int
    rated_at: float
    reference: str
    test: str
    reference_sha256: str
    test_sha256: str
    group_name: str | None
    condition: str | None
    hidden_reference: bool


class RatedPair(NamedTuple):
    """A pair's ratings, pooled."""

    first: Rating
    score: float
    n_listeners: int
    score_sd: float | None


class ListenerSummary(Survey):
    listener: int
    name: str
    n_ratings: int
    n_hidden_references: int
    n_missed: int
    hidden_reference_mean: float | None
    passes_screening: bool | None


class ConditionSummary(TypedDict):
    condition: str
    n_pairs: int
    n_ratings: int
    mean: float
    sd: float | None


def _grouped(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    """The items for each key, in the order of first appearance."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups


def _sd(values: Sequence[float]) -> float | None:
    return statistics.stdev(values) if len(values) > 1 else None


def by_listener(
    listeners: list[sqlite3.Row], ratings: list[Rating], *, screen_score: float, screen_share: float
) -> list[ListenerSummary]:
    """Each listener's counts and survey, and whether they pass screening (None if untested)."""
    given = _grouped(ratings, lambda rating: rating.listener)
    rows: list[ListenerSummary] = []
    for listener in listeners:
        own = given.get(listener["id"], [])
        hidden = [rating.score for rating in own if rating.hidden_reference]
        n_missed, fails = screen(hidden, screen_score, screen_share)
        survey: Survey = dict.fromkeys(Survey.__annotations__) | json.loads(
            listener["survey"] or "{}"
        )
        rows.append(
            {
                "listener": listener["id"],
                "name": listener["name"],
                "n_ratings": len(own),
                "n_hidden_references": len(hidden),
                "n_missed": n_missed,
                "hidden_reference_mean": statistics.fmean(hidden) if hidden else None,
                "passes_screening": not fails if hidden else None,
                **survey,
            }
        )
    return rows


def by_pair(ratings: list[Rating]) -> list[RatedPair]:
    """Each pair's mean score."""
    rows = []
    for own in _grouped(ratings, lambda rating: rating.pair).values():
        scores = [rating.score for rating in own]
        rows.append(RatedPair(own[0], statistics.fmean(scores), len(own), _sd(scores)))
    return rows


def by_condition(pairs: list[RatedPair]) -> list[ConditionSummary]:
    """The mean and deviation of the pairs' mean scores, as in the paper's Supplemental Table 1."""

    def label(pair: RatedPair) -> str:
        unnamed = "(hidden reference)" if pair.first.hidden_reference else "(none)"
        return pair.first.condition or unnamed

    return [
        {
            "condition": name,
            "n_pairs": len(own),
            "n_ratings": sum(pair.n_listeners for pair in own),
            "mean": statistics.fmean(pair.score for pair in own),
            "sd": _sd([pair.score for pair in own]),
        }
        for name, own in _grouped(pairs, label).items()
    ]
