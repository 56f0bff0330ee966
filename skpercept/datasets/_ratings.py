"""Reading a table's scores as dissimilarity from 0 to 100, and averaging them for each pair."""

import math
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np

from skpercept._utils import Message, key, matching, split_note
from skpercept.datasets._cells import COLUMN_NAMES, batch_columns, to_label
from skpercept.datasets._tables import Row, Table, read_labels, read_numbers, read_pairs

# The keys of the headers that scores may have, such as "meanopinionscore" and "moslqs".
_HIGHER_IS_BETTER = tuple(
    "".join(words)
    for words in product(
        ("", "mean", "avg", "average", "subjective", "listener", "meanopinion"),
        ("score", "mos", "rating", "mushra", "quality", "similarity", "grade", "vote"),
        ("", "mean", "score", "rating", "lqs"),
    )
)
_DISSIMILARITY = ("dissimilarity", "meandissimilarity")
# For example, DMOS rises with quality in speech tests, but falls if it is a difference of scores.
_UNKNOWN_DIRECTION = ("dmos", "cmos", "sdg", "diffgrade", "difference", "impairment", "annoyance")
_SD_WORDS = ("sd", "std", "stdev", "stddev", "standarddeviation")
_STATED_RANGE = re.compile(r"([0-9]{1,4})\s*(?:-|\N{EN DASH}|to|\.\.)\s*([0-9]{1,4})")
_MAX_LISTENERS = 1e9  # A larger number is surely not a count.

_SCALE_ADVICE = {
    "--scale": "Give the scores of the worst and of the best quality: scale=(0, 10) in Python, or "
    "--scale 0:10 in a command. Write 10:0 if a higher score is worse."
}
_SCORE_COLUMN_ADVICE = {
    "--score-column": "Or choose the column with --score-column, or score_column= in Python."
}


class Ratings(NamedTuple):
    """The fields that ``load_ratings`` returns. Until they are averaged, a pair can repeat."""

    pairs: list[tuple[str, str]]
    target: np.ndarray
    scale: tuple[float, float]
    groups: list[str] | None
    conditions: list[str] | None
    n_listeners: np.ndarray | None
    target_sd: np.ndarray | None
    columns: dict[str, list[str]]
    left_out: dict[str, int]


class Scores(NamedTuple):
    """Each row's dissimilarity and its standard deviation, and where they came from."""

    target: np.ndarray
    target_sd: np.ndarray | None
    columns: list[int]  # The columns that were read.
    scale: tuple[float, float]  # The scores that the dissimilarities 100 and 0 stand for.


def read_ratings(table: Table, scale: Sequence[float] | None, score_column: str | None) -> Ratings:
    """Return the ratings in a table of pairs, with an item for each row."""
    rows = list(table.rows)
    # The scores are looked for before the paths are read. A batch's results may lack some paths,
    # but the more useful error is that they hold no ratings.
    column = _find_score_column(table, score_column)
    pairs = read_pairs(table, rows)
    scores = read_scores(table, rows, column, scale)
    groups, conditions = read_labels(table, rows, "group"), read_labels(table, rows, "condition")
    n_listeners = _read_n_listeners(table, rows)
    if groups is not None:
        _check_one_group_per_pair(table, rows, groups, pairs)
    for cause in table.uncalculated.values():
        warnings.warn(f"{cause}. Until then, that cell counts as empty", stacklevel=3)
    used_columns = {*map(table.column, COLUMN_NAMES), *scores.columns}
    other_columns = {
        title: [to_label(row.cells[column]) for row in rows]
        for column, title in enumerate(table.header)
        if title and column not in used_columns
    }
    return Ratings(
        pairs=pairs,
        target=scores.target,
        scale=scores.scale,
        groups=groups,
        conditions=conditions,
        n_listeners=n_listeners,
        target_sd=scores.target_sd,
        columns=other_columns,
        left_out={},
    )


