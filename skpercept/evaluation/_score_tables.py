"""Other tools' scores in a table of their own, matched to the rated pairs by file."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import first_few
from skpercept.audio import pair_rows
from skpercept.datasets import Row, Table, _cells, _headers, read_numbers, read_table


def load_scores(
    path: str | os.PathLike[str], pairs: Sequence[Sequence[str]], *, encoding: str | None = None
) -> dict[str, NDArray[np.float64]]:
    """Read other tools' scores, in the order of the rated ``pairs``.

    Parameters
    ----------
    path : path
        A table with a ``test`` column and a column of numbers for each tool, or the results of
        ``skpercept batch``. A ``reference`` column is matched too. Paths are
        relative to the table; one that is not there matches the rated file whose path ends so.
    pairs : sequence of (reference, test) paths
    encoding : str, default=None
        As in ``load_ratings``.

    Returns
    -------
    dict of header to array of shape (n_pairs,)
        NaN where a pair has no row or an empty cell. Rows that match no pair give a warning.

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
    return read_score_table(path, pairs, np.zeros(len(pairs), dtype=bool), encoding)


def read_score_table(
    path: str | os.PathLike[str],
    pairs: Sequence[Sequence[str]],
    is_hidden: NDArray[np.bool_],
    encoding: str | None,
) -> dict[str, NDArray[np.float64]]:
    """Do the work of ``load_scores``, but skip the rows of the pairs in the mask ``is_hidden``.

    Those rows are not even checked, because a tool may give "inf" or an error for two equal clips.
    """
    table = read_table(path, encoding=encoding, roles=["test"])
    all_rows = list(table.rows)
    rows, matches = [], []
    for row, found in zip(all_rows, _match(table, all_rows, pairs), strict=True):
        if not found or not is_hidden[list(found)].all():
            rows.append(row)
            matches.append(found)
    if not rows:
        raise ValueError(f"{table.name} has scores only for hidden references, which are left out.")
    values = {
        name: read_numbers(table, rows, column, largest=np.inf, optional=True)
        for name, column in _tool_columns(table, rows).items()
    }
    numbers = np.column_stack(list(values.values()))
    scores = np.full((len(pairs), len(values)), np.nan)
    first_rows: dict[int, int] = {}
    unmatched = []
    for index, found in enumerate(matches):
        if not found:
            unmatched.append(str(rows[index].number))
        for pair in found:
            first = first_rows.setdefault(pair, index)
            if not np.array_equal(numbers[first], numbers[index], equal_nan=True):
                cause = f"{pairs[pair][1]} has other scores in row {rows[first].number}"
                raise table.error(rows[index], cause)
            scores[pair] = numbers[index]
    if not first_rows:
        raise table.error(
            rows[0], f"neither this row nor any other names a rated pair, such as {pairs[0][1]}"
        )
    if unmatched:
        warnings.warn(
            f"{table.name}: {len(unmatched)} of {len(all_rows)} rows match no rated pair and are "
            f"not used: row {first_few(unmatched, 3)}",
            stacklevel=2,
        )
    return dict(zip(values, scores.T.copy(), strict=True))


def _tool_columns(table: Table, rows: list[Row]) -> dict[str, int]:
    own = _headers.batch_columns(table.header)
    if {"metric", "delayms"} <= own.keys():
        names = {_cells.to_label(row.cells[own["metric"]]) for row in rows} - {""}
        if len(names) != 1:
            raise ValueError(f"{table.name} must hold one metric, but has {sorted(names)}")
        return {names.pop(): own["distance"]}
    labels = {table.column(role) for role in _headers.NAMES}
    tools: dict[str, int] = {}
    for column, title in enumerate(table.header):
        texts = [row.cells[column] for row in rows]
        if column in labels or not (title or "".join(texts).strip()):
            continue
        if not title or all(_cells.to_number(text) is None for text in texts):
            what = f"{title!r} holds no number" if title else f"{column + 1} has no header"
            warnings.warn(f"{table.name}: column {what}, so it is not evaluated", stacklevel=3)
        elif tools.setdefault(title, column) != column:
            raise ValueError(f"{table.name} has two columns named {title!r}")
    if not tools:
        raise ValueError(f"{table.name} has no column of scores beside its file names")
    return tools


class _Files:
    """Finds the pairs whose reference, or whose test, a cell names."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.by_file: dict[str, set[int]] = {}
        self.by_ending: dict[tuple[str, ...], set[int]] = {}
        self.files = [os.path.normcase(os.path.realpath(path)) for path in paths]
        for pair, path in enumerate(paths):
            self.by_file.setdefault(self.files[pair], set()).add(pair)
            parts = PurePath(os.path.normpath(path)).parts
            for start in range(len(parts)):
                self.by_ending.setdefault(parts[start:], set()).add(pair)

    def find(self, cell: str, folder: Path) -> set[int]:
        name = _cells.to_path(cell, folder)
        if "\0" in name:
            return set()
        found = self.by_file.get(os.path.normcase(os.path.realpath(folder / name)), set())
        # A file that is there but not rated is another file, however alike its name.
        if found or _cells.is_file(folder / name):
            return found
        return self.by_ending.get(PurePath(name).parts, set())


def _match(table: Table, rows: list[Row], pairs: Sequence[Sequence[str]]) -> Iterator[set[int]]:
    sides = [_Files([os.fspath(pair[side]) for pair in pairs]) for side in (0, 1)]
    columns = [table.column("reference"), table.column("test")]
    for row in rows:
        found = [
            files.find(row.cells[column], table.folder)
            for files, column in zip(sides, columns, strict=True)
            if column is not None
        ]
        matches = found[0] & found[-1]
        if len({(sides[0].files[pair], sides[1].files[pair]) for pair in matches}) > 1:
            one, other = (" against ".join(map(str, pairs[i][::-1])) for i in sorted(matches)[:2])
            raise table.error(
                row, f"this could be {one} or {other}; give whole paths and a 'reference' column"
            )
        yield matches
