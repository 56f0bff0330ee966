"""The scores of other tools: from extra columns of the ratings, from tables, or from arrays."""

import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from pathlib import Path, PurePath
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import first_few, key
from skpercept.audio import is_path, pair_rows
from skpercept.comparison import MIXTURE_COLUMNS
from skpercept.datasets import (
    COLUMN_NAMES,
    NO_VALUE,
    Row,
    Table,
    batch_columns,
    is_file,
    read_numbers,
    read_table,
    to_label,
    to_number,
    to_path,
)
from skpercept.evaluation._checks import MIN_PAIRS, check_scores
from skpercept.evaluation._rated_pairs import RatedPairs

ScoreSource: TypeAlias = Mapping[str, ArrayLike] | str | os.PathLike[str]
ScoresByTool: TypeAlias = dict[str, NDArray[np.float64]]

# The numeric columns of a batch's results that do not measure quality, spelled as `key` gives them.
_BATCH_COLUMNS_TO_SKIP = ("delayms", "leveldb", "fingerprint", *map(key, MIXTURE_COLUMNS))


def gather_tool_scores(
    rated: RatedPairs,
    sources: ScoreSource | Sequence[ScoreSource] | None,
    *,
    columns: Collection[str] | bool,
    higher_is_better: Collection[str],
    metric_names: Collection[str],
    encoding: str | None,
) -> ScoresByTool:
    """Return every tool's scores, with larger meaning more different.

    If a tool has the name of a metric or of an earlier tool, its origin is added to its name.
    """
    by_origin = [
        ("the ratings", _from_columns(rated, columns)),
        *_from_sources(rated, sources, encoding),
    ]
    tool_names = [name for _, tools in by_origin for name in tools]
    _check_names_exist(higher_is_better, tool_names, "scores")
    gathered: ScoresByTool = {}
    for origin, tools in by_origin:
        for name, scores in tools.items():
            _check_missing_scores(rated, name, scores)
            label = f"{name} ({origin})" if name in metric_names or name in gathered else name
            if label in gathered:
                raise ValueError(f"The scores {name!r} from {origin} were given more than once.")
            gathered[label] = -scores if name in higher_is_better else scores
    return gathered


def _from_columns(rated: RatedPairs, columns: Collection[str] | bool) -> ScoresByTool:
    """Read the named extra columns of the ratings or, with True, all of them that hold scores."""
    headers = list(rated.columns)
    if columns is False:
        return {}
    if columns is not True:
        _check_names_exist(columns, headers, "extra column in the ratings")
        names = list(columns)
    elif batch_columns(headers):
        names = [name for name in headers if key(name) not in _BATCH_COLUMNS_TO_SKIP]
    else:
        names = headers

    tools = {}
    for name in names:
        cells = list(rated.columns[name])
        if len(cells) != len(rated.is_hidden):
            raise ValueError(
                f"The column {name!r} has {len(cells)} cells, but {len(rated.is_hidden)} pairs "
                "are rated."
            )
        texts = list(map(str, cells))
        scores = np.array([to_number(text) for text in texts], dtype=np.float64)
        is_missing = np.isnan(scores) & ~rated.is_hidden
        unreadable = [
            pair for pair in np.flatnonzero(is_missing) if key(texts[pair]) not in NO_VALUE
        ]
        numbers = scores[~is_missing & ~rated.is_hidden]
        if unreadable:
            text, (_, test) = texts[unreadable[0]], rated.names[unreadable[0]]
            cause = f"it has {text[:40]!r} for {test}, which is not a number"
        elif len(np.unique(numbers)) < 2 or len(numbers) < MIN_PAIRS:
            cause = "it is constant or nearly empty"
        else:
            tools[name] = scores
            continue
        if columns is not True:
            raise ValueError(f"The column {name!r} cannot be evaluated: {cause}.")
        if len(numbers):  # A column without any number holds labels, and needs no warning.
            warnings.warn(f"The column {name!r} is not evaluated: {cause}.", stacklevel=4)
    return tools