def _find_score_column(table: Table, chosen: str | None) -> int:
    """Return the position of the ``chosen`` column, or else of the one named like scores."""
    predicted = _metric_score_columns(table.header)
    if chosen is not None:
        found = [column for column, title in enumerate(table.header) if key(title) == key(chosen)]
        found = [column for column in found if column not in predicted] or found
    else:
        found = []
        for column in matching(table.header, _HIGHER_IS_BETTER + _DISSIMILARITY):
            _, note = split_note(table.header[column])
            if key(note) not in _SD_WORDS and column not in predicted:
                found.append(column)
        found = found or matching(table.header, _UNKNOWN_DIRECTION)
    if len(found) == 1:
        if found[0] in predicted:
            warnings.warn(
                f"{table.name}: {table.titles(found)} is taken for listeners' scores, as you "
                "asked, but batch and rank write a metric's own scores in that column",
                stacklevel=4,
            )
        return found[0]
    if found:
        problem = (
            f"{table.name}: the columns {table.titles(found)} could each be the listeners' "
            "scores. Rename all but one."
        )
    elif predicted and chosen is None:
        problem = (
            f"{table.name} holds the results of batch or rank, which are a metric's scores and not "
            "listeners' ratings. To judge that metric against a table of ratings, run `skpercept "
            f"evaluate RATINGS --scores {table.name}`, or use scores= in Python. If you added "
            "listeners' scores to this table, name their column 'score'."
        )
    else:
        problem = (
            f"{table.name} has no column {chosen or 'score'!r}, only "
            f"{table.titles(range(len(table.header)))}. Name the listeners' column 'score'."
        )
    raise ValueError(Message(problem, _SCORE_COLUMN_ADVICE))


def _metric_score_columns(header: Sequence[str]) -> list[int]:
    """Return the columns that hold a metric's scores, if this is a batch's or rank's results."""
    columns = batch_columns(header)
    names = ["distance", "similarity"]
    # Results have had a column "rating" since they have had "level_db" and "alignment". In older
    # results, a column of that name was added by the user.
    if "leveldb" in columns or "alignment" in columns:
        names.append("rating")
    return [columns[name] for name in names if name in columns]


def read_scores(
    table: Table, rows: Sequence[Row], column: int, scale: Sequence[float] | None
) -> Scores:
    """Convert a column of scores to dissimilarity. If ``scale`` is None, it is inferred."""
    given_scale = None if scale is None else _check_scale(scale)
    name, _ = split_note(table.header[column])
    if name in _DISSIMILARITY and given_scale is None:
        largest, worst, best, factor = math.inf, 100.0, 0.0, 1.0
        target = read_numbers(table, rows, column, largest=largest)
    else:
        largest = 100 if given_scale is None else max(map(abs, given_scale))
        scores = read_numbers(table, rows, column, largest=largest)
        worst, best = given_scale or _infer_scale(table, rows, column, scores)
        if name in _DISSIMILARITY:  # Higher is worse, in whichever order the ends were given.
            best, worst = sorted((worst, best))
        outside = np.flatnonzero((scores < min(worst, best)) | (scores > max(worst, best)))
        if len(outside):
            cause = f"the score {scores[outside[0]]:g} is outside the scale {worst:g} to {best:g}"
            raise table.error(rows[outside[0]], cause)
        factor = 100 / abs(best - worst)
        target = np.abs(best - scores) * factor
    ends = float(worst), float(best)
    sd_columns = matching(table.header, [*_SD_WORDS, *(name + word for word in _SD_WORDS)])
    if len(sd_columns) != 1:
        return Scores(target, None, [column], ends)
    sd = read_numbers(table, rows, sd_columns[0], largest=largest, optional=True)
    if (sd < 0).any():
        raise table.error(rows[int(np.argmax(sd < 0))], f"{table.titles(sd_columns)} is negative")
    return Scores(target, sd * factor, [column, *sd_columns], ends)


def _check_scale(scale: Sequence[float]) -> tuple[float, float]:
    if not isinstance(scale, str):  # "15" would unpack as 1 and 5.
        with suppress(TypeError, ValueError):
            worst, best = map(float, scale)
            if worst != best and math.isfinite(best - worst):
                return worst, best
    problem = f"The scale must be two different numbers, not {scale!r}."
    raise ValueError(Message(problem, _SCALE_ADVICE))


def _infer_scale(
    table: Table, rows: Sequence[Row], column: int, scores: np.ndarray
) -> tuple[float, float]:
    """Return the worst and the best score, from the header or the values. Refuse if in doubt."""
    title = table.header[column]
    name, note = split_note(title)
    stated_range = _STATED_RANGE.fullmatch(note)
    # Any other note, such as "lower is better", might reverse the direction.
    is_harmless_note = stated_range or key(note) in ("", "mean", "avg", "average", "mos")
    if name not in _HIGHER_IS_BETTER or not is_harmless_note:
        problem = f"{table.name}: cannot tell whether a higher {title!r} is better or worse."
        raise ValueError(Message(problem, _SCALE_ADVICE))
    low, high = scores.min(), scores.max()
    if stated_range:
        if int(stated_range[1]) < int(stated_range[2]):
            return int(stated_range[1]), int(stated_range[2])
    elif low >= 1 and 1 < high <= 5 and "mushra" not in name:
        return 1, 5
    # Over a fifth of the scores must be above 10. A few large values among small ones are more
    # likely typing errors, or codes such as 99 for "no answer".
    elif low >= 0 and 20 < high <= 100 and np.mean(scores > 10) > 0.2:
        return 0, 100
    lowest, highest = rows[int(scores.argmin())], rows[int(scores.argmax())]
    problem = (
        f"{table.name}: cannot tell the scale of {title!r}, which runs from {low:g} (row "
        f"{lowest.number}) to {high:g} (row {highest.number}) with a median of "
        f"{np.median(scores):g}."
    )
    raise ValueError(Message(problem, _SCALE_ADVICE))


