"""The rows of ``mushra.csv``, to which webMUSHRA appends each session as it ends."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from skpercept.datasets import _cells, _headers
from skpercept.datasets._tables import Table


class Rating(NamedTuple):
    """One slider of one session. Only newer releases of webMUSHRA write a ``uuid``."""

    row: int
    test_id: str
    uuid: str
    answers: tuple[str, ...]  # To the questionnaire.
    page: str
    stimulus: str
    score: str
    time: str


def list_ratings(table: Table, known: Container[tuple[str, str]]) -> Iterator[Rating]:
    """Every row of a ragged table. ``known`` holds the config's pages and stimuli."""
    layout = _Layout(table.header)
    for row in table.rows:
        if _headers.is_header(row.cells, _headers.WEBMUSHRA):  # Files were joined end to end.
            layout = _Layout(row.cells)
        else:
            yield layout.read(row.number, [_cells.to_label(cell) for cell in row.cells], known)
    if table.unsaved:
        raise ValueError(table.unsaved[min(table.unsaved)])


class _Layout:
    """Where a header puts things.

    The header is written once, but the questionnaire's columns in the middle of a row follow the
    config of the day, and are doubled when a listener sends twice. So later columns are counted
    from the row's end.
    """

    def __init__(self, header: list[str]) -> None:
        titles = {_headers.key(title): column for column, title in enumerate(header)}
        self.untitled = {column for column, title in enumerate(header) if not title.strip()}
        self.page, self.stimulus, self.score = (
            _headers.matching(header, _headers.names(role))[-1] for role in _headers.WEBMUSHRA
        )
        self.test_id, self.uuid = titles.get("sessiontestid"), titles.get("sessionuuid")
        self.time = titles.get("ratingtime")
        width = max(column for title, column in titles.items() if title) + 1
        self.has_comment = titles.get("ratingcomment") == width - 1
        self.last = width - 1 - self.has_comment

    def read(self, number: int, cells: list[str], known: Container[tuple[str, str]]) -> Rating:
        def cell(column: int | None, shift: int) -> str:
            return cells[column + shift] if column is not None and 0 <= column + shift < n else ""

        n = len(cells)
        last = max((column for column in range(n) if cells[column]), default=0)
        if self.has_comment and _cells.to_number(cells[last]) is None:
            last -= 1
        shift = last - self.last
        if (cell(self.page, shift), cell(self.stimulus, shift)) not in known and (
            (cell(self.page, 0), cell(self.stimulus, 0)) in known
            or _cells.to_number(cell(self.score, shift)) is None
        ):
            shift = 0
        answers = (cell(c, 0) for c in range(self.page + shift) if c not in self.untitled)
        return Rating(
            number,
            cell(self.test_id, 0),
            cell(self.uuid, shift),
            tuple(dict.fromkeys(answers)),
            *(cell(column, shift) for column in (self.page, self.stimulus, self.score, self.time)),
        )
