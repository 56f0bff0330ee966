"""What a rating in the results can stand for, given only a page's id and a stimulus's name."""

import posixpath
from collections import defaultdict
from collections.abc import Callable, Collection
from itertools import product
from typing import NamedTuple

from skpercept.datasets._webmushra.config import ANCHORS, Page
from skpercept.datasets._webmushra.dialect import SPELLINGS

HIDDEN = "hidden references"
_UNCLEAR = "sliders that cannot be told apart, having one page id, one name and a random order"


class Slider(NamedTuple):
    """A stimulus on a page. It has a ``pair`` of files, or a ``reason`` to be left out."""

    order: int
    page: Page
    stimulus: str
    pair: tuple[str, str] | None
    reason: str | None


# By page id and stimulus. Where pages share an id, their sliders are in the order of the results.
Index = dict[tuple[str, str], list[Slider]]


def list_indexes(pages: list[Page], skipped: Collection[int], why_skipped: str) -> list[Index]:
    """An index for each way in which the results may spell the config's names."""
    sliders: list[Slider] = []
    for position, page in enumerate(pages):
        for stimulus, file in page.stimuli:
            meaning = (None, why_skipped) if position in skipped else _meaning(page, stimulus, file)
            sliders.append(Slider(len(sliders), page, stimulus, *meaning))
    return [_index(sliders, *spellings) for spellings in product(SPELLINGS, repeat=2)]


def _meaning(
    page: Page, stimulus: str, file: str | None
) -> tuple[tuple[str, str] | None, str | None]:
    if file is None and stimulus in ANCHORS:
        return None, "generated anchors, which have no file"
    if file is None or page.reference is None:
        return None, "stimuli for which the config names no file, or two"
    if posixpath.normpath(file) == posixpath.normpath(page.reference):
        return None, HIDDEN
    return (page.reference, file), None


def _index(
    sliders: list[Slider], spell_id: Callable[[str], str], spell_name: Callable[[str], str]
) -> Index:
    index: Index = defaultdict(list)
    for slider in sliders:
        index[spell_id(slider.page.id), spell_name(slider.stimulus)].append(slider)
    return {key: _told_apart(alike) for key, alike in index.items()}


def _told_apart(alike: list[Slider]) -> list[Slider]:
    """Only their order tells namesakes apart, and a page or a random list shuffles it."""
    meanings = defaultdict(set)
    for slider in alike:
        meanings[slider.page.shuffle or id(slider.page)].add((slider.pair, slider.reason))
    return [
        slider
        if len(meanings[slider.page.shuffle or id(slider.page)]) == 1
        else slider._replace(pair=None, reason=_UNCLEAR)
        for slider in alike
    ]
