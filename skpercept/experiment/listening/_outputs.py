"""Write an export without replacing anything that could not be exported again."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from skpercept._utils import write_atomically
from skpercept.experiment._files import csv_bytes
from skpercept.experiment.listening._database import Database
from skpercept.experiment.listening._stimuli import file_sha256


def _kinds(database: Database, path: Path) -> set[str]:
    """The kinds of export of this database that the file is, byte for byte."""
    if not path.is_file():
        return set()
    with database.transaction(write=False) as sql:
        rows = sql.execute("SELECT kind FROM exports WHERE sha256 = ?", (file_sha256(path),))
        return {row["kind"] for row in rows}


def usual_path(database: Database, kind: str) -> Path:
    """``KIND.csv`` beside the database, or ``KIND-2.csv`` and so on if that is someone else's."""
    names = (f"{kind}.csv" if number == 1 else f"{kind}-{number}.csv" for number in count(1))
    paths = (database.path.parent / name for name in names)
    return next(path for path in paths if not path.exists() or kind in _kinds(database, path))


def check_replaceable(database: Database, path: Path, *, overwrite: bool) -> None:
    """Refuse a path that holds anything but an unchanged export."""
    if not path.is_file():
        return
    if path.samefile(database.path):
        raise ValueError(f"{path} is the test's database. Choose another file for the export.")
    if not overwrite and not _kinds(database, path):
        raise FileExistsError(
            f"{path} exists, and is not an unchanged export of this test. Choose another file, or "
            "replace it with --overwrite (overwrite=True)."
        )


def write_table(
    database: Database, path: Path, rows: Sequence[Mapping[str, object]], kind: str
) -> None:
    """Write rows as CSV, and remember the file so that a later export may replace it."""
    cells = [[round(v, 4) if isinstance(v, float) else v for v in row.values()] for row in rows]
    content = csv_bytes([rows[0], *cells], line_end="\r\n")
    with suppress(OSError), database.transaction() as sql:  # A read-only archive still exports.
        digest = hashlib.sha256(content).hexdigest()
        sql.execute("INSERT OR IGNORE INTO exports VALUES (?, ?)", (digest, kind))
    write_atomically(path, content)
