"""Reading webMUSHRA's ``mushra.csv`` or pymushra's CSV export, and placing each of its ratings.

``list_ratings`` reads the rows. A row names its slider only by a page id and a stimulus name. Both
can be spelled differently than in the config, and neither has to be unique, so ``SliderFinder``
works out which sliders they mean. ``group_by_listener`` then sorts the ratings by listener.
"""

import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple
from urllib.parse import unquote_plus

from skpercept._utils import key
from skpercept.datasets._cells import (
    WEBMUSHRA_ROLES,
    columns_with_role,
    is_header,
    to_label,
    to_number,
)
from skpercept.datasets._tables import Row, Table
from skpercept.datasets._webmushra.config import ANCHORS, Page

# Reasons to leave out a slider's ratings. Users see them as the keys of ``left_out``.
HIDDEN_REFERENCE = "hidden references"
GENERATED_ANCHOR = "generated anchors, which have no file"
_NO_FILE = "stimuli for which the config names no file, or two"
_AMBIGUOUS = "sliders that cannot be told apart, having one page id, one name and a random order"

_NUMBER = re.compile(r"[-+]?([0-9][0-9,]*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")

SliderName = tuple[str, str]  # A page id and a stimulus name.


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
        # Files that were joined end to end can each have their own columns. The search for the
        # word only saves time.
        if "stimulus" in "".join(row.cells).lower() and is_header(row.cells, WEBMUSHRA_ROLES):
            layout = _Layout(row.cells, is_slider)
        else:
            yield layout.read(row)
    if table.uncalculated:
        raise ValueError(table.uncalculated[min(table.uncalculated)])


class _Layout:
    """The positions of the columns under one header."""

    def __init__(self, header: list[str], is_slider: Callable[[str, str], bool]) -> None:
        self._is_slider = is_slider
        self._columns = {key(title): column for column, title in enumerate(header)}
        self._untitled = {column for column, title in enumerate(header) if not title.strip()}
        # A question can have the name of one of these columns, but the questions come first.
        self._page_id, self._stimulus, self._score = (
            columns_with_role(header, role)[-1] for role in WEBMUSHRA_ROLES
        )
        self._is_pymushra = key(header[self._stimulus]) == "responsesstimulus"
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


class Slider(NamedTuple):
    """A stimulus on a page. It has either a ``pair`` of files, or a ``reason`` to be left out."""

    position: int  # Among all the sliders of the config.
    page: Page
    stimulus: str
    pair: tuple[str, str] | None
    reason: str | None


def list_sliders(pages: list[Page], skipped: Collection[int], why_skipped: str) -> list[Slider]:
    """List the sliders of all pages. ``skipped`` holds the positions of the pages to leave out."""
    sliders: list[Slider] = []
    for page_position, page in enumerate(pages):
        for stimulus, file in page.stimuli:
            pair = reason = None
            if page_position in skipped:
                reason = why_skipped
            elif file is None and stimulus in ANCHORS:
                reason = GENERATED_ANCHOR
            elif file is None or page.reference is None:
                reason = _NO_FILE
            elif posixpath.normpath(file) == posixpath.normpath(page.reference):
                reason = HIDDEN_REFERENCE
            else:
                pair = (page.reference, file)
            sliders.append(Slider(len(sliders), page, stimulus, pair, reason))
    return sliders


# A name passes through up to three programs between the config and the results. Each of the next
# three functions makes the changes of one of them.


def _as_evaluated(name: str) -> str:
    """Spell a name as webMUSHRA's YAML parser, yaml.js, leaves it if it has no quotation marks.

    >>> [_as_evaluated(name) for name in ("064", "09", "6.0", "True", "no", "1_0")]
    ['52', '0', '6', 'true', 'no', '1_0']
    """
    if re.fullmatch(r"\d{4}-\d\d-\d\d", name):
        return f"{name}T00:00:00.000Z"
    # Digits after a leading 0 are read as octal, up to the first 8 or 9.
    octal = re.fullmatch(r"(-?0[0-7]{0,20})[0-9]*", name)
    if octal:
        return str(int(octal[1], 8))
    return name if "_" in name else _as_retyped(name)


def _as_posted(name: str) -> str:
    """Spell a name as the server receives it.

    webMUSHRA posts a session as a form but does not escape it, so the server reads "+" as a space
    and decodes "%xx". Some forks of webMUSHRA do escape it.

    >>> _as_posted("AMR-WB+"), _as_posted("50%25"), _as_posted("50%")
    ('AMR-WB ', '50%', '50%')
    """
    return unicodedata.normalize("NFC", unquote_plus(name))


