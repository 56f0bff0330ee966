"""The SQLite file that holds a test's rules, pairs, listeners and ratings."""

import json
import math
import os
import secrets
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from operator import attrgetter
from pathlib import Path, PurePath
from typing import NamedTuple, TypedDict
from urllib.parse import quote

from skpercept._utils import Message, explain_os_errors
from skpercept.experiment.listening._rules import Rules
from skpercept.experiment.listening._stimuli import StimulusPair

# Format 2 has the same tables as format 1. It added the rules every_pair, hidden_references and
# as_scored, and the higher number stops earlier releases from opening a test that may use them.
FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"skpL")
# The file holds the test's secret link and the listeners' names, so only its owner may read it.
_FILE_MODE = 0o600
_LOCK_TIMEOUT_S = 30

# `test` has one row. `rounds` has a row for each pair that is assigned to a listener, which gets
# its score when it is rated. `exports` records the digest of each table that was exported.
_SCHEMA = """
CREATE TABLE test (
    name TEXT NOT NULL,     -- Random; keeps the cookies of two tests on one host apart.
    secret TEXT NOT NULL,
    rules TEXT NOT NULL     -- JSON
);
CREATE TABLE pairs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    position INTEGER NOT NULL,
    reference TEXT NOT NULL,    -- Paths are relative to this file.
    test TEXT NOT NULL,
    reference_sha256 TEXT NOT NULL,
    test_sha256 TEXT NOT NULL,
    group_name TEXT,
    condition TEXT,
    hidden_reference INTEGER NOT NULL
);
CREATE TABLE listeners (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    token_sha256 TEXT NOT NULL UNIQUE,
    name TEXT NOT NULL,
    seen_at REAL NOT NULL,      -- Times are seconds since 1970.
    stopped INTEGER NOT NULL DEFAULT 0,
    survey TEXT                 -- JSON
);
CREATE TABLE rounds (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    token TEXT NOT NULL UNIQUE,
    listener INTEGER NOT NULL REFERENCES listeners,
    pair INTEGER NOT NULL REFERENCES pairs ON DELETE CASCADE,
    practice INTEGER NOT NULL,
    released INTEGER NOT NULL DEFAULT 0,    -- No longer holds a place among its pair's ratings.
    score REAL CHECK (score BETWEEN 0 AND 100),
    reference_plays INTEGER,
    test_plays INTEGER,
    rated_at REAL
);
CREATE UNIQUE INDEX once_a_listener ON rounds (listener, pair) WHERE NOT practice;
CREATE INDEX rounds_by_listener ON rounds (listener);
CREATE INDEX rounds_by_pair ON rounds (pair);
CREATE VIEW ratings AS SELECT * FROM rounds WHERE score IS NOT NULL AND NOT practice;
CREATE TABLE exports (sha256 TEXT NOT NULL, kind TEXT NOT NULL, PRIMARY KEY (sha256, kind));
"""

# A listener does their rounds in order, so the first that has no score is the one on their screen.
ROUNDS_ON_SCREEN = "SELECT min(id) FROM rounds WHERE score IS NULL GROUP BY listener"

_NEW_TEST_ADVICE = {"--database": "To start a new test, name another file with --database."}


class Survey(TypedDict):
    """The JSON in the ``survey`` column. A question that was skipped has the value None."""

    difficulty: float | None
    confidence: float | None
    tiredness: float | None
    equipment: str | None
    comments: str | None


class _StoredPair(NamedTuple):
    """A row of the ``pairs`` table, without its id."""

    position: int
    reference: str
    test: str
    reference_sha256: str
    test_sha256: str
    group_name: str | None
    condition: str | None
    hidden_reference: bool


