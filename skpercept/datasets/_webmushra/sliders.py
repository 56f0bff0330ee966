"""Finding the slider of the config that each rating was given on.

A rating names its slider only by a page id and a stimulus name. Both can be spelled differently
in the results than in the config, and neither has to be unique.
"""

import posixpath
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import product
from typing import NamedTuple
from urllib.parse import unquote_plus

from skpercept.datasets._cells import to_label
from skpercept.datasets._webmushra.config import ANCHORS, Page

# Reasons to leave out a slider's ratings. Users see them as the keys of ``left_out``.
HIDDEN_REFERENCE = "hidden references"
GENERATED_ANCHOR = "generated anchors, which have no file"
_NO_FILE = "stimuli for which the config names no file, or two"
_AMBIGUOUS = "sliders that cannot be told apart, having one page id, one name and a random order"

_NUMBER = re.compile(r"[-+]?([0-9][0-9,]*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")

SliderName = tuple[str, str]  # A page id and a stimulus name.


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
