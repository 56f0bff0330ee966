"""Ratings by pair, by listener and by condition."""

import json
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from skpercept.experiment.listening._answers import SURVEY_FIELDS

Record = dict[str, Any]


def grouped(records: Iterable[Record], key: str) -> dict[Any, list[Record]]:
    """The records for each value of a field, in the order of first appearance."""
    groups = defaultdict(list)
    for record in records:
        groups[record[key]].append(record)
    return groups


def mean_and_sd(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The mean and the sample standard deviation, or None where there are too few values."""
    mean = statistics.fmean(values) if values else None
    return mean, statistics.stdev(values) if len(values) > 1 else None


def by_listener(
    listeners: list[Record], ratings: list[Record], *, screen_score: float, screen_share: float
) -> list[Record]:
    """Each listener's counts and survey, and whether they pass screening (None if untested)."""
    given = grouped(ratings, "listener")
    rows = []
    for listener in listeners:
        own = given.get(listener["id"], [])
        hidden = [rating["score"] for rating in own if rating["hidden_reference"]]
        n_missed = sum(score < screen_score for score in hidden)
        survey = json.loads(listener["survey"] or "{}")
        rows.append(
            {
                "listener": listener["id"],
                "name": listener["name"],
                "n_ratings": len(own),
                "n_hidden_references": len(hidden),
                "n_missed": n_missed,
                "hidden_reference_mean": mean_and_sd(hidden)[0],
                "passes_screening": n_missed / len(hidden) <= screen_share if hidden else None,
                **{field: survey.get(field) for field in SURVEY_FIELDS},
            }
        )
    return rows


def by_pair(ratings: list[Record]) -> list[Record]:
    """One record for each pair, whose score is the mean of its ratings."""
    rows = []
    for own in grouped(ratings, "pair").values():
        mean, sd = mean_and_sd([rating["score"] for rating in own])
        rows.append(own[0] | {"score": mean, "n_listeners": len(own), "score_sd": sd})
    return rows


def by_condition(pairs: list[Record]) -> list[Record]:
    """The mean and deviation of the pairs' mean scores, as in the paper's Supplemental Table 1."""

    def label(pair: Record) -> str:
        return pair["condition"] or ("(hidden reference)" if pair["hidden_reference"] else "(none)")

    rows = []
    for name, own in grouped((pair | {"label": label(pair)} for pair in pairs), "label").items():
        mean, sd = mean_and_sd([pair["score"] for pair in own])
        n_ratings = sum(pair["n_listeners"] for pair in own)
        rows.append(
            {"condition": name, "n_pairs": len(own), "n_ratings": n_ratings, "mean": mean, "sd": sd}
        )
    return rows
