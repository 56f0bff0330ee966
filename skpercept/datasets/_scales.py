"""Listeners' scores, on whatever scale, as 0-100 dissimilarity."""

import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skpercept.datasets import _headers
from skpercept.datasets._columns import read_numbers
from skpercept.datasets._tables import Row, Table

_HIGHER_IS_BETTER = tuple(
    before + word + after
    for word in ("score", "mos", "rating", "mushra", "quality", "similarity", "grade", "vote")
    for before in ("", "mean", "avg", "average", "subjective", "listener", "meanopinion")
    for after in ("", "mean", "score", "rating", "lqs")
)
_DISSIMILARITY = ("dissimilarity", "meandissimilarity")
# DMOS rises with quality in speech tests and falls with it where it is a difference of scores.
_NO_FIXED_DIRECTION = ("dmos", "cmos", "sdg", "diffgrade", "difference", "impairment", "annoyance")
_SPREAD_WORDS = ("sd", "std", "stdev", "stddev", "standarddeviation")
_RANGE = re.compile(r"([0-9]{1,4})\s*(?:-|\N{EN DASH}|to|\.\.)\s*([0-9]{1,4})")
_GIVE_SCALE = (
    "Give the scores of the worst and of the best quality: scale=(0, 10) in Python, "
    "--scale 0:10 in a command, or 10:0 where a higher score is worse"
)


class Scores(NamedTuple):
    """Each row's dissimilarity and its standard deviation, and where they came from."""

    target: np.ndarray
    target_sd: np.ndarray | None
    columns: list[int]
    scale: tuple[float, float]  # The scores that the dissimilarities 100 and 0 stand for.


def read_scores(
    table: Table, rows: Sequence[Row], column: int, scale: Sequence[float] | None
) -> Scores:
    """Put a column of scores on the scale of dissimilarity."""
    ends = None if scale is None else _checked_scale(scale)
    name, _ = _headers.split_note(table.header[column])
    as_it_is = name in _DISSIMILARITY and ends is None
    largest = math.inf if as_it_is else max(map(abs, ends or (100,)))
    scores = read_numbers(table, rows, column, largest=largest)
    if as_it_is:
        target, stretch, worst, best = scores, 1.0, 100.0, 0.0
    else:
        worst, best = ends or _infer_scale(table, rows, column, scores)
        if name in _DISSIMILARITY:
            best, worst = sorted((worst, best))
        outside = np.flatnonzero((scores < min(worst, best)) | (scores > max(worst, best)))
        if len(outside):
            cause = f"the score {scores[outside[0]]:g} is outside the scale {worst:g} to {best:g}"
            raise table.error(rows[outside[0]], cause)
        stretch = 100 / abs(best - worst)
        target = np.abs(best - scores) * stretch
    spreads = _headers.matching(
        table.header, [before + word for word in _SPREAD_WORDS for before in (name, "")]
    )
    if len(spreads) != 1:
        return Scores(target, None, [column], (float(worst), float(best)))
    sd = read_numbers(table, rows, spreads[0], largest=largest, optional=True)
    if (sd < 0).any():
        raise table.error(rows[int(np.argmax(sd < 0))], f"{table.titles(spreads)} is negative")
    return Scores(target, sd * stretch, [column, *spreads], (float(worst), float(best)))


def _checked_scale(scale: Sequence[float]) -> tuple[float, float]:
    try:
        worst, best = map(float, () if isinstance(scale, str) else scale)
    except (TypeError, ValueError):
        worst = best = math.nan
    if worst == best or not math.isfinite(best - worst):
        raise ValueError(f"The scale must be two different numbers, not {scale!r}. {_GIVE_SCALE}")
    return worst, best


def find_scores(table: Table, chosen: str | None) -> int:
    """The position of the listeners' scores: the ``chosen`` column, or the one named like them."""
    predicted = _headers.predicted_columns(table.header)
    if chosen is not None:
        keys = map(_headers.key, table.header)
        found = [column for column, key in enumerate(keys) if key == _headers.key(chosen)]
        found = [column for column in found if column not in predicted] or found
    else:
        found = [
            column
            for column in _headers.matching(table.header, _HIGHER_IS_BETTER + _DISSIMILARITY)
            if _headers.key(_headers.split_note(table.header[column])[1]) not in _SPREAD_WORDS
            and column not in predicted
        ] or _headers.matching(table.header, _NO_FIXED_DIRECTION)
    if len(found) == 1:
        if found[0] in predicted:
            warnings.warn(
                f"{table.name}: {table.titles(found)} is taken for listeners' scores, as asked, "
                f"but batch and rank write a metric's own scores there",
                stacklevel=4,
            )
        return found[0]
    choose = "or choose one with score_column= or --score-column"
    if found:
        raise ValueError(
            f"{table.name}: the columns {table.titles(found)} could each be the listeners' "
            f"scores. Rename all but one, {choose}"
        )
    if predicted and chosen is None:
        raise ValueError(
            f"{table.name} holds the results of batch or rank: a metric's scores, not listeners'. "
            f"To judge that metric, give a table of listeners' ratings, and this one as its "
            f"scores: skpercept evaluate RATINGS --scores {table.name} (scores= in Python). If "
            f"listeners' scores were added to it, name their column 'score', {choose}"
        )
    raise ValueError(
        f"{table.name} has no column {chosen or 'score'!r}, only "
        f"{table.titles(range(len(table.header)))}. Name the listeners' column 'score', {choose}"
    )


def _infer_scale(
    table: Table, rows: Sequence[Row], column: int, scores: np.ndarray
) -> tuple[float, float]:
    title = table.header[column]
    name, note = _headers.split_note(title)
    stated = _RANGE.fullmatch(note)
    plain_note = stated or _headers.key(note) in ("", "mean", "avg", "average", "mos")
    if name not in _HIGHER_IS_BETTER or not plain_note:
        raise ValueError(
            f"{table.name}: cannot tell whether a higher {title!r} is better or worse. "
            f"{_GIVE_SCALE}"
        )
    if stated and int(stated[1]) < int(stated[2]):
        return int(stated[1]), int(stated[2])
    low, high = scores.min(), scores.max()
    if not stated and low >= 1 and 1 < high <= 5 and "mushra" not in name:
        return 1, 5
    # A few large values among small ones are slips, or codes such as 99 for "no answer".
    if not stated and low >= 0 and 20 < high <= 100 and np.mean(scores > 10) > 0.2:
        return 0, 100
    lowest, highest = rows[int(scores.argmin())], rows[int(scores.argmax())]
    raise ValueError(
        f"{table.name}: cannot tell the scale of {title!r}, which runs from {low:g} "
        f"(row {lowest.number}) to {high:g} (row {highest.number}) with "
        f"a median of {np.median(scores):g}. {_GIVE_SCALE}"
    )
