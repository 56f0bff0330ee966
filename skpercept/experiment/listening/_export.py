"""Writing the ratings of a listening test as a CSV table.

The database records the digest of each table that is exported. A later export replaces a file
without being asked only if it is such a table, unchanged, so that nobody's edits are lost.
"""

import codecs
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from skpercept._utils import Message, check_output_path, write_atomically
from skpercept.experiment._files import csv_bytes
from skpercept.experiment.listening._database import Database, default_database, relative_path
from skpercept.experiment.listening._stimuli import StrPath, file_sha256
from skpercept.experiment.listening._summary import (
    ConditionSummary,
    ListenerSummary,
    PairSummary,
    StoredRating,
    summarise_conditions,
    summarise_listeners,
    summarise_pairs,
)

# A table in which at least this share of the scores is this low could be taken for one on a smaller
# scale, such as 1 to 5. The header of the score column then states the scale.
_LOW_SCORE = 20
_LOW_SCORE_SHARE = 0.75
_N_DECIMALS = 4

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".jsonl", ".scp")


@dataclass(frozen=True, kw_only=True)
class RatingsExport:
    """A summary of the table that :func:`export_ratings` wrote.

    ``conditions`` and ``listeners`` can be passed directly to ``pandas.DataFrame``.

    Attributes
    ----------
    path : pathlib.Path
        The table of ratings.
    n_pairs : int
        The number of pairs in the table.
    n_ratings : int
        The number of single ratings from which the table was made.
    conditions : list of dict
        For each ``condition``: ``n_pairs``, ``n_ratings``, and the ``mean`` and standard deviation
        ``sd`` of its pairs' mean scores. ``sd`` is None if there is only one pair.
    listeners : list of dict
        For each ``listener`` number: ``name``, ``n_ratings``, ``n_hidden_references``,
        ``n_missed``, ``hidden_reference_mean``, ``passes_screening``, and the answers to the
        survey. ``passes_screening`` is None if the listener rated no hidden reference.
    excluded : list of int
        The numbers of the listeners who were left out by screening.
    """

    path: Path
    n_pairs: int
    n_ratings: int
    conditions: list[ConditionSummary]
    listeners: list[ListenerSummary]
    excluded: list[int]


