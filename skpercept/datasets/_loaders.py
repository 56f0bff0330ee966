"""Tables as the X, y and groups of scikit-learn."""

import os
import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.utils import Bunch

from skpercept.datasets import _cells
from skpercept.datasets._columns import read_labels, read_numbers, read_pairs
from skpercept.datasets._scales import find_scores, read_scores
from skpercept.datasets._tables import Row, Table, read_table


def load_pairs(path: str | os.PathLike[str], *, encoding: str | None = None) -> Bunch:
    """Read a table of pairs: ``reference``, ``test``, and optionally ``group`` and ``condition``.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file. The paths in it are relative to its folder.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16. None works it out.

    Returns
    -------
    Bunch
        ``pairs``, a list of ``(reference, test)`` absolute paths, one for each row; ``groups`` and
        ``conditions``, arrays of str with shape (n_pairs,), or None without the column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "pairs.csv")
    ...     _ = table.write_text("reference,degraded\\na.wav,a.mp3\\n")
    ...     [pathlib.Path(clip).name for clip in load_pairs(table).pairs[0]]
    ['a.wav', 'a.mp3']
    """
    table = read_table(path, encoding=encoding)
    rows = list(table.rows)
    return Bunch(
        pairs=read_pairs(table, rows),
        groups=_array(read_labels(table, rows, "group")),
        conditions=_array(read_labels(table, rows, "condition")),
    )


def load_ratings(
    path: str | os.PathLike[str],
    *,
    scale: Sequence[float] | None = None,
    score_column: str | None = None,
    encoding: str | None = None,
) -> Bunch:
    """Read a listening test: ``reference``, ``test``, ``score``, and optionally ``group``.

    Rows that name the same pair, such as one for each listener, are averaged.

    Parameters
    ----------
    path : path
        A CSV, TSV or xlsx file. The paths in it are relative to its folder.
    scale : (worst, best), default=None
        The scores of the worst and the best quality, such as ``(0, 10)``, or ``(10, 0)`` where
        higher is worse. None recognises 1-5 and 0-100, takes a ``dissimilarity`` column as it is,
        and raises ``ValueError`` for anything else.
    score_column : str, default=None
        The header of the scores, where it is unusual or several columns could be meant.
    encoding : str, default=None
        The encoding of a text file that is not UTF-8 or UTF-16. None works it out.

    Returns
    -------
    Bunch
        pairs : list of (reference, test) absolute paths, in the order of their first rows.
        target : (n_pairs,) dissimilarity, from 0 (the best score) to 100 (the worst).
        scale : (worst, best), the scores that a ``target`` of 100 and of 0 stand for.
        groups, conditions : (n_pairs,) of str, or None without the column.
        n_listeners : (n_pairs,) the number of ratings, or None where the table does not tell.
        target_sd : (n_pairs,) their standard deviation on ``target``'s scale, NaN where it is
        unknown, or None where the table does not tell.
        columns : the text of the other columns, as a list for each header. Where a pair's rows
        differ, their values are joined by "; ".

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "ratings.csv")
    ...     _ = table.write_text("reference,test,mos\\na.wav,a.mp3,4.5\\na.wav,a.opus,2\\n")
    ...     load_ratings(table).target
    array([12.5, 75. ])
    """
    table = read_table(path, encoding=encoding)
    rows = list(table.rows)
    column = find_scores(table, score_column)  # First: a batch's results may lack some paths.
    pairs = read_pairs(table, rows)
    scores = read_scores(table, rows, column, scale)
    groups, conditions = read_labels(table, rows, "group"), read_labels(table, rows, "condition")
    counts = _read_counts(table, rows)

    by_pair: dict[tuple[str, str], list[int]] = {}
    for index, (reference, test) in enumerate(pairs):
        by_pair.setdefault((os.path.normpath(reference), os.path.normpath(test)), []).append(index)
    members = list(by_pair.values())
    if groups is not None:
        _check_one_group_each(table, rows, groups, members)
    target, target_sd, n_listeners = _pool(scores.target, scores.target_sd, counts, members)

    def merged(texts: Sequence[str]) -> list[str]:
        return ["; ".join(dict.fromkeys(texts[i] for i in each if texts[i])) for each in members]

    used = {*table.pair_columns(), *scores.columns}
    used_if_there = {table.column(role) for role in ("group", "condition", "n_listeners")}
    for cause in table.unsaved.values():
        warnings.warn(f"{cause}. Until then, that cell counts as empty", stacklevel=2)
    return Bunch(
        pairs=[pairs[each[0]] for each in members],
        target=target,
        scale=scores.scale,
        groups=_array(groups and merged(groups)),
        conditions=_array(conditions and merged(conditions)),
        n_listeners=n_listeners,
        target_sd=target_sd,
        columns={
            title: merged([_cells.to_label(row.cells[column]) for row in rows])
            for column, title in enumerate(table.header)
            if title and column not in used and column not in used_if_there
        },
    )


def _array(labels: list[str] | None) -> np.ndarray | None:
    # One long label would set the size of every element of a fixed-width array.
    return None if labels is None else np.array(labels, dtype=object)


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