def _as_retyped(name: str) -> str:
    """Spell a name without what is lost when a spreadsheet or pymushra takes it for a value.

    >>> [_as_retyped(name) for name in ("064", "64.0", "1_000", "TRUE", "AMR-WB ")]
    ['64', '64', '1000', 'true', 'AMR-WB']
    """
    name = to_label(name)
    if name.lower() in ("true", "false"):
        return name.lower()
    digits = name.replace("_", "")
    return f"{float(digits.replace(',', '')):.15g}" if _NUMBER.fullmatch(digits) else name


def spell(name: str, *, evaluated: bool, posted: bool, retyped: bool) -> str:
    """Return a name of the config as the results spell it after the chosen changes."""
    if evaluated:
        name = _as_evaluated(name)
    if posted:
        name = _as_posted(name)
    return _as_retyped(name) if retyped else name


class SliderFinder:
    """Matches the names in the results to a config's sliders, whichever way they are spelled."""

    def __init__(self, sliders: Sequence[Slider]) -> None:
        self._sliders = sliders
        self._page_ids = {slider.page.id for slider in sliders}
        self._stimuli = {slider.stimulus for slider in sliders}
        self._retyped_names = {
            name
            for id_evaluated, stimulus_evaluated, posted in self._possible_changes()
            for name in self._group(id_evaluated, stimulus_evaluated, posted, retyped=True)
        }
        self._retyped_page_ids = {page_id for page_id, _ in self._retyped_names}

    def is_page(self, page_id: str) -> bool:
        """Return whether this could be the id of a page, under any spelling."""
        return _as_retyped(page_id) in self._retyped_page_ids

    def is_slider(self, page_id: str, stimulus: str) -> bool:
        """Return whether these could name a slider, under any spelling."""
        return (_as_retyped(page_id), _as_retyped(stimulus)) in self._retyped_names

    def match(self, n_ratings: Counter[SliderName]) -> dict[SliderName, list[Slider]]:
        """Return the sliders that each name in the results can mean, in the config's order.

        The spelling that explains the results best is used for all the names. Among spellings
        that explain them equally well, the first has the fewest changes.
        """
        candidates = (
            self._match_with(n_ratings, *changes, retyped=retyped)
            for retyped in (False, True)
            for changes in self._possible_changes()
        )
        best = max(candidates, key=lambda matches: _goodness_of_fit(matches, n_ratings))
        return {name: _mark_ambiguous(sliders) for name, sliders in best.items()}

    def _possible_changes(self) -> Iterator[tuple[bool, bool, bool]]:
        """Yield whether ids were evaluated, stimuli were evaluated, and both were posted.

        A config may quote its ids but not its stimuli, so those two are independent. To save time,
        a change that alters no name of this config is not tried.
        """
        alters_names = (
            any(_as_evaluated(name) != name for name in self._page_ids),
            any(_as_evaluated(name) != name for name in self._stimuli),
            any(_as_posted(name) != name for name in self._page_ids | self._stimuli),
        )
        ids, stimuli, posted = ((False, True) if alters else (False,) for alters in alters_names)
        return product(ids, stimuli, posted)

    def _group(
        self, id_evaluated: bool, stimulus_evaluated: bool, posted: bool, *, retyped: bool
    ) -> dict[SliderName, list[Slider]]:
        """Group the sliders by the name that they have after these changes."""
        page_ids = {
            name: spell(name, evaluated=id_evaluated, posted=posted, retyped=retyped)
            for name in self._page_ids
        }
        stimuli = {
            name: spell(name, evaluated=stimulus_evaluated, posted=posted, retyped=retyped)
            for name in self._stimuli
        }
        groups = defaultdict(list)
        for slider in self._sliders:
            groups[page_ids[slider.page.id], stimuli[slider.stimulus]].append(slider)
        return groups

    def _match_with(
        self,
        names: Collection[SliderName],
        id_evaluated: bool,
        stimulus_evaluated: bool,
        posted: bool,
        *,
        retyped: bool,
    ) -> dict[SliderName, list[Slider]]:
        # One file can hold sessions that were posted with and without escaping.
        groups = self._group(id_evaluated, stimulus_evaluated, False, retyped=retyped)
        if posted:
            groups |= self._group(id_evaluated, stimulus_evaluated, True, retyped=retyped)
        matches = {}
        for page_id, stimulus in names:
            if retyped:
                sliders = groups.get((_as_retyped(page_id), _as_retyped(stimulus)))
            else:
                sliders = groups.get((page_id, stimulus)) or groups.get(
                    (to_label(page_id), to_label(stimulus))
                )
            if sliders:
                matches[page_id, stimulus] = sliders
        return matches


