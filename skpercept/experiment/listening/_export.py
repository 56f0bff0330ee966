"""From a test's database to a table of ratings."""

import warnings
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from skpercept.experiment.listening import _outputs, _summary
from skpercept.experiment.listening._database import Database, default_database, relative_path
from skpercept.experiment.listening._sources import StrPath
from skpercept.experiment.listening._stimuli import file_sha256
from skpercept.experiment.listening._summary import (
    ConditionSummary,
    ListenerSummary,
    RatedPair,
    Rating,
)


@dataclass(frozen=True, kw_only=True)
class RatingsExport:
    """What ``export_ratings`` wrote. Each list of dicts can be given to ``pandas.DataFrame``.

    Attributes
    ----------
    path : Path
        The table of ratings.
    n_pairs, n_ratings : int
        What the table holds.
    conditions : list of dict
        ``condition``, ``n_pairs``, ``n_ratings``, and the ``mean`` and ``sd`` of the pairs' mean
        scores (``sd`` is None for a single pair).
    listeners : list of dict
        Every listener's number, name, counts, ``passes_screening`` and survey.
    excluded : list of int
        The listeners whom screening left out.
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
    database : path
        The test's database, or the table of pairs or the folder of references that it lies beside.
    output : path, default: ``ratings.csv`` beside the database
        The usual name gains ``-screened`` or ``-each`` with those options, and a number if another
        file has it. Paths in the table are relative to its folder.
    screen : bool, default False
        Leave out listeners who rated more than ``screen_share`` of their hidden references below
        ``screen_score``. One who met none is kept, with a warning. Their pairs are not dealt again.
    screen_score : float, default 90
    screen_share : float, default 0.15
    each_rating : bool, default False
        Write a row for each rating, and not the mean for each pair.
    listeners_output : path, optional
        Also write the listeners' names, screening results and surveys to this CSV file.
    overwrite : bool, default False
        Replace a named file even if it is not an unchanged export of this test.

    Returns
    -------
    RatingsExport

    Examples
    --------
    Once listeners have taken the test of ``ladder/pairs.csv``::

        export = export_ratings("ladder/pairs.sqlite", screen=True)
        data = skpercept.load_ratings(export.path)
    """
    if not (0 <= screen_score <= 100 and 0 <= screen_share <= 1):
        raise ValueError(
            "screen_score must be from 0 to 100 and screen_share from 0 to 1, not "
            f"{screen_score} and {screen_share}."
        )
    source = _open(Path(database))
    with source.transaction(write=False) as sql:
        (n_listed,) = sql.execute("SELECT count(*) FROM pairs").fetchone()
        people = sql.execute("SELECT * FROM listeners ORDER BY id").fetchall()
        query = f"""SELECT {", ".join(Rating._fields)} FROM ratings JOIN pairs ON pair = pairs.id
                    ORDER BY position, listener"""
        ratings = [Rating(*row) for row in sql.execute(query)]
    if not ratings:
        raise ValueError(f"{source.path} holds no ratings yet; practice rounds do not count.")

    listeners = _summary.by_listener(
        people, ratings, screen_score=screen_score, screen_share=screen_share
    )
    excluded = _screened_out(listeners, source.path) if screen else []
    ratings = [rating for rating in ratings if rating.listener not in excluded]
    pairs = _summary.by_pair(ratings)

    kind = "ratings" + "-screened" * bool(screen) + "-each" * bool(each_rating)
    path = _outputs.usual_path(source, kind) if output is None else Path(output)
    _outputs.check_replaceable(source, path, overwrite=overwrite)
    if listeners_output is not None:
        # Windows and macOS ignore case, and neither file need exist yet.
        if str(Path(listeners_output).resolve()).casefold() == str(path.resolve()).casefold():
            raise ValueError(f"The ratings and the listeners cannot both be written to {path}.")
        _outputs.check_replaceable(source, Path(listeners_output), overwrite=overwrite)
        _outputs.write_table(source, Path(listeners_output), listeners, "listeners")
    rows = _rows(source, ratings if each_rating else pairs, path.parent)
    _outputs.write_table(source, path, rows, kind)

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
        conditions=_summary.by_condition(pairs),
        listeners=listeners,
        excluded=excluded,
    )


def _open(path: Path) -> Database:
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx")
    return Database(default_database(path) if is_table or path.is_dir() else path)


def _screened_out(listeners: list[ListenerSummary], database: Path) -> list[int]:
    verdicts = {row["listener"]: row["passes_screening"] for row in listeners if row["n_ratings"]}
    untested = [listener for listener, passes in verdicts.items() if passes is None]
    excluded = [listener for listener, passes in verdicts.items() if passes is False]
    if len(untested) == len(verdicts):
        raise ValueError(
            f"Screening needs ratings of hidden references, and {database} has none. A hidden "
            "reference is a pair whose test is the same audio as its reference; `listen "
            "--hidden-references` adds them."
        )
    if len(excluded) == len(verdicts):
        raise ValueError(
            f"Screening leaves out every listener of {database}. Lower the score or raise the "
            "share that it asks for, or export without it."
        )
    if untested:
        warnings.warn(
            "Kept without screening, as they rated no hidden reference: listener "
            f"{', '.join(map(str, untested))}.",
            stacklevel=3,
        )
    return excluded


def _rows(
    source: Database, records: list[Rating] | list[RatedPair], folder: Path
) -> list[dict[str, object]]:
    # Scores that are nearly all low would be taken for another scale, unless the header says.
    mostly_low = sum(record.score > 20 for record in records) <= len(records) / 4
    rows: list[dict[str, object]] = []
    for record in records:
        extras: dict[str, object]
        if isinstance(record, RatedPair):
            rating = record.first
            extras = {"n_listeners": record.n_listeners, "score_sd": record.score_sd}
        else:
            rating, when = record, datetime.fromtimestamp(record.rated_at, UTC)
            extras = {
                "listener": record.listener,
                "reference_plays": record.reference_plays,
                "test_plays": record.test_plays,
                "rated_at": when.isoformat(timespec="seconds"),
            }
        rows.append(
            {
                "reference": relative_path(source.locate(rating.reference), folder),
                "test": relative_path(source.locate(rating.test), folder),
                "score (0-100)" if mostly_low else "score": record.score,
                "group": rating.group_name,
                "condition": rating.condition,
                **extras,
            }
        )
    blank = [title for title in ("group", "condition") if not any(row[title] for row in rows)]
    return [{title: cell for title, cell in row.items() if title not in blank} for row in rows]


def _warn_of_changed_audio(source: Database, pairs: list[RatedPair]) -> None:
    heard = {}
    for rating in (pair.first for pair in pairs):
        heard[source.locate(rating.reference)] = rating.reference_sha256
        heard[source.locate(rating.test)] = rating.test_sha256
    changed = [
        file for file, digest in heard.items() if not file.is_file() or file_sha256(file) != digest
    ]
    if changed:
        warnings.warn(
            f"Audio is missing or has changed since it was rated ({len(changed)} of {len(heard)} "
            f"files, first {changed[0]}). Restore it before you train on these ratings.",
            stacklevel=3,
        )