def export_ratings(
    database: StrPath,
    output: StrPath | None = None,
    *,
    screen: bool = False,
    screen_score: float = 90.0,
    screen_share: float = 0.15,
    each_rating: bool = False,
    listeners_output: StrPath | None = None,
    overwrite: bool = False,
) -> RatingsExport:
    """Write a listening test's ratings as a CSV table that ``load_ratings`` reads.

    The test may still be running. Practice rounds and pairs with no rating are left out. Text that
    a spreadsheet would run as a formula gets a leading apostrophe.

    Parameters
    ----------
    database : path-like
        The database of the test. If it has its default name, you can also give the table of pairs
        or the folder of references.
    output : path-like, default=None
        The file to write. By default it is ``ratings.csv`` beside the database. That name gets
        ``-screened`` with ``screen``, ``-each`` with ``each_rating``, and a number if another file
        already has it. The paths in the table are relative to the table's folder.
    screen : bool, default=False
        Leave out the listeners who missed too many hidden references. A listener who rated no
        hidden reference is kept, with a warning. A running test does not collect new ratings in
        place of those that are left out.
    screen_score : float, default=90
        A hidden reference that gets a score below this counts as missed.
    screen_share : float, default=0.15
        The largest share of their hidden references that a listener may miss.
    each_rating : bool, default=False
        Write a row for each rating, instead of a row with the mean for each pair.
    listeners_output : path-like, default=None
        Also write the listeners' names, screening results and surveys to this CSV file.
    overwrite : bool, default=False
        Replace ``output`` and ``listeners_output`` even if they are not unchanged exports of this
        test.

    Returns
    -------
    RatingsExport
        The path of the table, and summaries by condition and by listener.

    Examples
    --------
    After listeners have taken the test of ``ladder/pairs.csv``::

        export = export_ratings("ladder/pairs.sqlite", screen=True)
        data = skpercept.load_ratings(export.path)
    """
    if not (0 <= screen_score <= 100 and 0 <= screen_share <= 1):
        raise ValueError(
            "screen_score must be from 0 to 100 and screen_share from 0 to 1, not "
            f"{screen_score} and {screen_share}."
        )
    source = _open_database(Path(database))
    with source.transaction(write=False) as sql:
        (n_listed,) = sql.execute("SELECT count(*) FROM pairs").fetchone()
        listener_rows = sql.execute("SELECT * FROM listeners ORDER BY id").fetchall()
        rating_rows = sql.execute(
            f"""SELECT {", ".join(StoredRating._fields)} FROM ratings JOIN pairs ON pair = pairs.id
                ORDER BY position, listener"""
        )
        ratings = [StoredRating(*row) for row in rating_rows]
    if not ratings:
        raise ValueError(f"{source.path} holds no ratings yet. Practice rounds do not count.")

    listeners = summarise_listeners(
        listener_rows, ratings, screen_score=screen_score, screen_share=screen_share
    )
    excluded = _excluded_listeners(listeners, source.path) if screen else []
    ratings = [rating for rating in ratings if rating.listener not in excluded]
    pairs = summarise_pairs(ratings)

    kind = "ratings-screened" if screen else "ratings"
    if each_rating:
        kind += "-each"
    path = _default_output(source, kind) if output is None else Path(output)
    _check_output(source, path, overwrite=overwrite)
    if listeners_output is not None:
        # Letter case is ignored here, because Windows and macOS ignore it in file names.
        if str(Path(listeners_output).resolve()).casefold() == str(path.resolve()).casefold():
            raise ValueError(f"The ratings and the listeners cannot both be written to {path}.")
        _check_output(source, Path(listeners_output), overwrite=overwrite)
        _write_table(source, Path(listeners_output), listeners, "listeners")
    rows = _table_rows(source, ratings if each_rating else pairs, path.parent)
    _write_table(source, path, rows, kind)

    if len(pairs) < n_listed:
        warnings.warn(
            f"{path} leaves out the pairs that have no rating: {n_listed - len(pairs)} of "
            f"{n_listed}.",
            stacklevel=2,
        )
    _warn_of_changed_audio(source, pairs)
    return RatingsExport(
        path=path,
        n_pairs=len(pairs),
        n_ratings=len(ratings),
        conditions=summarise_conditions(pairs),
        listeners=listeners,
        excluded=excluded,
    )


def _open_database(path: Path) -> Database:
    """Open a database, which is given by its own path, or by that of its table or references."""
    is_source = path.is_dir() or path.suffix.lower() in _TABLE_SUFFIXES or _is_text(path)
    return Database(default_database(path) if is_source else path)


def _is_text(path: Path) -> bool:
    """A table can have any name, so it is told from a database by its first bytes.

    Even a damaged database has zero bytes. Text has none, unless it is in UTF-16.
    """
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(4096)
            is_utf_16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            return is_utf_16 or (bool(start) and b"\0" not in start)
    return False


def _excluded_listeners(listeners: list[ListenerSummary], database: Path) -> list[int]:
    """Return the listeners who fail screening, or raise an error if screening is impossible."""
    raters = [row for row in listeners if row["n_ratings"]]
    untested = [row["listener"] for row in raters if row["passes_screening"] is None]
    excluded = [row["listener"] for row in raters if row["passes_screening"] is False]
    if len(untested) == len(raters):
        raise ValueError(
            f"Screening needs ratings of hidden references, and {database} has none. A hidden "
            "reference is a pair whose test is the same audio as its reference. `skpercept listen` "
            "has an option that adds them to a test."
        )
    if len(excluded) == len(raters):
        raise ValueError(
            f"Screening leaves out every listener of {database}. Lower the score that counts as a "
            "miss, allow a larger share of misses, or export without screening."
        )
    if untested:
        warnings.warn(
            "Some listeners are kept without screening, because they rated no hidden reference: "
            f"listener {', '.join(map(str, untested))}.",
            stacklevel=3,
        )
    return excluded


