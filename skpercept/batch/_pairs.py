"""The pairs of files in a batch: listing them, and telling whether their files have changed."""

import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TypeAlias

from skpercept.audio import check_pairs
from skpercept.datasets import (
    Row,
    SystemPair,
    Table,
    has_audio_suffix,
    pair_systems,
    read_table,
    to_path,
)

PairSource: TypeAlias = str | os.PathLike[str] | Iterable[Iterable[str | os.PathLike[str] | None]]

# A fingerprint has this word in place of the checksum of a file that cannot be read.
UNREADABLE = "none"
_BLOCK_BYTES = 2**18


class FilePair(NamedTuple):
    """A reference file and a test file, as the user named them.

    Attributes
    ----------
    reference, test : str
    folder : str
        The folder that relative names start from.
    error : str or None
        Why the pair cannot be scored, if that is known before its files are opened.
    raw, allow_truncated
        How to read both files, as in ``AudioFile``.
    system, clip : str
        The system that made the test, and the reference's name inside its folder, if known.
    mixture : Mixture or None
        The pairs that this one is scored together with.
    """

    reference: str
    test: str
    folder: str
    error: str | None = None
    raw: str | None = None
    allow_truncated: bool = False
    system: str = ""
    clip: str = ""
    mixture: "Mixture | None" = None

    def paths(self) -> tuple[str, str]:
        """Return paths that lead to the two files from any worker's current folder."""
        return str(Path(self.folder, self.reference)), str(Path(self.folder, self.test))

    def possible_tests(self) -> list[str]:
        """Return the tests that this pair's row can have, if sources are taken in any order."""
        return [pair.test for pair in self.mixture.pairs] if self.mixture else [self.test]


class Mixture(NamedTuple):
    """One system's estimates for one mixture.

    ``sources`` are the names of the sources. ``pairs`` has each source's reference and the test
    that was listed with it, in the same order.
    """

    name: str
    sources: tuple[str, ...]
    pairs: tuple[FilePair, ...]


def list_pairs(
    source: PairSource,
    test_dir: str | os.PathLike[str] | None,
    *,
    encoding: str | None,
    pair_by: str | None,
    on_unpaired: Callable[[SystemPair], None] | None,
) -> list[FilePair]:
    """List the pairs of two folders, two Kaldi lists, a table or a sequence.

    The whole list is made at once, so that a mistake in a table is found before any scoring.
    """
    if test_dir is not None:
        if not (isinstance(source, str | os.PathLike) and isinstance(test_dir, str | os.PathLike)):
            raise ValueError("With test_dir, the first argument must be the folder of references.")
        return folder_pairs(source, [test_dir], pair_by=pair_by, on_unpaired=on_unpaired)
    check_no_pattern(pair_by)
    if isinstance(source, str | os.PathLike):
        table = open_pairs_table(source, encoding)
        return list(table_pairs(table, table.rows))
    return _sequence_pairs(source)


def folder_pairs(
    reference_dir: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    pair_by: str | None,
    on_unpaired: Callable[[SystemPair], None] | None,
) -> list[FilePair]:
    """Return the pairs that ``pair_systems`` finds."""
    folder = str(Path.cwd())
    return [
        FilePair(pair.reference, pair.test, folder, pair.error, system=pair.system, clip=pair.clip)
        for pair in pair_systems(
            reference_dir, system_dirs, pair_by=pair_by, on_unpaired=on_unpaired
        )
    ]


def check_no_pattern(pair_by: str | None) -> None:
    """Refuse ``pair_by``. Call this if a table or a sequence gives the pairs."""
    if pair_by is not None:
        raise ValueError(
            "--pair-by (pair_by=) pairs the files of folders. A table needs no pairing."
        )


def open_pairs_table(path: str | os.PathLike[str], encoding: str | None) -> Table:
    """Open a table of pairs. If the path is a folder or an audio file, say what to do instead."""
    if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises if the name is too long.
        raise ValueError(f"{path} is a folder. Give the folder of tests too, or a table of pairs.")
    if has_audio_suffix(os.fspath(path)):
        raise ValueError(f"{path} is not a table of pairs. To score two files, use compare.")
    return read_table(path, encoding=encoding)


