"""The SQLite file that holds everything a test knows."""

import os
import secrets
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

# 2 added three rules, which an earlier release must not ignore. The tables are those of 1.
FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"skpL")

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


class Database:
    """A test's file. Threads may share one; each transaction has its own connection."""

    def __init__(self, path: str | os.PathLike[str], *, create: bool = False) -> None:
        self.path = Path(path)
        self._file = self.path.resolve()
        # SQLite's own waiting polls, and can starve one listener among many.
        self._turn = threading.Lock()
        if create and not self._file.exists():
            try:
                self._file.touch(mode=0o600)  # It holds the secret and the listeners' names.
            except OSError as error:
                raise type(error)(
                    f"Cannot make {path}: {error.strerror}. Keep the ratings somewhere else with "
                    "--database."
                ) from error
        if not self._file.is_file():
            raise FileNotFoundError(f"There is no listening-test database at {path}.")
        with self.transaction(write=create) as sql:
            if create and not sql.execute("SELECT 1 FROM sqlite_master").fetchone():
                _lay_out(sql)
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
        """Give a connection whose changes are on disk when the block ends, or not made at all."""
        try:
            with self._turn, closing(connect(self._file)) as sql:
                sql.row_factory = sqlite3.Row
                sql.execute("PRAGMA foreign_keys = ON")
                # No write-ahead log: a copy of the one file then holds every rating.
                sql.execute("PRAGMA synchronous = EXTRA")
                sql.execute("PRAGMA fullfsync = ON")  # Or macOS leaves it in the drive's cache.
                sql.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield sql
                sql.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use the database {self.path}: {error}.") from error
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self.path} is damaged, or is not the database of a listening test: {error}."
            ) from error

    def locate(self, stored: str) -> Path:
        """The file that a path in the ``pairs`` table stands for."""
        return Path(os.path.normpath(self._file.parent / stored))

    def stored_path(self, file: Path) -> str:
        """The text under which ``locate`` finds ``file``."""
        return relative_path(file, self._file.parent)


def connect(file: PurePath) -> sqlite3.Connection:
    """Open a file that exists; a plain path would make an empty one where it has gone."""
    # With every separator escaped, SQLite gets the system's own spelling of the path. `as_uri`
    # would turn a network share's server into a host, which SQLite refuses.
    address = f"file:{quote(os.fsencode(file), safe='')}?mode=rw"
    return sqlite3.connect(address, timeout=30, isolation_level=None, uri=True)


def relative_path(file: Path, folder: Path) -> str:
    """The way from ``folder`` to ``file``, so that the two can be moved together."""
    # The system follows a linked folder before it applies "..", so links are resolved first.
    file = file.parent.resolve() / file.name
    try:
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # Another drive, on Windows.
        return file.as_posix()


def _lay_out(sql: sqlite3.Connection) -> None:
    # executescript would commit first, and a kill could then leave half a schema.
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


def default_database(source: str | os.PathLike[str]) -> Path:
    """Where the test of a table, or of a folder of references, keeps its ratings by default."""
    path = Path(source)
    if not path.is_dir():
        return path.with_suffix(".sqlite")
    if path.name in ("", ".."):
        path = path.resolve()
    return path.parent / f"{path.name}.sqlite"