def _read_n_listeners(table: Table, rows: Sequence[Row]) -> np.ndarray | None:
    column = table.column("n_listeners")
    if column is None or not any(row.cells[column].strip() for row in rows):
        return None
    counts = read_numbers(table, rows, column, largest=np.inf)
    wrong = (counts < 1) | (counts > _MAX_LISTENERS) | (counts != np.round(counts))
    if wrong.any():
        cause = f"{table.header[column]!r} is {counts[wrong][0]:g}, which is not a count of ratings"
        raise table.error(rows[int(np.argmax(wrong))], cause)
    return counts.astype(int)


def _check_one_group_per_pair(
    table: Table, rows: Sequence[Row], groups: list[str], pairs: list[tuple[str, str]]
) -> None:
    for first, *others in _rows_of_each_pair(pairs):
        for index in others:
            if groups[index] != groups[first]:
                raise table.error(
                    rows[index],
                    f"this pair is in the group {groups[index]!r} here, but in {groups[first]!r} "
                    f"in row {rows[first].number}. The group must name the clip that a pair comes "
                    "from, not a set of listeners",
                )


def _rows_of_each_pair(pairs: Sequence[tuple[str, str]]) -> list[list[int]]:
    """Return the positions at which each distinct pair occurs."""
    by_pair: dict[tuple[str, str], list[int]] = {}
    for index, (reference, test) in enumerate(pairs):
        by_pair.setdefault((os.path.normpath(reference), os.path.normpath(test)), []).append(index)
    return list(by_pair.values())


def average_by_pair(ratings: Ratings) -> Ratings:
    """Return ratings with one item for each pair. Texts that differ are joined by "; "."""
    rows_of_pairs = _rows_of_each_pair(ratings.pairs)

    def join(texts: Sequence[str]) -> list[str]:
        joined = []
        for rows in rows_of_pairs:
            distinct = dict.fromkeys(texts[row] for row in rows if texts[row])
            joined.append("; ".join(distinct))
        return joined

    if len(rows_of_pairs) == len(ratings.pairs):
        return ratings
    target, target_sd, n_listeners = _pool(ratings, rows_of_pairs)
    return ratings._replace(
        pairs=[ratings.pairs[rows[0]] for rows in rows_of_pairs],
        target=target,
        groups=None if ratings.groups is None else join(ratings.groups),
        conditions=None if ratings.conditions is None else join(ratings.conditions),
        n_listeners=n_listeners,
        target_sd=target_sd,
        columns={title: join(texts) for title, texts in ratings.columns.items()},
    )


def _pool(
    ratings: Ratings, rows_of_pairs: list[list[int]]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return each pair's mean, standard deviation and number of ratings.

    A row may itself be the mean of several ratings. The results are then those that the single
    ratings would give: the sums of squares within and between the rows are added.
    """
    pair_of_row = np.empty(len(ratings.target), dtype=int)
    for pair, rows in enumerate(rows_of_pairs):
        pair_of_row[rows] = pair
    counts = np.ones(len(pair_of_row)) if ratings.n_listeners is None else ratings.n_listeners
    totals = np.bincount(pair_of_row, counts)
    means = np.bincount(pair_of_row, counts * ratings.target) / totals
    if ratings.n_listeners is None and ratings.target_sd is not None:
        return means, None, None  # Each row is the mean of an unknown number of ratings.
    row_sd = np.nan if ratings.target_sd is None else ratings.target_sd
    within_rows = np.where(counts > 1, (counts - 1) * row_sd**2, 0)
    between_rows = counts * (ratings.target - means[pair_of_row]) ** 2
    sums_of_squares = np.bincount(pair_of_row, within_rows + between_rows)
    degrees_of_freedom = np.where(totals > 1, totals - 1, np.nan)
    return means, np.sqrt(sums_of_squares / degrees_of_freedom), totals.astype(int)
