"""The MUSHRA pages of a config: what each slider played, and which pages were for training."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path
from typing import NamedTuple

from skpercept.datasets import _cells, _decoding, _limits
from skpercept.datasets._tables import read_bytes
from skpercept.datasets._webmushra import dialect

_MAX_BYTES = 2_000_000
_MAX_SLIDERS = 100_000
ANCHORS = {"anchor35": "createAnchor35", "anchor70": "createAnchor70"}

_WORD_START, _WORD_END = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # Digits and "_" separate words too.
# Wherever it is in the test, a page with one of these words in its id or its name is for training.
_TRAINING_WORD = re.compile(
    _WORD_START + r"(training|practi[cs]e|familiari[sz]|warm.?up|tutorial|(ü|ue)bung"
    r"|entra[iî]nement|entrenamiento)|練習|练习",
    re.IGNORECASE,
)
# These words can describe any clip, so they count only if the opening pages alone have them.
_EXAMPLE_WORD = re.compile(
    _WORD_START + r"((example|demo|demonstration|exemple|ejemplo|exemplo)s?|beispiele?|esempio"
    r"|(dry|test|trial).?run)" + _WORD_END,
    re.IGNORECASE,
)
# A clip can be the sound of a train or a song's intro. So these words count only on an opening
# page, and only if its id has no other word, or has the other words of a later page's id.
_AMBIGUOUS_WORD = re.compile(r"train|example|demo|intro")
_FILLER_WORD = re.compile(r"trial|page|mushra|test|[\W\d_]")


class Page(NamedTuple):
    """A MUSHRA page. Its ``stimuli`` are each slider's name and file, None where there is none."""

    id: str
    name: str
    reference: str | None
    stimuli: list[tuple[str, str | None]]
    shuffle: int | None  # Pages with the same number came in a random order.


class Config(NamedTuple):
    """What is needed of a config."""

    name: str
    test_id: str
    pages: list[Page]


def read_config(path: str | os.PathLike[str]) -> Config:
    """Read a webMUSHRA config, which must have a MUSHRA page."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"A config is given by its file's path, not as a {type(path).__name__}.")
    name = os.fspath(path)
    data = read_bytes(Path(path), name, kind="config", max_bytes=_MAX_BYTES)
    text = _decoding.decode(data, name=name, encoding=None, files_found=lambda _: frozenset())
    top = dialect.parse_yaml(text, name)
    if not isinstance(top, dict) or not isinstance(top.get("pages"), list):
        raise ValueError(f"{name} is not a webMUSHRA config: it needs one list named 'pages'")
    pages, n_sliders = [], 0
    for entry, shuffle in _list_entries(top["pages"]):
        if isinstance(entry, dict) and "mushra" in _text(entry.get("type")).lower():
            pages.append(_page(entry, shuffle))
            n_sliders += len(pages[-1].stimuli)
            if n_sliders > _MAX_SLIDERS:
                raise _limits.too_large(name, f"{_MAX_SLIDERS:,} stimuli", "config")
    if not pages:
        raise ValueError(f"{name} has no page of the type 'mushra'")
    return Config(name, _text(top.get("testId")), pages)


def _list_entries(pages: list[object]) -> Iterator[tuple[object, int | None]]:
    """Yield the items of nested lists in order, each with a number for the list that shuffles it.

    webMUSHRA shuffles a list whose first item is the word "random".
    """
    pending: list[tuple[object, int | None]] = [(pages, None)]
    while pending:
        entry, shuffle = pending.pop()
        if not isinstance(entry, list):
            yield entry, shuffle
            continue
        if shuffle is None and entry[:1] == ["random"]:
            shuffle = id(entry)
        pending += [(inner, shuffle) for inner in reversed(entry)]


def _text(value: object) -> str:
    return _cells.to_label(value) if isinstance(value, str) else ""


def _page(entry: dict[str, object], shuffle: int | None) -> Page:
    def file(value: object) -> str | None:
        return value if isinstance(value, str) and value.strip() else None

    listed = entry.get("stimuli")
    if isinstance(listed, list):  # JavaScript takes a list's positions for its keys.
        listed = {str(position): value for position, value in enumerate(listed)}
    named = listed if isinstance(listed, dict) else {}
    reference = file(entry.get("reference"))
    stimuli = [(_text(name), file(value)) for name, value in named.items()]
    stimuli += [
        (anchor, None)
        for anchor, option in ANCHORS.items()
        if anchor not in named or _text(entry.get(option)).lower() == "true"
    ]
    stimuli.append(("reference", reference))
    return Page(_text(entry.get("id")), _text(entry.get("name")), reference, stimuli, shuffle)


def find_training(pages: Sequence[Page]) -> set[int]:
    """Return the positions of the training pages.

    webMUSHRA does not mark them, so they are recognised by their ids and names.
    """
    ids, names = [page.id for page in pages], [page.name for page in pages]
    training = _pages_with(_TRAINING_WORD, ids) | _pages_with(_TRAINING_WORD, names)
    likely = training | _pages_with_ambiguous_id(ids)
    for labels in (ids, names):
        examples = _pages_with(_EXAMPLE_WORD, labels)
        if max(examples, default=0) < _count_opening(likely | examples) < len(pages):
            likely |= examples
    n_opening = _count_opening(likely)
    if n_opening == len(pages):
        return training
    # A page that is shuffled together with later pages does not really open the test.
    later_shuffles = {page.shuffle for page in pages[n_opening:]} - {None}
    return training | {i for i in range(n_opening) if pages[i].shuffle not in later_shuffles}


def _pages_with(word: re.Pattern[str], labels: list[str]) -> set[int]:
    """Return the positions of the labels that have a word, or none if every label has it."""
    positions = set()
    for position, label in enumerate(labels):
        if word.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)):  # Split camelCase into words.
            positions.add(position)
    return positions if len(positions) < len(labels) else set()


def _pages_with_ambiguous_id(ids: list[str]) -> set[int]:
    """Return the positions of ids such as "train_1", or "train_harp" if there is also a "harp"."""
    subjects = [_FILLER_WORD.sub("", page_id.lower()) for page_id in ids]
    allowed_rests = {"", *subjects}
    return {
        position
        for position, subject in enumerate(subjects)
        if _AMBIGUOUS_WORD.search(subject)
        and _AMBIGUOUS_WORD.sub("", subject, count=1) in allowed_rests
    }


def _count_opening(positions: set[int]) -> int:
    """Return how many of the positions 0, 1, 2, ... are in the set before one is missing."""
    return next(position for position in count() if position not in positions)


def find_pages(config: Config, patterns: Sequence[str]) -> set[int]:
    """The positions of the pages with these ids, in which ``*`` stands for anything."""
    found: set[int] = set()
    for pattern in map(str, patterns):
        matches = {
            position
            for position, page in enumerate(config.pages)
            if page.id == pattern or fnmatchcase(page.id, pattern)
        }
        if not matches:
            raise ValueError(f"{config.name} has no MUSHRA page with the id {pattern!r} to skip")
        found |= matches
    return found