def _table_rows(
    source: Database, records: list[StoredRating] | list[PairSummary], folder: Path
) -> list[dict[str, object]]:
    """Return the rows of a table in ``folder``, without a group or condition column if empty."""
    n_low = sum(record.score <= _LOW_SCORE for record in records)
    score_header = "score (0-100)" if n_low >= _LOW_SCORE_SHARE * len(records) else "score"
    rows: list[dict[str, object]] = []
    for record in records:
        details: dict[str, object]
        if isinstance(record, PairSummary):
            rating = record.first_rating
            details = {"n_listeners": record.n_listeners, "score_sd": record.score_sd}
        else:
            rating = record
            rated_at = datetime.fromtimestamp(record.rated_at, UTC)
            details = {
                "listener": record.listener,
                "reference_plays": record.reference_plays,
                "test_plays": record.test_plays,
                "rated_at": rated_at.isoformat(timespec="seconds"),
            }
        rows.append(
            {
                "reference": relative_path(source.locate(rating.reference), folder),
                "test": relative_path(source.locate(rating.test), folder),
                score_header: record.score,
                "group": rating.group_name,
                "condition": rating.condition,
                **details,
            }
        )
    for header in ("group", "condition"):
        if not any(row[header] for row in rows):
            for row in rows:
                del row[header]
    return rows


def _write_table(
    source: Database, path: Path, rows: Sequence[Mapping[str, object]], kind: str
) -> None:
    """Write the rows as CSV, and record the file's digest as an export of this kind."""

    def rounded(cell: object) -> object:
        return round(cell, _N_DECIMALS) if isinstance(cell, float) else cell

    header = list(rows[0])
    cells = [map(rounded, row.values()) for row in rows]
    content = csv_bytes([header, *cells], line_end="\r\n")
    # A database that is read-only cannot record the digest, but can still be exported.
    with suppress(OSError), source.transaction() as sql:
        digest = hashlib.sha256(content).hexdigest()
        sql.execute("INSERT OR IGNORE INTO exports VALUES (?, ?)", (digest, kind))
    write_atomically(path, content)


def _recorded_kinds(source: Database, path: Path) -> set[str]:
    """Return the kinds of export, such as "ratings-each", that had exactly this file's bytes."""
    if not path.is_file():
        return set()
    with source.transaction(write=False) as sql:
        rows = sql.execute("SELECT kind FROM exports WHERE sha256 = ?", (file_sha256(path),))
        return {row["kind"] for row in rows}


def _default_output(source: Database, kind: str) -> Path:
    """Return the first of ``KIND.csv``, ``KIND-2.csv``, ... that is free or is such an export."""
    path, number = source.path.parent / f"{kind}.csv", 1
    while path.exists() and kind not in _recorded_kinds(source, path):
        number += 1
        path = path.with_name(f"{kind}-{number}.csv")
    return path


def _check_output(source: Database, path: Path, *, overwrite: bool) -> None:
    check_output_path(path, inputs=[source.path])
    if path.is_file() and not overwrite and not _recorded_kinds(source, path):
        raise FileExistsError(
            Message(
                f"{path} exists, and is not an unchanged export of this test. Choose another file.",
                {"--overwrite": "To replace it, pass --overwrite (overwrite=True)."},
            )
        )


def _warn_of_changed_audio(source: Database, pairs: list[PairSummary]) -> None:
    rated_digests = {}
    for pair in pairs:
        rating = pair.first_rating
        rated_digests[source.locate(rating.reference)] = rating.reference_sha256
        rated_digests[source.locate(rating.test)] = rating.test_sha256
    changed = [
        file
        for file, digest in rated_digests.items()
        if not file.is_file() or file_sha256(file) != digest
    ]
    if changed:
        warnings.warn(
            f"Audio is missing or has changed since it was rated ({len(changed)} of "
            f"{len(rated_digests)} files; the first is {changed[0]}). Restore it before you train "
            "on these ratings.",
            stacklevel=3,
        )
