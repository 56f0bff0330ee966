"""The MUSHRA pages of a config: what each slider played, and which pages were for training."""

import os
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from skpercept.datasets import _cells, _decoding
from skpercept.datasets._tables import read_bytes
from skpercept.datasets._webmushra import dialect

_MAX_PAGES = 100_000  # Aliases can nest a short file into an endless list.
ANCHORS = {"anchor35": "createAnchor35", "anchor70": "createAnchor70"}
_TRAINING = re.compile(
    r"(?<![^\W\d_])(training|practi[cs]e|familiari[sz]|warm.?up|tutorial|(ü|ue)bung"
    r"|entra[iî]nement|entrenamiento)|練習|练习",
    re.IGNORECASE,
)
# These could name a clip too, so they count only as the whole id of an opening page.
_MAYBE_TRAINING = re.compile(
    r"(trial|page|mushra|[\W\d_])*(train|example|demo|intro)(trial|page|[\W\d_])*", re.IGNORECASE
)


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
    data = read_bytes(Path(path), name, kind="config")
    text = _decoding.decode(data, name=name, encoding=None, files_found=lambda _: frozenset())
    top = dialect.parse(text, name)
    if not isinstance(top, dict) or not isinstance(top.get("pages"), list):
        raise ValueError(f"{name} is not a webMUSHRA config: it needs one list named 'pages'")
    try:
        entries = list(islice(_flattened(top["pages"], None), _MAX_PAGES + 1))
    except RecursionError:
        raise ValueError(f"{name}: a list of pages contains itself") from None
    if len(entries) > _MAX_PAGES:
        raise ValueError(f"{name} is beyond the limit of {_MAX_PAGES:,} pages")
    pages = [
        _page(entry, shuffle)
        for entry, shuffle in entries
        if isinstance(entry, dict) and "mushra" in _text(entry.get("type")).lower()
    ]
    if not pages:
        raise ValueError(f"{name} has no page of the type 'mushra'")
    return Config(name, _text(top.get("testId")), pages)


def _flattened(entry: object, shuffle: int | None) -> Iterator[tuple[object, int | None]]:
    yield entry, shuffle
    if isinstance(entry, list):
        if shuffle is None and entry[:1] == ["random"]:
            shuffle = id(entry)
        for inner in entry:
            yield from _flattened(inner, shuffle)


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
    """The positions of the training pages. Nothing marks them but what they are called."""
    found: set[int] = set()
    for labels in ([page.id for page in pages], [page.name for page in pages]):
        words = (re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label) for label in labels)
        named = {position for position, label in enumerate(words) if _TRAINING.search(label)}
        if len(named) < len(pages):  # What every page is called sets none apart.
            found |= named
    opening = set(
        takewhile(lambda i: i in found or _MAYBE_TRAINING.fullmatch(pages[i].id), range(len(pages)))
    )
    later = {page.shuffle for page in pages[len(opening) :]}
    return found | {i for i in opening if later and pages[i].shuffle not in later - {None}}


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