def _from_sources(
    rated: RatedPairs, sources: ScoreSource | Sequence[ScoreSource] | None, encoding: str | None
) -> Iterator[tuple[str, ScoresByTool]]:
    """Yield the origin and the scores of each source in the ``scores`` argument of ``evaluate``."""
    if sources is None:
        return
    is_list = (
        isinstance(sources, Iterable) and not is_path(sources) and not hasattr(sources, "items")
    )
    for source in cast(Iterable[ScoreSource], sources if is_list else [sources]):
        if hasattr(source, "items"):  # A dict or a DataFrame.
            origin, tools = "supplied", {}
            for name, values in source.items():
                scores = check_scores(
                    values,
                    len(rated.is_hidden),
                    name=f"The scores {name!r}",
                    allow_missing=True,
                    ignored=rated.is_hidden,
                )
                # After that check, only a hidden reference can have an infinite score.
                tools[str(name)] = np.where(np.isinf(scores), np.nan, scores)
        elif is_path(source):
            path, pairs = Path(os.fsdecode(source)), rated.pairs
            if pairs is None or not all(
                is_path(reference) and is_path(test) for reference, test in pairs
            ):
                raise ValueError(
                    f"The rows of {path} are matched to the rated pairs by their paths, but the "
                    "rated pairs are not files. Pass the scores as a dict of arrays."
                )
            origin = path.name
            tools = _read_table(path, cast(list[tuple[str, str]], pairs), rated.is_hidden, encoding)
        else:
            raise ValueError(
                "scores must be a dict of arrays, the path of a table, or a list of these."
            )
        yield origin, tools


def _check_names_exist(names: Collection[str], known: list[str], kind: str) -> None:
    for name in names:
        if name not in known:
            choices = f"choose from {', '.join(map(repr, known))}" if known else "there are none"
            raise ValueError(f"No {kind} named {name!r}; {choices}.")


def _check_missing_scores(rated: RatedPairs, name: str, scores: NDArray[np.float64]) -> None:
    """Warn if a tool has not scored every pair, and refuse it if it has scored too few."""
    is_missing = np.isnan(scores) & ~rated.is_hidden
    ratings = rated.target[~is_missing & ~rated.is_hidden]
    share = f"{len(ratings)} of {np.sum(~rated.is_hidden)} pairs"
    if len(ratings) < MIN_PAIRS or np.ptp(ratings) == 0:
        raise ValueError(
            f"{name!r} has scores for {share}. A correlation needs "
            f"at least {MIN_PAIRS} pairs, and their ratings must not all be the same."
        )
    if is_missing.any():
        names = rated.names
        tests = [names[pair][1] for pair in np.flatnonzero(is_missing)]
        warnings.warn(
            f"{name!r} is evaluated on {share}. It has no score for {first_few(tests, 3)}.",
            stacklevel=4,
        )


def load_scores(
    path: str | os.PathLike[str], pairs: Sequence[Sequence[str]], *, encoding: str | None = None
) -> dict[str, NDArray[np.float64]]:
    """Read a table of other tools' scores, and put them in the order of the rated pairs.

    Parameters
    ----------
    path : path
        A table with a ``test`` column and a column of numbers for each tool, or the results of
        ``skpercept batch``. If it has a ``reference`` column, that must match too. Its paths are
        relative to its folder. A path that leads to no file matches the rated file whose path ends
        in the same way, so the table still works after it has been moved.
    pairs : sequence of (reference, test) paths
        The rated pairs.
    encoding : str, default=None
        The table's encoding, as in ``load_ratings``.

    Returns
    -------
    scores : dict of str to ndarray of shape (n_pairs,)
        Each tool's scores, under its header. A pair that has no row, or an empty cell, gets NaN.
        Rows that match no pair give a warning.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     table = pathlib.Path(folder, "peers.csv")
    ...     _ = table.write_text("test,peaq\\nb.mp3,3.5\\na.mp3,0.5\\n")
    ...     load_scores(table, [("a.wav", "a.mp3"), ("b.wav", "b.mp3")])
    {'peaq': array([0.5, 3.5])}
    """
    pairs = list(pair_rows(pairs))
    return _read_table(path, pairs, np.zeros(len(pairs), dtype=bool), encoding)


