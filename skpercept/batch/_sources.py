"""The pairs of a batch, from a table, two folders or a list."""

import os
from collections.abc import Callable, Iterable, Iterator, Sized
from pathlib import Path
from typing import TypeAlias

from skpercept.audio import check_pairs
from skpercept.batch._rows import Pair
from skpercept.datasets import (
    Row,
    SystemPair,
    Table,
    has_audio_suffix,
    pair_systems,
    read_table,
    to_path,
)

Source: TypeAlias = str | os.PathLike[str] | Iterable[Iterable[str | os.PathLike[str] | None]]


def list_pairs(
    source: Source,
    test_dir: str | os.PathLike[str] | None,
    *,
    encoding: str | None,
    on_unpaired: Callable[[SystemPair], None] | None = None,
) -> list[Pair]:
    """All the pairs, so that a fault in the table shows before any work is done."""
    if test_dir is not None:
        if not (isinstance(source, str | os.PathLike) and isinstance(test_dir, str | os.PathLike)):
            raise ValueError("With test_dir, the first argument must be the folder of references")
        found, here = pair_systems(source, [test_dir], on_unpaired=on_unpaired), str(Path.cwd())
        return [Pair(pair.reference, pair.test, here, pair.error) for pair in found]
    if not isinstance(source, str | os.PathLike):
        return _from_list(source)
    table = open_pairs_table(source, encoding)
    return list(table_pairs(table, table.rows))


def open_pairs_table(path: str | os.PathLike[str], encoding: str | None) -> Table:
    """The table, or an error that says what to do with a lone folder or an audio file."""
    if os.path.isdir(path):  # noqa: PTH112 - Path's raises for a name that is too long
        raise ValueError(f"{path} is a folder; give the folder of tests too, or a table of pairs")
    if has_audio_suffix(os.fspath(path)):
        raise ValueError(f"{path} is not a table of pairs; to score two files, use compare")
    return read_table(path, encoding=encoding)


def table_pairs(table: Table, rows: Iterable[Row]) -> Iterator[Pair]:
    """The pair of each of a table's rows."""
    columns, folder, last = table.pair_columns(), str(table.folder), ""
    for row in rows:
        reference, test = (to_path(row.cells[column], table.folder) for column in columns)
        last = last if reference == last else reference  # One string serves all of its rows.
        yield _pair(last, test, folder, f"Row {row.number} of the table")


def _from_list(source: Iterable[object]) -> list[Pair]:
    if hasattr(source, "columns"):  # A DataFrame, whose columns go by name.
        source = check_pairs(
            source.astype(object).fillna("") if hasattr(source, "astype") else source
        )
    pairs, folder = [], str(Path.cwd())
    for index, pair in enumerate(source):
        is_row = isinstance(pair, Sized) and not isinstance(pair, str) and len(pair) == 2
        names = [_name(clip) for clip in pair] if is_row and isinstance(pair, Iterable) else [None]
        if names[0] is None or names[1] is None:
            raise ValueError(
                f"Pair {index} is not two paths. A batch scores files; for arrays, use "
                f"skpercept.distances or a pipeline"
            )
        pairs.append(_pair(names[0], names[1], folder, f"Pair {index}"))
    if not pairs:
        raise ValueError("There are no pairs to score")
    return pairs


def _name(clip: object) -> str | None:
    """A path's text; "" for a blank, as Python, NumPy or pandas marks one; otherwise None."""
    if isinstance(clip, str | os.PathLike):
        return os.fsdecode(clip)
    return "" if not isinstance(clip, Sized) and str(clip) in ("None", "nan", "<NA>") else None


def _pair(reference: str, test: str, folder: str, place: str) -> Pair:
    blank = "reference" if not reference else "test" if not test else None
    return Pair(reference, test, folder, blank and f"{place} names no {blank} file")
