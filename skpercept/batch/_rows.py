"""What goes into a batch and what comes out, one pair at a time."""

from pathlib import Path
from typing import NamedTuple, Self, TypeAlias

Cell: TypeAlias = str | float | None


class Pair(NamedTuple):
    """Two files as the user named them, and the folder that relative names start from."""

    reference: str
    test: str
    folder: str
    error: str | None = None  # Why the pair cannot be scored, where that is known beforehand.
    raw: str | None = None  # These two are AudioFile's, and apply to both files.
    allow_truncated: bool = False

    def paths(self) -> tuple[str, str]:
        """Where the two files are, whatever a worker's current folder is."""
        return str(Path(self.folder, self.reference)), str(Path(self.folder, self.test))


class _Items(NamedTuple):
    reference: str
    test: str
    metric: str
    distance: float | None
    similarity: float | None
    delay_ms: float | None
    error: str | None


_ATTRIBUTES = ("level_db", "rating", "fingerprint", "alignment")
COLUMNS = (*_Items._fields, *_ATTRIBUTES)


class BatchRow(_Items):
    """One pair's result. The numbers are None where ``error`` is not.

    It is a named tuple of ``reference, test, metric, distance, similarity, delay_ms, error``, with
    further attributes, as ``os.stat_result`` has. ``pandas.DataFrame(rows)`` has the seven, and
    ``pandas.DataFrame(row.to_dict() for row in rows)`` has all.

    Attributes
    ----------
    similarity : float or None
        None for a metric with no calibration.
    level_db : float or None
        How much louder the test was, whether or not that counted.
    rating : float or None
        A refitted model's predicted rating, on the scale that it was fitted to.
    fingerprint : str or None
        Checksums of the two files, by which a resumed batch knows that one was replaced.
    alignment : {"exact", "approximate", "changing", "none", "off"} or None
    """

    # Rows that were pickled before these existed find them here.
    level_db: float | None = None
    rating: float | None = None
    fingerprint: str | None = None
    alignment: str | None = None

    def __new__(cls, *items: Cell, **named: Cell) -> Self:
        attributes = {name: named.pop(name) for name in _ATTRIBUTES if name in named}
        row = super().__new__(cls, *items, **named)  # type: ignore[arg-type]
        vars(row).update(attributes)
        return row

    def to_dict(self) -> dict[str, Cell]:
        """Every column of a results file. ``_asdict`` has the tuple's seven."""
        return {name: getattr(self, name) for name in COLUMNS}

    def _replace(self, /, **changes: Cell) -> Self:
        attributes = {name: changes.pop(name, getattr(self, name)) for name in _ATTRIBUTES}
        return type(self)(*super()._replace(**changes), **attributes)  # type: ignore[arg-type]

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"BatchRow({', '.join(f'{key}={cell!r}' for key, cell in self.to_dict().items())})"


class Outcome(NamedTuple):
    """A row, and the category and text of each warning that its pair gave."""

    row: BatchRow
    warnings: tuple[tuple[type[Warning], str], ...] = ()


def failed(pair: Pair, metric: str, cause: str, fingerprint: str | None) -> Outcome:
    """The outcome of a pair that could not be scored."""
    return Outcome(
        BatchRow(
            pair.reference, pair.test, metric, None, None, None, cause, fingerprint=fingerprint
        )
    )