def table_pairs(table: Table, rows: Iterable[Row]) -> Iterator[FilePair]:
    """Yield the pair of files that each of a table's rows names."""
    columns, folder = table.pair_columns(), str(table.folder)
    previous_reference = ""
    for row in rows:
        reference, test = (to_path(row.cells[column], table.folder) for column in columns)
        if reference == previous_reference:
            reference = previous_reference  # Sharing one string saves memory in a long table.
        previous_reference = reference
        yield _checked_pair(reference, test, folder, f"Row {row.number} of the table")


def _sequence_pairs(source: Iterable[object]) -> list[FilePair]:
    if hasattr(source, "columns"):  # A DataFrame. Its two columns are found by their names.
        if hasattr(source, "astype"):
            source = source.astype(object).fillna("")
        source = check_pairs(source)
    pairs, folder = [], str(Path.cwd())
    for index, item in enumerate(source):
        reference = test = None
        has_two_items = isinstance(item, Sized) and len(item) == 2
        if has_two_items and isinstance(item, Iterable) and not isinstance(item, str):
            reference, test = map(_file_name, item)
        if reference is None or test is None:
            raise ValueError(
                f"Pair {index} is not two paths. A batch scores files. For arrays, use "
                "skpercept.distances or a pipeline."
            )
        pairs.append(_checked_pair(reference, test, folder, f"Pair {index}"))
    if not pairs:
        raise ValueError("There are no pairs to score.")
    return pairs


def _file_name(value: object) -> str | None:
    """Return a path as text, "" for a missing value, and None for anything else."""
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    # These are how Python, NumPy and pandas print their missing values.
    is_missing = not isinstance(value, Sized) and str(value) in ("None", "nan", "<NA>")
    return "" if is_missing else None


def _checked_pair(reference: str, test: str, folder: str, place: str) -> FilePair:
    """Return the pair, with an error that names its ``place`` if a file name is empty."""
    if not reference:
        return FilePair(reference, test, folder, f"{place} names no reference file")
    if not test:
        return FilePair(reference, test, folder, f"{place} names no test file")
    return FilePair(reference, test, folder)


def fingerprint_of(pair: FilePair) -> str | None:
    """Return the CRC-32 checksums of the reference and the test, joined by "-".

    They depend only on the content, so they are the same on every machine and for a copy of the
    audio. The options for reading the files follow them, because the same bytes are different
    audio if they are read differently. A pair that has an ``error`` has no fingerprint.

    A source's score depends on all files of its mixture, so its second checksum covers them all.
    """
    if pair.error is not None:
        return None
    parts = [_checksum(Path(name)) for name in pair.paths()]
    if pair.mixture is not None:
        checksums = [fingerprint_of(member) or UNREADABLE for member in pair.mixture.pairs]
        joined = " ".join(checksums)
        parts[1] = UNREADABLE if UNREADABLE in joined else f"{zlib.crc32(joined.encode()):08x}"
    if pair.raw:
        parts.append(pair.raw)
    if pair.allow_truncated:
        parts.append("truncated")
    return "-".join(parts)


def reference_checksum(fingerprint: str) -> str:
    """Return the part of a fingerprint that belongs to the reference."""
    return fingerprint.partition("-")[0]


def _checksum(path: Path) -> str:
    try:
        if not path.is_file():  # A pipe can be read only once, and scoring needs that reading.
            return UNREADABLE
        stat = path.stat()
        version = stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
        return _cached_checksum(path, version)
    except (OSError, ValueError):
        return UNREADABLE


@lru_cache(maxsize=128)  # So a file is read only once for neighbouring pairs, or for its mixture.
def _cached_checksum(path: Path, version: tuple[int, ...]) -> str:
    """``version`` is only part of the cache's key, so that a changed file is read again."""
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"
