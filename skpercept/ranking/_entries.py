"""The pairs of a ranking, each with its clip and its system, from folders or from a table."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import first_few, key, message_of, printable
from skpercept.batch import FilePair, check_no_pattern, folder_pairs, open_pairs_table, table_pairs
from skpercept.datasets import COLUMN_NAMES, SystemPair, read_labels, system_names
from skpercept.ranking._listeners import PairScores, read_listener_scores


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
    inputs : list of (label, path)
        The folders or the table, as in ``Ranking``.
    listeners : PairScores or None
        The listeners' score for each entry, if the table has scores.
    clips_are_groups : bool
        Whether a table's column of groups names the clips.
    unpaired : sequence of SystemPair
        The files of the folders that have no partner.
    """

    entries: list[Entry]
    systems: list[str]
    clips: list[str]
    inputs: list[tuple[str, str]]
    listeners: PairScores | None = None
    clips_are_groups: bool = False
    unpaired: Sequence[SystemPair] = ()

    def in_mixtures(self, prepared: Sequence[FilePair]) -> "RankingInput":
        """Return the input with the pairs that ``Batch.prepare`` made of its own, in their order.

        Each mixture becomes one clip, unless a table's groups name the clips. Without mixtures,
        nothing changes.
        """
        if not any(pair.mixture for pair in prepared):
            return self
        positions_of: dict[FilePair, list[int]] = {}
        for position, entry in enumerate(self.entries):
            positions_of.setdefault(entry.pair, []).append(position)
        order = [positions_of[pair._replace(mixture=None)].pop(0) for pair in prepared]
        entries, new_clips = [], {}
        for pair, position in zip(prepared, order, strict=True):
            _, clip, system = self.entries[position]
            if pair.mixture is not None and not self.clips_are_groups:
                new_clips[clip] = pair.mixture.name
            entries.append(Entry(pair, new_clips.get(clip, clip), system))
        # The folder of references may also hold the mixtures themselves, which are not sources.
        paired = {entry.clip for entry in self.entries}
        if unpaired := [clip for clip in self.clips if clip not in paired]:
            message = (
                f"No system has a test for these, so they were left out: {first_few(unpaired)}"
            )
            warnings.warn(message, stacklevel=2)
        clips = list(dict.fromkeys(entry.clip for entry in entries))
        listeners = self.listeners and self.listeners._replace(scores=self.listeners.scores[order])
        return self._replace(entries=entries, clips=clips, listeners=listeners)


def list_entries(
    source: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    conditions: Sequence[str] | None,
    encoding: str | None,
    scale: Sequence[float] | None,
    score_column: str | None,
    pair_by: str | None,
) -> RankingInput:
    """List what to score. ``source`` is the folder of references, or a table if it is alone."""
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "A ranking needs the path of a folder of references or of a table, not a "
            f"{type(source).__name__}."
        )
    if not system_dirs:
        check_no_pattern(pair_by)
        return _from_table(source, conditions, encoding, scale, score_column)
    if scale is not None or score_column is not None:
        raise ValueError("A scale and a score column are for a table. Folders have no scores.")
    if conditions:
        raise ValueError(
            "Conditions can only be chosen from a table. With folders, give only the folders of "
            "the systems to rank."
        )
    return _from_folders(Path(source), system_dirs, pair_by)


def _from_folders(
    root: Path, system_dirs: Sequence[str | os.PathLike[str]], pair_by: str | None
) -> RankingInput:
    unpaired: list[SystemPair] = []
    pairs = folder_pairs(root, system_dirs, pair_by=pair_by, on_unpaired=unpaired.append)
    if lone_tests := [pair.test for pair in unpaired if pair.test]:
        message = f"These have no reference in {root}, and were not scored: {first_few(lone_tests)}"
        warnings.warn(printable(message), stacklevel=2)
    entries = [Entry(pair, printable(pair.clip), pair.system) for pair in pairs]
    clips = {entry.clip for entry in entries}
    clips |= {printable(pair.clip) for pair in unpaired if pair.reference}
    systems = system_names(system_dirs)
    labelled = zip(["References", *systems], [root, *system_dirs], strict=True)
    inputs = [(label, _full_path(path)) for label, path in labelled]
    return RankingInput(entries, systems, sorted(clips), inputs, unpaired=unpaired)


def _full_path(path: str | os.PathLike[str]) -> str:
    return printable(str(Path(path).absolute()))


def _from_table(
    path: str | os.PathLike[str],
    conditions: Sequence[str] | None,
    encoding: str | None,
    scale: Sequence[float] | None,
    score_column: str | None,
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
        entry = Entry(pair._replace(system=system), clip, system)
        by_reference.setdefault(reference, {})[entry] = None
    entries = [entry for same_reference in by_reference.values() for entry in same_reference]
    clips = list(dict.fromkeys(entry.clip for entry in entries))
    listed = RankingInput(
        entries, list(chosen), clips, [("Table", _full_path(path))], clips_are_groups=bool(groups)
    )

    # Looking for scores imports scikit-learn, which is slow. So it is skipped if every column of
    # the table is already known to hold something else.
    scores_are_asked_for = scale is not None or score_column is not None
    label_columns = {table.column(role) for role in COLUMN_NAMES} - {None}
    if len(table.header) == len(label_columns) and not scores_are_asked_for:
        return listed
    ranked_pairs = [entry.pair for entry in entries]
    try:
        listeners = read_listener_scores(
            path, ranked_pairs, scale=scale, score_column=score_column, encoding=encoding
        )
    except ValueError as error:
        if scores_are_asked_for:
            raise
        # A ranking does not need scores, and most tables of pairs are not meant to have any.
        if "score" in map(key, table.header):
            message = message_of(error).prefixed("The listeners' scores are not shown")
            warnings.warn(message, stacklevel=2)
        return listed
    return listed._replace(listeners=listeners)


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
