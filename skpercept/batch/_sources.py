"""The pairs of a batch, from a table, two folders or a list."""

import os
from pathlib import Path
from typing import Any

from skpercept.batch._rows import Pair
from skpercept.datasets._cells import to_path
from skpercept.datasets._folders import pair_systems
from skpercept.datasets._suffixes import has_audio_suffix
from skpercept.datasets._tables import read_table

_PATH_TYPES = (str, os.PathLike)


def list_pairs(source: Any, test_dir: Any, *, encoding: str | None) -> list[Pair]:
    """All the pairs, so that a fault in the table shows before any work is done."""
    if test_dir is not None:
        if not (isinstance(source, _PATH_TYPES) and isinstance(test_dir, _PATH_TYPES)):
            raise ValueError("With test_dir, the first argument must be the folder of references")
        here = str(Path.cwd())
        return [Pair(p.reference, p.test, here, p.error) for p in pair_systems(source, [test_dir])]
    if not isinstance(source, _PATH_TYPES):
        return _from_list(source)
    if Path(source).is_dir():
        raise ValueError(f"{source} is a folder; give the folder of tests too, or a table of pairs")
    if has_audio_suffix(os.fspath(source)):
        raise ValueError(f"{source} is not a table of pairs; to score two files, use compare")
    return _from_table(source, encoding)


def _from_table(path: str | os.PathLike[str], encoding: str | None) -> list[Pair]:
    table = read_table(path, encoding=encoding)
    columns, folder = table.pair_columns(), str(table.folder)
    pairs: list[Pair] = []
    for row in table.rows:
        reference, test = (to_path(row.cells[column], table.folder) for column in columns)
        blank = "reference" if not reference else "test" if not test else None
        error = f"Row {row.number} of the table names no {blank} file" if blank else None
        if pairs and reference == pairs[-1].reference:
            reference = pairs[-1].reference  # One string serves all of a reference's rows.
        pairs.append(Pair(reference, test, folder, error))
    return pairs


def _from_list(source: Any) -> list[Pair]:
    if hasattr(source, "itertuples"):
        from skpercept.audio._reading.clips import check_pairs

        source = check_pairs(source)
    pairs, folder = [], str(Path.cwd())
    for index, pair in enumerate(source):
        clips = list(pair) if hasattr(pair, "__len__") and not isinstance(pair, str) else []
        if len(clips) != 2 or not all(isinstance(clip, _PATH_TYPES) for clip in clips):
            raise ValueError(
                f"Pair {index} is not two paths. A batch scores files; for arrays, use "
                f"skpercept.distance or a pipeline"
            )
        pairs.append(Pair(os.fspath(clips[0]), os.fspath(clips[1]), folder))
    if not pairs:
        raise ValueError("There are no pairs to score")
    return pairs