def _read_table(
    path: str | os.PathLike[str],
    pairs: Sequence[Sequence[str]],
    is_hidden: NDArray[np.bool_],
    encoding: str | None,
) -> ScoresByTool:
    """Do the work of ``load_scores``. The pairs in the mask ``is_hidden`` may have any text.

    That is because a tool may give "inf" or an error for two equal clips.
    """
    table = read_table(path, encoding=encoding, roles=["test"])
    rows = list(table.rows)
    matches = list(_match_rows(table, rows, pairs))
    # A row must hold valid numbers, unless all the pairs that it names are hidden references.
    is_checked = np.array([not found or not is_hidden[list(found)].all() for found in matches])
    checked_rows = list(compress(rows, is_checked))
    if not checked_rows:
        raise ValueError(f"{table.name} has scores only for hidden references, which are left out.")

    columns = _tool_columns(table, checked_rows)
    row_scores = np.empty((len(rows), len(columns)))
    for scores, column in zip(row_scores.T, columns.values(), strict=True):
        scores[is_checked] = read_numbers(
            table, checked_rows, column, largest=np.inf, optional=True
        )
        scores[~is_checked] = [to_number(row.cells[column]) for row in compress(rows, ~is_checked)]
    if not any(matches):
        cause = f"neither this row nor any other names a rated pair, such as {pairs[0][1]}"
        raise table.error(rows[0], cause)
    pair_scores = np.full((len(pairs), len(columns)), np.nan)
    first_row_of: dict[int, int] = {}
    for index, matched_pairs in enumerate(matches):
        for pair in matched_pairs:
            first = first_row_of.setdefault(pair, index)
            if not np.array_equal(row_scores[first], row_scores[index], equal_nan=True):
                cause = f"{pairs[pair][1]} has other scores in row {rows[first].number}"
                raise table.error(rows[index], cause)
            pair_scores[pair] = row_scores[index]

    unmatched = [str(row.number) for row, found in zip(rows, matches, strict=True) if not found]
    if unmatched:
        warnings.warn(
            f"{table.name}: {len(unmatched)} of {len(rows)} rows match no rated pair and are "
            f"not used: row {first_few(unmatched, 3)}",
            stacklevel=3,
        )
    return dict(zip(columns, pair_scores.T.copy(), strict=True))


def _tool_columns(table: Table, rows: list[Row]) -> dict[str, int]:
    """Return the position of each tool's column, under the tool's name."""
    batch = batch_columns(table.header)
    if "metric" in batch and "delayms" in batch:  # A batch's results hold one metric's distances.
        names = {to_label(row.cells[batch["metric"]]) for row in rows} - {""}
        if len(names) != 1:
            raise ValueError(f"{table.name} must hold one metric, but has {sorted(names)}")
        return {names.pop(): batch["distance"]}

    label_columns = {table.column(role) for role in COLUMN_NAMES}
    tools: dict[str, int] = {}
    for column, header in enumerate(table.header):
        texts = [row.cells[column] for row in rows]
        is_blank = not header and not "".join(texts).strip()
        if column in label_columns or is_blank:
            continue
        if not header or all(to_number(text) is None for text in texts):
            cause = f"{header!r} holds no number" if header else f"{column + 1} has no header"
            warnings.warn(f"{table.name}: column {cause}, so it is not evaluated", stacklevel=4)
        elif header in tools:
            raise ValueError(f"{table.name} has two columns named {header!r}")
        else:
            tools[header] = column
    if not tools:
        raise ValueError(f"{table.name} has no column of scores beside its file names")
    return tools


def _match_rows(
    table: Table, rows: list[Row], pairs: Sequence[Sequence[str]]
) -> Iterator[set[int]]:
    """Yield the positions of the pairs that each row names. One pair may be rated several times."""
    references = _FileIndex([os.fspath(pair[0]) for pair in pairs])
    tests = _FileIndex([os.fspath(pair[1]) for pair in pairs])
    reference_column, test_column = table.column("reference"), cast(int, table.column("test"))
    for row in rows:
        matches = tests.find(row.cells[test_column], table.folder)
        if reference_column is not None:
            matches = matches & references.find(row.cells[reference_column], table.folder)
        distinct = {(references.real_paths[pair], tests.real_paths[pair]) for pair in matches}
        if len(distinct) > 1:
            one, other = [f"{pairs[i][1]} against {pairs[i][0]}" for i in sorted(matches)[:2]]
            raise table.error(
                row, f"this could be {one} or {other}; give whole paths and a 'reference' column"
            )
        yield matches


class _FileIndex:
    """The references or the tests of the rated pairs, to be found by their path or by its end."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.real_paths = [os.path.normcase(os.path.realpath(path)) for path in paths]
        self._by_real_path: dict[str, set[int]] = {}
        self._by_ending: dict[tuple[str, ...], set[int]] = {}
        for position, path in enumerate(paths):
            self._by_real_path.setdefault(self.real_paths[position], set()).add(position)
            parts = PurePath(os.path.normpath(path)).parts
            for start in range(len(parts)):
                self._by_ending.setdefault(parts[start:], set()).add(position)

    def find(self, cell: str, folder: Path) -> set[int]:
        """Return the positions of the files that a cell of a table in ``folder`` names."""
        name = to_path(cell, folder)
        if "\0" in name:  # No path can hold it, and realpath would raise an error.
            return set()
        found = self._by_real_path.get(os.path.normcase(os.path.realpath(folder / name)), set())
        # A file that exists but is not rated must not match a rated file with a similar path.
        if found or is_file(folder / name):
            return found
        return self._by_ending.get(PurePath(name).parts, set())
