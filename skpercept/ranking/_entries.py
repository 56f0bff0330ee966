"""The pairs of a ranking, each with its clip and its system, from folders or from a table."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import first_few, printable
from skpercept.batch import FilePair, open_pairs_table, table_pairs
from skpercept.datasets import SystemPair, pair_systems, read_labels, system_names


class Entry(NamedTuple):
    """A pair to score, with the clip that it belongs to and the system that made its test."""

    pair: FilePair
    clip: str
    system: str


class RankingInput(NamedTuple):
    """What a ranking scores.

    Attributes
    ----------
    entries : list of Entry
        The tests of a reference follow each other, so that it is analysed only once.
    systems, clips : list of str
        All names, also those that have no entry.
    """

    entries: list[Entry]
    systems: list[str]
    clips: list[str]


def list_entries(
    source: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    conditions: Sequence[str] | None,
    encoding: str | None,
) -> RankingInput:
    """List what to score. ``source`` is the folder of references, or a table if it is alone."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "A ranking needs the path of a folder of references or of a table, not a "
            f"{type(source).__name__}."
        )
    if not system_dirs:
        return _from_table(source, conditions, encoding)
    if conditions:
        raise ValueError(
            "Conditions can only be chosen from a table. With folders, give only the folders of "
            "the systems to rank."
        )
    return _from_folders(Path(source), system_dirs)


def _from_folders(root: Path, system_dirs: Sequence[str | os.PathLike[str]]) -> RankingInput:
    unpaired: list[SystemPair] = []
    pairs = pair_systems(root, system_dirs, on_unpaired=unpaired.append)
    if lone_tests := [pair.test for pair in unpaired if pair.test]:
        message = f"These have no reference in {root}, and were not scored: {first_few(lone_tests)}"
        warnings.warn(printable(message), stacklevel=2)
    references = sorted({pair.reference for pair in (*pairs, *unpaired) if pair.reference})
    clip_of = {name: printable(Path(name).relative_to(root).as_posix()) for name in references}
    entries, folder = [], str(Path.cwd())
    for pair in pairs:
        files = FilePair(pair.reference, pair.test, folder, pair.error)
        entries.append(Entry(files, clip_of[pair.reference], pair.system))
    return RankingInput(entries, system_names(system_dirs), list(clip_of.values()))


def _from_table(
    path: str | os.PathLike[str], conditions: Sequence[str] | None, encoding: str | None
) -> RankingInput:
    table = open_pairs_table(path, encoding)
    rows = list(table.rows)
    systems, groups = read_labels(table, rows, "condition"), read_labels(table, rows, "group")
    if systems is None:
        raise ValueError(f"{table.name} needs a column 'condition' that names each test's system.")
    if "" in systems:
        row = rows[systems.index("")]
        raise table.error(row, "the condition is empty, but other rows have one")
    known = list(dict.fromkeys(systems))
    for name in conditions or ():
        if name not in known:
            raise ValueError(
                f"{table.name} has no condition {name!r}. It has {first_few(known, 20)}."
            )
    pairs = list(table_pairs(table, rows))
    chosen = dict.fromkeys(conditions or _without_hidden_references(systems, pairs))

    # The inner dictionaries are ordered sets: a table may repeat a pair for each listener.
    by_reference: dict[str, dict[Entry, None]] = {}
    for index, (pair, system) in enumerate(zip(pairs, systems, strict=True)):
        if system not in chosen:
            continue
        # A row that names no reference becomes a clip of its own, named by its error.
        reference = os.path.normpath(pair.reference) if pair.reference else str(pair.error)
        clip = groups[index] if groups else printable(reference)
        by_reference.setdefault(reference, {})[Entry(pair, clip, system)] = None
    entries = [entry for same_reference in by_reference.values() for entry in same_reference]
    clips = list(dict.fromkeys(entry.clip for entry in entries))
    return RankingInput(entries, list(chosen), clips)


def _without_hidden_references(systems: Sequence[str], pairs: Sequence[FilePair]) -> list[str]:
    """Return the systems, without any whose tests are all the references themselves.

    A listening test has such a hidden reference, and it would win every ranking. If there is no
    other system, all are kept.
    """
    real_systems = set()
    for system, pair in zip(systems, pairs, strict=True):
        if pair.error or os.path.normpath(pair.reference) != os.path.normpath(pair.test):
            real_systems.add(system)
    names = list(dict.fromkeys(systems))
    if not real_systems:
        return names
    if hidden := [name for name in names if name not in real_systems]:
        message = f"Not ranked, since each test is its own reference: {first_few(hidden)}"
        warnings.warn(message, stacklevel=2)
    return [name for name in names if name in real_systems]