def _goodness_of_fit(
    matches: dict[SliderName, list[Slider]], n_ratings: Counter[SliderName]
) -> tuple[int, int, float]:
    """Return how well a spelling explains the results, as a tuple in which larger is better.

    First, it should find a slider for as many ratings as possible. Second, it should keep
    different names apart, such as "AMR-WB" and "AMR-WB ". Third, it should need few visits to each
    page. A listener rates each slider once per visit, so if "AMR-WB" has twice as many ratings as
    the other stimuli, that name must stand for two sliders.
    """
    ratings_per_slider: dict[tuple[str, int], float] = defaultdict(float)
    for name, sliders in matches.items():
        for slider in sliders:
            ratings_per_slider[slider.page.id, slider.position] += n_ratings[name] / len(sliders)
    n_visits: dict[str, float] = defaultdict(float)
    for (page_id, _), count in ratings_per_slider.items():
        page = _as_retyped(_as_posted(page_id))  # Pages that a spelling can merge count as one.
        n_visits[page] = max(n_visits[page], count)
    n_matched = sum(n_ratings[name] for name in matches)
    n_kept_apart = len({sliders[0].position for sliders in matches.values()})
    return n_matched, n_kept_apart, -round(sum(n_visits.values()), 6)


def _mark_ambiguous(namesakes: list[Slider]) -> list[Slider]:
    """Leave out those of some sliders with one name that cannot be told apart.

    Only the order of the rows tells them apart. That order is random among the sliders of one
    page, and among the pages of one random list.
    """

    def shuffled_within(slider: Slider) -> int:
        return slider.page.shuffle or id(slider.page)

    meanings = defaultdict(set)
    for slider in namesakes:
        meanings[shuffled_within(slider)].add((slider.pair, slider.reason))
    return [
        slider._replace(pair=None, reason=_AMBIGUOUS)
        if len(meanings[shuffled_within(slider)]) > 1
        else slider
        for slider in namesakes
    ]


class Vote(NamedTuple):
    """A rating, together with the slider that it was given on."""

    rating: SliderRating
    slider: Slider


def group_by_listener(
    ratings: Sequence[SliderRating], sliders_named: dict[SliderName, list[Slider]]
) -> list[list[Vote]]:
    """Return each listener's votes, with at most one for each slider.

    A session id identifies a listener. Without one, listeners who gave the same answers to the
    questionnaire are told apart by counting: the second rating of a slider is the second
    listener's. Sliders that share a name take their ratings in turn.
    """
    # If all rows have the same id, it may be a placeholder for ids that were removed.
    has_session_ids = len({rating.session_id for rating in ratings} - {""}) > 1
    n_seen: Counter[Hashable] = Counter()
    sessions: dict[Hashable, dict[int, Vote]] = defaultdict(dict)
    for rating in ratings:
        is_identified = has_session_ids and rating.session_id
        sender = rating.session_id if is_identified else rating.answers
        sliders = sliders_named[rating.page_id, rating.stimulus]
        repetition, turn = divmod(n_seen[sender, sliders[0].position], len(sliders))
        n_seen[sender, sliders[0].position] += 1
        session = sessions[sender if is_identified else (sender, repetition)]
        # When a listener goes back from the last page, webMUSHRA stores every page again. The
        # later rating replaces the earlier one.
        session[sliders[turn].position] = Vote(rating, sliders[turn])
    return _without_copies(list(session.values()) for session in sessions.values())


def _without_copies(sessions: Iterable[list[Vote]]) -> list[list[Vote]]:
    """Keep one copy of a session that was sent several times.

    Copies are recognised by their times, which two listeners never share to the millisecond.
    """
    distinct: dict[Hashable, list[Vote]] = {}
    for position, votes in enumerate(sessions):
        ratings = [vote.rating._replace(row_number=0) for vote in votes]
        if ratings[0].from_pymushra:  # It makes a new session id for each copy.
            ratings = [rating._replace(session_id="") for rating in ratings]
        has_times = all(rating.time_ms for rating in ratings)
        distinct.setdefault(frozenset(ratings) if has_times else position, votes)
    return list(distinct.values())
