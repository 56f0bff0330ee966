"""The rows of a test, from a table or from a reference folder and its systems' folders."""

import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import printable
from skpercept.datasets import SystemPair, load_pairs, pair_systems

StrPath = str | os.PathLike[str]


class Row(NamedTuple):
    """Two files, by paths that start from real folders, and their labels."""

    reference: Path
    test: Path
    group: str | None
    condition: str | None


def list_rows(source: StrPath, system_dirs: Sequence[StrPath], encoding: str | None) -> list[Row]:
    """Each pair once. With ``system_dirs``, the source is the folder of references."""
    listed = _from_folders(source, system_dirs) if system_dirs else _from_table(source, encoding)
    rows: dict[tuple[Path, Path], Row] = {}
    for row in listed:
        rows.setdefault((row.reference, row.test), row)
    if len(rows) < len(listed):
        warnings.warn(
            f"{len(listed) - len(rows)} rows of {source} repeat an earlier row's pair; each "
            "pair is in the test once, with the group and condition of its first row.",
            stacklevel=2,
        )
    return list(rows.values())


def _from_table(table: StrPath, encoding: str | None) -> list[Row]:
    if Path(table).is_dir():
        raise ValueError(
            f"{table} is a folder. Name the systems' folders after it, or give a table of pairs."
        )
    data = load_pairs(table, encoding=encoding)

    def labels(column: Iterable[str] | None) -> Iterable[str | None]:
        return [None] * len(data.pairs) if column is None else column

    return [
        Row(_file(reference), _file(test), group, condition)
        for (reference, test), group, condition in zip(
            data.pairs, labels(data.groups), labels(data.conditions), strict=True
        )
    ]


def _from_folders(reference_dir: StrPath, system_dirs: Sequence[StrPath]) -> list[Row]:
    unpaired: list[SystemPair] = []
    pairs = pair_systems(reference_dir, system_dirs, on_unpaired=unpaired.append)
    rows = []
    for pair in pairs:
        if pair.error:
            raise ValueError(printable(f"{pair.error}."))
        clip = Path(pair.reference).relative_to(reference_dir).with_suffix("").as_posix()
        rows.append(Row(_file(pair.reference), _file(pair.test), clip, pair.system))
    for pair in unpaired:
        warnings.warn(printable(f"{pair.error}, and is left out of the test."), stacklevel=2)
    return rows


def _file(name: str) -> Path:
    if printable(name) != name:
        raise ValueError(
            f"The name of {printable(name)} is not UTF-8, so no table of ratings could hold it. "
            "Rename the file."
        )
    return Path(name).parent.resolve() / Path(name).name