class Database:
    """The file of one test. Threads may share it, since each transaction has its own connection."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool = False) -> None:
        self.path = Path(path)
        self._file = self.path.resolve()
        # SQLite waits for its own lock by polling, which can keep one of many threads waiting for
        # a long time. The threads of this process therefore wait for this lock instead.
        self._lock = threading.Lock()
        if create and not self._file.exists():
            advice = {"--database": "To keep the ratings somewhere else, pass --database."}
            with explain_os_errors(f"Cannot create {path}", advice):
                self._file.touch(mode=_FILE_MODE)
        if not self._file.is_file():
            raise FileNotFoundError(f"There is no listening-test database at {path}.")
        with self.transaction(write=create) as sql:
            if create and not sql.execute("SELECT 1 FROM sqlite_master").fetchone():
                _create_tables(sql)
            self._check_format(sql)
            self.name, self.secret = sql.execute("SELECT name, secret FROM test").fetchone()

    def _check_format(self, sql: sqlite3.Connection) -> None:
        if sql.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise ValueError(f"{self.path} is not the database of a listening test.")
        version = sql.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format {version}, from a newer skpercept; this one reads up to "
                f"format {FORMAT_VERSION}. Upgrade skpercept."
            )

    @contextmanager
    def transaction(self, *, write: bool = True) -> Iterator[sqlite3.Connection]:
        """Give a connection, and write its changes to disk when the block ends without an error."""
        try:
            with self._lock, closing(connect(self._file)) as sql:
                sql.row_factory = sqlite3.Row
                sql.execute("PRAGMA foreign_keys = ON")
                # The write-ahead log stays off, so that a copy of this one file has every rating.
                sql.execute("PRAGMA synchronous = EXTRA")
                # Without this, macOS can leave a committed rating in the drive's cache.
                sql.execute("PRAGMA fullfsync = ON")
                sql.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield sql
                sql.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use the database {self.path}: {error}.") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.path} is damaged, or is not the database of a listening test: {error}."
            ) from error

    def locate(self, stored_path: str) -> Path:
        """Return the file to which a path in the ``pairs`` table refers."""
        return Path(os.path.normpath(self._file.parent / stored_path))

    def store_test(self, pairs: list[StimulusPair], rules: Rules) -> dict[int, StimulusPair]:
        """Store the pairs and rules of a new or resumed test, and return the pairs by their ids.

        A rating belongs to the audio that was heard, so the pairs are matched to the stored ones by
        the contents of their files. Pairs may be added, reordered and renamed. If a rated pair is
        missing or its audio has changed, an error is raised and the database stays as it was.
        """
        new_pairs = [self._as_stored(position, pair) for position, pair in enumerate(pairs)]
        with self.transaction() as sql:
            columns = ", ".join(_StoredPair._fields)
            rows = sql.execute(f"SELECT id, {columns} FROM pairs ORDER BY position")
            old_pairs = {pair_id: _StoredPair(*fields) for pair_id, *fields in rows}
            ids = _match_pairs(new_pairs, old_pairs)
            removed = {pair_id: old_pairs[pair_id] for pair_id in old_pairs.keys() - ids.values()}
            has_added_pairs = len(ids) < len(new_pairs)
            old_rules = _read_rules(sql)
            self._check_ratings_still_apply(sql, removed, new_pairs, old_rules, rules)

            sql.executemany("DELETE FROM pairs WHERE id = ?", [(pair_id,) for pair_id in removed])
            for pair in new_pairs:
                ids[pair.position] = _write_pair(sql, ids.get(pair.position), pair)
            sql.execute("UPDATE test SET rules = ?", (json.dumps(asdict(rules)),))
            sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

            needs_more_rounds = rules.every_pair and (has_added_pairs or not old_rules.every_pair)
            needs_fewer_rounds = (
                rules.round_limit < old_rules.round_limit
                or rules.rating_limit < old_rules.rating_limit
            )
            if needs_more_rounds:  # Listeners who had finished may come back for the other pairs.
                sql.execute("UPDATE listeners SET stopped = 0")
            if needs_more_rounds or needs_fewer_rounds:  # Everyone's rounds are assigned again.
                release_unrated_rounds(sql, seen_before=math.inf)
        return {ids[position]: pair for position, pair in enumerate(pairs)}

    def _as_stored(self, position: int, pair: StimulusPair) -> _StoredPair:
        return _StoredPair(
            position,
            relative_path(pair.reference.path, self._file.parent),
            relative_path(pair.test.path, self._file.parent),
            pair.reference.sha256,
            pair.test.sha256,
            pair.group,
            pair.condition,
            pair.is_hidden_reference,
        )

    def _check_ratings_still_apply(
        self,
        sql: sqlite3.Connection,
        removed: dict[int, _StoredPair],
        new_pairs: list[_StoredPair],
        old_rules: Rules,
        new_rules: Rules,
    ) -> None:
        rated_ids = [row["pair"] for row in sql.execute("SELECT DISTINCT pair FROM ratings")]
        lost = [removed[pair_id] for pair_id in rated_ids if pair_id in removed]
        if lost:
            statement = (
                f"{self.path} holds ratings that do not fit these pairs ({len(lost)} of its "
                f"{len(rated_ids)} rated pairs). {_describe_lost_pair(lost[0], new_pairs)} To "
                "resume the test, restore the pairs and their audio."
            )
            raise ValueError(Message(statement, _NEW_TEST_ADVICE))
        if rated_ids and new_rules.as_scored != old_rules.as_scored:
            made = "with" if old_rules.as_scored else "without"
            statement = (
                f"{self.path} holds ratings made {made} --as-scored. That setting changes what "
                "listeners hear, so it must stay the same for the whole test."
            )
            raise ValueError(Message(statement, _NEW_TEST_ADVICE))


def default_database(source: str | os.PathLike[str]) -> Path:
    """Return the default path of the database, for a table of pairs or a folder of references."""
    path = Path(source)
    if not path.is_dir():
        return path.with_suffix(".sqlite")
    if path.name in ("", ".."):
        path = path.resolve()
    return path.parent / f"{path.name}.sqlite"


def stored_rules(path: Path) -> Rules:
    """Return the rules of the test at ``path``, or the default rules if there is no test yet."""
    if not path.exists():
        return Rules()
    # `create` accepts an empty file, which a run that was killed at its start can leave behind.
    with Database(path, create=True).transaction(write=False) as sql:
        return _read_rules(sql)


def release_unrated_rounds(sql: sqlite3.Connection, *, seen_before: float) -> None:
    """Free the unrated pairs of the listeners who were last active before this time."""
    sql.execute(
        """UPDATE rounds SET released = 1 WHERE score IS NULL AND NOT practice
           AND listener IN (SELECT id FROM listeners WHERE seen_at < ?)""",
        (seen_before,),
    )
    # The round on a listener's screen is kept, so that a late rating of it can still be stored.
    sql.execute(f"DELETE FROM rounds WHERE released AND id NOT IN ({ROUNDS_ON_SCREEN})")


def connect(file: PurePath) -> sqlite3.Connection:
    """Open an existing file. A URI is used because SQLite creates a missing file from a path."""
    # Every separator is escaped, so SQLite receives the path exactly as the system spells it.
    # Path.as_uri would turn the server of a Windows network share into a host, which is refused.
    address = f"file:{quote(os.fsencode(file), safe='')}?mode=rw"
    return sqlite3.connect(address, timeout=_LOCK_TIMEOUT_S, isolation_level=None, uri=True)


def relative_path(file: Path, folder: Path) -> str:
    """Return the path of ``file`` relative to ``folder``, so that both can be moved together."""
    # The system follows a linked folder before it applies "..", so links are resolved first.
    file = file.parent.resolve() / file.name
    try:
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # On Windows, there is no relative path to another drive.
        return file.as_posix()


def _create_tables(sql: sqlite3.Connection) -> None:
    # The statements are run one by one, because executescript would end the transaction. A process
    # that is killed could then leave only some of the tables.
    statement = ""
    for line in _SCHEMA.splitlines(keepends=True):
        statement += line
        if sqlite3.complete_statement(statement):
            sql.execute(statement)
            statement = ""
    sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    sql.execute(
        "INSERT INTO test VALUES (?, ?, '{}')", (secrets.token_hex(4), secrets.token_hex(16))
    )


def _read_rules(sql: sqlite3.Connection) -> Rules:
    # Format 1 lacks the rules that were added later. Their defaults give the behaviour it had.
    return Rules(**json.loads(sql.execute("SELECT rules FROM test").fetchone()[0]))


def _write_pair(sql: sqlite3.Connection, pair_id: int | None, pair: _StoredPair) -> int:
    """Update the row with this id, or add a row if the id is None. Return the row's id."""
    columns, placeholders = ", ".join(pair._fields), ", ".join("?" for _ in pair)
    if pair_id is None:
        cursor = sql.execute(f"INSERT INTO pairs ({columns}) VALUES ({placeholders})", pair)
        assert cursor.lastrowid is not None
        return cursor.lastrowid
    sql.execute(f"UPDATE pairs SET ({columns}) = ({placeholders}) WHERE id = ?", (*pair, pair_id))
    return pair_id


