"""Match pairs and rules to a database, which may hold ratings from an earlier run."""

import json
import sqlite3
from collections import defaultdict
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from skpercept.experiment.listening._database import FORMAT_VERSION, Database
from skpercept.experiment.listening._dealer import release_hands
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import Pair

_START_ANEW = "start a new test by naming another database (--database)"


class _Record(NamedTuple):
    """A row of the ``pairs`` table, without its id."""

    position: int
    reference: str
    test: str
    reference_sha256: str
    test_sha256: str
    group_name: str | None
    condition: str | None
    hidden_reference: bool


def stored_rules(path: Path) -> Rules:
    """The rules of the test at ``path``, or the defaults if there is none yet."""
    if not path.exists():
        return Rules()
    with Database(path, create=True).transaction(write=False) as sql:
        return _rules(sql)


def register(database: Database, pairs: list[Pair], rules: Rules) -> dict[int, Pair]:
    """Store the pairs and the rules, and return the pairs by id.

    A rating belongs to the audio that was heard, so pairs are matched by their files' contents.
    Rows may move, be added or be renamed, but a rated pair may neither go nor change.
    """
    records = [_record(database, position, pair) for position, pair in enumerate(pairs)]
    names = ", ".join(_Record._fields)
    with database.transaction() as sql:
        rows = sql.execute(f"SELECT id, {names} FROM pairs ORDER BY position")
        stored = {pair_id: _Record(*fields) for pair_id, *fields in rows}
        ids = _match(records, stored)
        gone = stored.keys() - ids.values()
        before = _rules(sql)
        rated = [row["pair"] for row in sql.execute("SELECT DISTINCT pair FROM ratings")]
        lost = [stored[pair_id] for pair_id in rated if pair_id in gone]
        if lost:
            raise ValueError(
                f"{database.path} holds ratings that do not fit these pairs ({len(lost)} of its "
                f"{len(rated)} rated pairs): {_loss(lost[0], records)}. Restore the pairs and "
                f"their audio, or {_START_ANEW}."
            )
        if rated and rules.as_scored != before.as_scored:
            raise ValueError(
                f"{database.path} holds ratings made with{'' if before.as_scored else 'out'} "
                f"--as-scored, which changes what listeners hear. Keep to that, or {_START_ANEW}."
            )

        asks_more = rules.every_pair and (len(ids) < len(records) or not before.every_pair)
        sql.executemany("DELETE FROM pairs WHERE id = ?", [(pair_id,) for pair_id in gone])
        updates = ", ".join(f"{name} = excluded.{name}" for name in _Record._fields)
        for record in records:
            cursor = sql.execute(
                f"INSERT INTO pairs (id, {names}) VALUES (?{', ?' * len(record)}) "
                f"ON CONFLICT (id) DO UPDATE SET {updates}",
                (ids.get(record.position), *record),
            )
            ids.setdefault(record.position, cursor.lastrowid or 0)
        sql.execute("UPDATE test SET rules = ?", (json.dumps(asdict(rules)),))
        sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

        if asks_more:  # Those who had finished may come back for the rest.
            sql.execute("UPDATE listeners SET stopped = 0")
        asks_less = (
            rules.most_rounds < before.most_rounds or rules.most_ratings < before.most_ratings
        )
        if asks_more or asks_less:
            release_hands(sql, seen_before=float("inf"))
    return {ids[position]: pair for position, pair in enumerate(pairs)}


def _rules(sql: sqlite3.Connection) -> Rules:
    # Format 1 lacks the rules that came later, and their defaults are how it behaved.
    return Rules(**json.loads(sql.execute("SELECT rules FROM test").fetchone()[0]))


def _record(database: Database, position: int, pair: Pair) -> _Record:
    return _Record(
        position,
        database.stored_path(pair.reference.path),
        database.stored_path(pair.test.path),
        pair.reference.sha256,
        pair.test.sha256,
        pair.group,
        pair.condition,
        pair.is_hidden_reference,
    )


def _match(records: list[_Record], stored: dict[int, _Record]) -> dict[int, int]:
    """The stored id of each record that has one, by the record's position."""
    ids: dict[int, int] = {}
    # Two conditions can give the same bytes, so names decide among equal files where they can.
    for names in (("reference", "test"), ("group_name", "condition"), ()):
        key = attrgetter("reference_sha256", "test_sha256", *names)
        taken = set(ids.values())
        free = defaultdict(list)
        for pair_id, record in stored.items():
            if pair_id not in taken:
                free[key(record)].append(pair_id)
        for record in records:
            if record.position not in ids and free[key(record)]:
                ids[record.position] = free[key(record)].pop(0)
    return ids


def _loss(lost: _Record, records: list[_Record]) -> str:
    files = attrgetter("reference", "test")
    if files(lost) in map(files, records):
        cause = "was rated with other audio than it has now"
    elif lost.reference == lost.test:
        cause = "is a hidden reference, and none is listed or added (--hidden-references)"
    else:
        cause = "is not in the table or the folders"
    return f"{lost.test} against {lost.reference} {cause}"
