"""Summaries of a test's ratings: by pair, by listener and by condition."""

import json
import sqlite3
import statistics
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

from skpercept.datasets import screen
from skpercept.experiment.listening._database import Survey


class StoredRating(NamedTuple):
    """One listener's score for one pair. The fields have the names of the database's columns."""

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


class PairSummary(NamedTuple):
    """The mean and standard deviation of a pair's scores.

    ``first_rating`` supplies the pair's files and labels, which are the same in all its ratings.
    """

    first_rating: StoredRating
    score: float
    n_listeners: int
    score_sd: float | None


class ListenerSummary(Survey):
    """An item of ``RatingsExport.listeners``."""

    listener: int
    name: str
    n_ratings: int
    n_hidden_references: int
    n_missed: int
    hidden_reference_mean: float | None
    passes_screening: bool | None


class ConditionSummary(TypedDict):
    """An item of ``RatingsExport.conditions``."""

    condition: str
    n_pairs: int
    n_ratings: int
    mean: float
    sd: float | None


def summarise_listeners(
    listeners: list[sqlite3.Row],
    ratings: list[StoredRating],
    *,
    screen_score: float,
    screen_share: float,
) -> list[ListenerSummary]:
    """Return each listener's counts, screening result and survey."""
    ratings_by_listener = defaultdict(list)
    for rating in ratings:
        ratings_by_listener[rating.listener].append(rating)
    summaries: list[ListenerSummary] = []
    for listener in listeners:
        their_ratings = ratings_by_listener[listener["id"]]
        hidden_scores = [rating.score for rating in their_ratings if rating.hidden_reference]
        n_missed, fails = screen(hidden_scores, screen_score, screen_share)
        empty_survey = dict.fromkeys(Survey.__annotations__)
        survey: Survey = empty_survey | json.loads(listener["survey"] or "{}")
        summaries.append(
            {
                "listener": listener["id"],
                "name": listener["name"],
                "n_ratings": len(their_ratings),
                "n_hidden_references": len(hidden_scores),
                "n_missed": n_missed,
                "hidden_reference_mean": statistics.fmean(hidden_scores) if hidden_scores else None,
                "passes_screening": not fails if hidden_scores else None,
                **survey,
            }
        )
    return summaries


def summarise_pairs(ratings: list[StoredRating]) -> list[PairSummary]:
    """Return a summary for each pair that has a rating, in the order of ``ratings``."""
    ratings_by_pair = defaultdict(list)
    for rating in ratings:
        ratings_by_pair[rating.pair].append(rating)
    summaries = []
    for its_ratings in ratings_by_pair.values():
        scores = [rating.score for rating in its_ratings]
        mean, sd = statistics.fmean(scores), _standard_deviation(scores)
        summaries.append(PairSummary(its_ratings[0], mean, len(scores), sd))
    return summaries


def summarise_conditions(pairs: list[PairSummary]) -> list[ConditionSummary]:
    """Return the mean and standard deviation of the pairs' mean scores, for each condition.

    This is how Oh et al. summarise their conditions, in Supplemental Table 1.
    """
    pairs_by_condition = defaultdict(list)
    for pair in pairs:
        default_name = "(hidden reference)" if pair.first_rating.hidden_reference else "(none)"
        pairs_by_condition[pair.first_rating.condition or default_name].append(pair)
    return [
        {
            "condition": condition,
            "n_pairs": len(its_pairs),
            "n_ratings": sum(pair.n_listeners for pair in its_pairs),
            "mean": statistics.fmean(pair.score for pair in its_pairs),
            "sd": _standard_deviation([pair.score for pair in its_pairs]),
        }
        for condition, its_pairs in pairs_by_condition.items()
    ]


def _standard_deviation(values: Sequence[float]) -> float | None:
    return statistics.stdev(values) if len(values) > 1 else None
