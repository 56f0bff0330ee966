"""Ratings row by row, from any source, and their average for each pair."""

import os
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sklearn.utils import Bunch

from skpercept.datasets import _cells
from skpercept.datasets._columns import read_labels, read_numbers, read_pairs
from skpercept.datasets._scales import find_scores, read_scores
from skpercept.datasets._tables import Row, Table


class Ratings(NamedTuple):
    """The fields of ``load_ratings``, with an item for each row. A pair may have several rows."""

    pairs: list[tuple[str, str]]
    target: np.ndarray
    scale: tuple[float, float]
    target_sd: np.ndarray | None
    counts: np.ndarray | None
    groups: list[str] | None
    conditions: list[str] | None
    columns: dict[str, list[str]]
    left_out: dict[str, int]


def read_ratings(table: Table, scale: Sequence[float] | None, score_column: str | None) -> Ratings:
    """The rows of a table that names pairs of files."""
    rows = list(table.rows)
    column = find_scores(table, score_column)  # First: a batch's results may lack some paths.
    pairs = read_pairs(table, rows)
    scores = read_scores(table, rows, column, scale)
    groups, conditions = read_labels(table, rows, "group"), read_labels(table, rows, "condition")
    counts = _read_counts(table, rows)
    if groups is not None:
        _check_one_group_each(table, rows, groups, _members(pairs))
    for cause in table.unsaved.values():
        warnings.warn(f"{cause}. Until then, that cell counts as empty", stacklevel=3)
    roles = ("reference", "test", "group", "condition", "n_listeners")
    used = {*map(table.column, roles), *scores.columns}
    columns = {
        title: [_cells.to_label(row.cells[column]) for row in rows]
        for column, title in enumerate(table.header)
        if title and column not in used
    }
    return Ratings(
        pairs,
        scores.target,
        scores.scale,
        scores.target_sd,
        counts,
        groups,
        conditions,
        columns,
        {},
    )


def average(ratings: Ratings) -> Bunch:
    """What ``load_ratings`` gives: an item for each pair."""
    members = _members(ratings.pairs)
    target, target_sd, n_listeners = _pool(
        ratings.target, ratings.target_sd, ratings.counts, members
    )

    def merged(texts: Sequence[str]) -> list[str]:
        return ["; ".join(dict.fromkeys(texts[i] for i in each if texts[i])) for each in members]

    return Bunch(
        pairs=[ratings.pairs[each[0]] for each in members],
        target=target,
        scale=ratings.scale,
        groups=label_array(ratings.groups and merged(ratings.groups)),
        conditions=label_array(ratings.conditions and merged(ratings.conditions)),
        n_listeners=n_listeners,
        target_sd=target_sd,
        columns={title: merged(texts) for title, texts in ratings.columns.items()},
        left_out=ratings.left_out,
    )


def label_array(labels: list[str] | None) -> np.ndarray | None:
    """An array of objects: one long label would set the size of every fixed-width element."""
    return None if labels is None else np.array(labels, dtype=object)


def _members(pairs: Sequence[tuple[str, str]]) -> list[list[int]]:
    """The positions of each pair's rows."""
    by_pair: dict[tuple[str, str], list[int]] = {}
    for index, (reference, test) in enumerate(pairs):
        by_pair.setdefault((os.path.normpath(reference), os.path.normpath(test)), []).append(index)
    return list(by_pair.values())


def _read_counts(table: Table, rows: Sequence[Row]) -> np.ndarray | None:
    column = table.column("n_listeners")
    if column is None or not any(row.cells[column].strip() for row in rows):
        return None
    counts = read_numbers(table, rows, column, largest=np.inf)
    wrong = (counts < 1) | (counts > 1e9) | (counts != np.round(counts))
    if wrong.any():
        cause = f"{table.header[column]!r} is {counts[wrong][0]:g}, which is not a count of ratings"
        raise table.error(rows[int(np.argmax(wrong))], cause)
    return counts


def _check_one_group_each(
    table: Table, rows: Sequence[Row], groups: list[str], members: list[list[int]]
) -> None:
    for first, *others in members:
        for index in others:
            if groups[index] != groups[first]:
                raise table.error(
                    rows[index],
                    f"this pair is in the group {groups[index]!r} here, but in {groups[first]!r} "
                    f"in row {rows[first].number}. A group is a clip, not a set of listeners",
                )


def _pool(
    values: np.ndarray, sds: np.ndarray | None, counts: np.ndarray | None, members: list[list[int]]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Each pair's mean, standard deviation and count, from rows that may be means themselves."""
    if len(members) == len(values):
        return values, sds, None if counts is None else counts.astype(int)
    pair = np.empty(len(values), dtype=int)
    for index, each in enumerate(members):
        pair[each] = index
    weights = np.ones(len(values)) if counts is None else counts
    totals = np.bincount(pair, weights)
    means = np.bincount(pair, weights * values) / totals
    if counts is None and sds is not None:  # Means of unknown numbers of ratings.
        return means, None, None
    within = np.where(weights > 1, (weights - 1) * (np.nan if sds is None else sds) ** 2, 0)
    squares = np.bincount(pair, within + weights * (values - means[pair]) ** 2)
    return means, np.sqrt(squares / np.where(totals > 1, totals - 1, np.nan)), totals.astype(int)
