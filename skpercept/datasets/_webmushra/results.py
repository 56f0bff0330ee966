"""The rows of a results file: webMUSHRA's ``mushra.csv``, or the CSV export of pymushra."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from skpercept.datasets import _headers
from skpercept.datasets._cells import to_label, to_number
from skpercept.datasets._tables import Row, Table


class SliderRating(NamedTuple):
    """One row of the results: the score that one listener gave on one slider.

    ``test_id``, ``page_id`` and ``stimulus`` keep the spaces at their ends, because such a space
    can stand for a "+" in the config. A field is empty if the results do not have its column.
    """

    row_number: int
    test_id: str
    page_id: str
    stimulus: str
    score: str
    time_ms: str  # How long the listener stayed on the page.
    session_id: str  # Old releases of webMUSHRA write none.
    answers: tuple[str, ...]  # The listener's answers to the questionnaire.
    from_pymushra: bool = False
    page_type: str = ""  # Only pymushra writes the page's type and the config's path.
    config_path: str = ""


def list_ratings(table: Table, is_slider: Callable[[str, str], bool]) -> Iterator[SliderRating]:
    """Yield a rating for each row. ``is_slider`` tells if a page id and a stimulus are known."""
    layout = _Layout(table.header, is_slider)
    for row in table.rows:
        # Files that were joined end to end can each have their own columns. The first test only
        # saves time.
        is_header = "stimulus" in "".join(row.cells).lower() and _headers.is_header(
            row.cells, _headers.WEBMUSHRA
        )
        if is_header:
            layout = _Layout(row.cells, is_slider)
        else:
            yield layout.read(row)
    if table.unsaved:
        raise ValueError(table.unsaved[min(table.unsaved)])


class _Layout:
    """The positions of the columns under one header."""

    def __init__(self, header: list[str], is_slider: Callable[[str, str], bool]) -> None:
        self._is_slider = is_slider
        self._columns = {_headers.key(title): column for column, title in enumerate(header)}
        self._untitled = {column for column, title in enumerate(header) if not title.strip()}
        # A question can have the name of one of these columns, but the questions come first.
        self._page_id, self._stimulus, self._score = (
            _headers.matching(header, _headers.names(role))[-1] for role in _headers.WEBMUSHRA
        )
        self._is_pymushra = _headers.key(header[self._stimulus]) == "responsesstimulus"
        # The spelling "questionaire" is pymushra's.
        self._pymushra_questions = [
            column
            for title, column in self._columns.items()
            if title.startswith("questionaire") and title != "questionaireuuid"
        ]
        self._last_titled = max(column for title, column in self._columns.items() if title)
        self._ends_with_comment = self._columns.get("ratingcomment") == self._last_titled

    def read(self, row: Row) -> SliderRating:
        """Return the rating in a row."""
        return self._read_pymushra(row) if self._is_pymushra else self._read_webmushra(row)

    def _read_pymushra(self, row: Row) -> SliderRating:
        def label(title: str) -> str:
            return to_label(_cell(row, self._columns.get(title)))

        return SliderRating(
            row_number=row.number,
            test_id=_cell(row, self._columns.get("wmtestid")),
            page_id=_cell(row, self._page_id),
            stimulus=_cell(row, self._stimulus),
            score=to_label(_cell(row, self._score)),
            time_ms=label("responsestime"),
            session_id=label("questionaireuuid"),
            answers=tuple(to_label(_cell(row, column)) for column in self._pymushra_questions),
            from_pymushra=True,
            page_type=label("wmtype"),
            config_path=label("wmconfig"),
        )

    def _read_webmushra(self, row: Row) -> SliderRating:
        shift = self._shift(row)
        questions = (c for c in range(self._page_id + shift) if c not in self._untitled)
        answers = (to_label(_cell(row, column)) for column in questions)
        return SliderRating(
            row_number=row.number,
            test_id=_cell(row, self._columns.get("sessiontestid")),
            page_id=_cell(row, self._page_id, shift),
            stimulus=_cell(row, self._stimulus, shift),
            score=to_label(_cell(row, self._score, shift)),
            time_ms=to_label(_cell(row, self._columns.get("ratingtime"), shift)),
            session_id=to_label(_cell(row, self._columns.get("sessionuuid"), shift)),
            answers=tuple(dict.fromkeys(answers)),  # Without the repeats of a second sending.
        )

    def _shift(self, row: Row) -> int:
        """Return how many columns to the right of its header this row's rating lies.

        webMUSHRA writes the header once, and appends each session. The answers to the
        questionnaire come before the rating, and their number can vary: the config may have been
        edited since, and they are doubled when a listener sends the session a second time. So the
        rating is located from the end of the row.
        """
        last_cell, last_column = len(row.cells) - 1, self._last_titled
        if self._ends_with_comment:  # The comment is optional, so count from the cell before it.
            last_column -= 1
            if to_number(row.cells[last_cell]) is None:
                last_cell -= 1
        shift = last_cell - last_column
        if shift == 0 or self._names_a_slider(row, shift):
            return shift
        if self._names_a_slider(row, 0) or to_number(_cell(row, self._score, shift)) is None:
            return 0
        return shift

    def _names_a_slider(self, row: Row, shift: int) -> bool:
        return self._is_slider(_cell(row, self._page_id, shift), _cell(row, self._stimulus, shift))


def _cell(row: Row, column: int | None, shift: int = 0) -> str:
    if column is None or not 0 <= column + shift < len(row.cells):
        return ""
    return row.cells[column + shift]
