"""Match a table and rules to a database, which may hold ratings from an earlier run."""

import json
import sqlite3
from collections import defaultdict
from dataclasses import asdict
from operator import itemgetter
from typing import Any

from skpercept.experiment.listening._database import Database
from skpercept.experiment.listening._dealer import release_hands
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import Pair

_Record = dict[str, Any]
_AUDIO = ("reference_sha256", "test_sha256")


def register(
    database: Database, pairs: list[Pair], changes: dict[str, Any]
) -> tuple[dict[int, Pair], Rules]:
    """Store the pairs and the changed rules; return the pairs by id, and the rules in force.

    A rating belongs to the audio that was heard, so pairs are matched by their files' contents.
    Rows may move, be added or be renamed, but a rated pair may neither go nor change.
    """
    records = [_record(database, position, pair) for position, pair in enumerate(pairs)]
    with database.transaction() as sql:
        stored = [dict(row) for row in sql.execute("SELECT * FROM pairs ORDER BY position")]
        ids = _match(records, stored)
        kept = set(ids.values())
        gone = [row for row in stored if row["id"] not in kept]
        _refuse_to_lose_ratings(sql, database, gone, records)
        sql.executemany("DELETE FROM pairs WHERE id = :id", gone)
        for position, record in enumerate(records):
            names = ", ".join(record)
            updates = ", ".join(f"{name} = excluded.{name}" for name in record)
            cursor = sql.execute(
                f"INSERT INTO pairs (id, {names}) VALUES (?{', ?' * len(record)}) "
                f"ON CONFLICT (id) DO UPDATE SET {updates}",
                (ids.get(position), *record.values()),
            )
            ids.setdefault(position, cursor.lastrowid or 0)

        before = Rules(**json.loads(sql.execute("SELECT rules FROM test").fetchone()[0]))
        rules = Rules(**asdict(before) | changes)
        sql.execute("UPDATE test SET rules = ?", (json.dumps(asdict(rules)),))
        if rules.max_rounds < before.max_rounds or rules.ratings_per_pair < before.ratings_per_pair:
            release_hands(sql, seen_before=float("inf"))
    return {ids[position]: pair for position, pair in enumerate(pairs)}, rules


def _record(database: Database, position: int, pair: Pair) -> _Record:
    return {
        "position": position,
        "reference": database.stored_path(pair.reference.path),
        "test": database.stored_path(pair.test.path),
        "reference_sha256": pair.reference.sha256,
        "test_sha256": pair.test.sha256,
        "group_name": pair.group,
        "condition": pair.condition,
        "hidden_reference": pair.is_hidden_reference,
    }


def _match(records: list[_Record], stored: list[_Record]) -> dict[int, int]:
    """The stored id of each record that has one, by the record's position."""
    ids: dict[int, int] = {}
    # Two conditions can give the same bytes, so names decide among equal files where they can.
    for names in (("reference", "test"), ("group_name", "condition"), ()):
        key = itemgetter(*_AUDIO, *names)
        taken = set(ids.values())
        free = defaultdict(list)
        for row in stored:
            if row["id"] not in taken:
                free[key(row)].append(row["id"])
        for position, record in enumerate(records):
            if position not in ids and free[key(record)]:
                ids[position] = free[key(record)].pop(0)
    return ids


def _refuse_to_lose_ratings(
    sql: sqlite3.Connection, database: Database, gone: list[_Record], records: list[_Record]
) -> None:
    rated = {row["pair"] for row in sql.execute("SELECT DISTINCT pair FROM ratings")}
    lost = [row for row in gone if row["id"] in rated]
    if not lost:
        return
    files = itemgetter("reference", "test")
    reference, test = files(lost[0])
    listed = (reference, test) in map(files, records)
    cause = "was rated with other audio than it has now" if listed else "is not in the table"
    raise ValueError(
        f"{database.path} holds ratings that do not fit this table ({len(lost)} of its "
        f"{len(rated)} rated pairs): {test} against {reference} {cause}. Restore the table and "
        "its audio, or start a new test by naming another database (--database)."
    )
