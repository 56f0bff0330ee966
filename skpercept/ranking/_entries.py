"""The pairs of a ranking, each with its clip and its system, from folders or a table."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import first_few, printable
from skpercept.batch import Pair, open_pairs_table, table_pairs
from skpercept.datasets import SystemPair, pair_systems, read_labels, system_names


class Entry(NamedTuple):
    pair: Pair
    clip: str
    system: str


class Entries(NamedTuple):
    """What to score, a reference's tests together; and every system and clip, scored or not."""

    entries: list[Entry]
    systems: list[str]
    clips: list[str]


def list_entries(
    source: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    conditions: Sequence[str] | None,
    encoding: str | None,
) -> Entries:
    """From the folder of references and ``system_dirs`` or, without those, from a table."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"A ranking starts from the path of a folder of references or of a table, not from a "
            f"{type(source).__name__}"
        )
    if not system_dirs:
        return _from_table(source, conditions, encoding)
    if conditions:
        raise ValueError("Conditions are chosen from a table; of folders, give those to rank")
    return _from_folders(Path(source), system_dirs)


def _from_folders(root: Path, system_dirs: Sequence[str | os.PathLike[str]]) -> Entries:
    unpaired: list[SystemPair] = []
    pairs, here = pair_systems(root, system_dirs, on_unpaired=unpaired.append), str(Path.cwd())
    if strays := [pair.test for pair in unpaired if pair.test]:
        message = f"These have no reference in {root}, and were not scored: {first_few(strays)}"
        warnings.warn(printable(message), stacklevel=2)
    references = sorted({pair.reference for pair in (*pairs, *unpaired)} - {""})
    clips = {name: printable(Path(name).relative_to(root).as_posix()) for name in references}
    entries = [
        Entry(Pair(reference, test, here, error), clips[reference], system)
        for reference, test, system, error in pairs
    ]
    return Entries(entries, system_names(system_dirs), list(clips.values()))


def _from_table(
    path: str | os.PathLike[str], conditions: Sequence[str] | None, encoding: str | None
) -> Entries:
    table = open_pairs_table(path, encoding)
    rows = list(table.rows)
    systems, groups = read_labels(table, rows, "condition"), read_labels(table, rows, "group")
    if systems is None:
        raise ValueError(f"{table.name} needs a column 'condition' that names each test's system")
    if "" in systems:
        raise table.error(
            rows[systems.index("")], "the condition is empty, but other rows have one"
        )
    known = list(dict.fromkeys(systems))
    if unknown := [name for name in conditions or () if name not in known]:
        raise ValueError(
            f"{table.name} has no condition {unknown[0]!r}, but {first_few(known, 20)}"
        )
    pairs = list(table_pairs(table, rows))
    # A listening test's hidden references would win every ranking.
    real = {
        name for name, p in zip(systems, pairs, strict=True) if p.error or p.reference != p.test
    }
    chosen = dict.fromkeys(conditions or [name for name in known if name in real] or known)
    if not conditions and (hidden := [name for name in known if name not in chosen]):
        message = f"Not ranked, since each test is its own reference: {first_few(hidden)}"
        warnings.warn(message, stacklevel=2)
    by_reference: dict[str, dict[Entry, None]] = {}  # A row for each listener is one pair still.
    for index, pair in enumerate(pairs):
        if systems[index] in chosen:
            reference = os.path.normpath(pair.reference) if pair.reference else pair.error
            clip = groups[index] if groups else printable(str(reference))
            by_reference.setdefault(str(reference), {})[Entry(pair, clip, systems[index])] = None
    entries = [entry for together in by_reference.values() for entry in together]
    return Entries(entries, list(chosen), list(dict.fromkeys(entry.clip for entry in entries)))