def _match_pairs(new_pairs: list[_StoredPair], old_pairs: dict[int, _StoredPair]) -> dict[int, int]:
    """Map the position of each new pair to the id of an old pair with the same file contents."""
    ids: dict[int, int] = {}
    # Two conditions can have identical files. So the first pass also requires the same paths, the
    # second requires the same labels, and only the third goes by the contents alone.
    for other_fields in (("reference", "test"), ("group_name", "condition"), ()):
        key = attrgetter("reference_sha256", "test_sha256", *other_fields)
        matched_ids = set(ids.values())
        unmatched_ids = defaultdict(list)
        for pair_id, pair in old_pairs.items():
            if pair_id not in matched_ids:
                unmatched_ids[key(pair)].append(pair_id)
        for pair in new_pairs:
            if pair.position not in ids and unmatched_ids[key(pair)]:
                ids[pair.position] = unmatched_ids[key(pair)].pop(0)
    return ids


def _describe_lost_pair(lost: _StoredPair, new_pairs: list[_StoredPair]) -> str:
    if any((pair.reference, pair.test) == (lost.reference, lost.test) for pair in new_pairs):
        cause = "was rated with other audio than its files hold now"
    elif lost.reference == lost.test:
        cause = "is a hidden reference, which is neither listed nor added by --hidden-references"
    else:
        cause = "is not in the table or the folders"
    return f"The pair {lost.test} against {lost.reference} {cause}."
