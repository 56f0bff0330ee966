"""Which column holds what, whatever its header's spelling."""

import re
import unicodedata
from collections.abc import Sequence

_NOTE = re.compile(r"[(\[](.*?)[)\]]")
_FILE_WORDS = ("", "file", "path", "filename", "filepath", "name", "audio", "wav", "signal")


def _file_names(*words: str) -> tuple[str, ...]:
    return tuple(word + ending for word in words for ending in _FILE_WORDS)


# The first name of each is the documented one.
NAMES = {
    "reference": _file_names("reference", "ref", "original", "orig", "clean"),
    "test": _file_names(
        "test", "degraded", "deg", "processed", "distorted", "coded", "enhanced", "estimate"
    ),
    "group": ("group", "groupid", "clip", "clipid", "excerpt"),
    "condition": ("condition", "system"),
    "n_listeners": ("nlisteners", "listeners", "numlisteners", "nratings", "votes"),
}
PAIR = ("reference", "test")
WEBMUSHRA = ("trial_id", "rating_stimulus", "rating_score")


def key(header: str) -> str:
    """A header without its letter case, accents, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold()))


def names(role: str) -> tuple[str, ...]:
    """The keys that a role's column may have; one that is not in `NAMES` has only its own."""
    return NAMES.get(role) or (key(role),)


def split_note(header: str) -> tuple[str, str]:
    """The key of a header such as ``MOS (1-5)``, and the note in its brackets."""
    return key(_NOTE.sub("", header)), " ".join(_NOTE.findall(header)).strip()


def matching(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions of the columns that have one of these names."""
    return [
        position
        for position, cell in enumerate(header)
        # A long cell is no name, and would make the search for brackets slow.
        if len(cell) < 200 and (key(cell) in names or split_note(cell)[0] in names)
    ]


def is_header(cells: Sequence[str], roles: Sequence[str] = PAIR) -> bool:
    """Whether a row names a column for each role, and is more than a title of one word."""
    return sum(map(bool, cells)) > 1 and all(matching(cells, names(role)) for role in roles)


def predicted_columns(header: Sequence[str]) -> list[int]:
    """The columns that hold a metric's own scores, if these are the results of batch or rank."""
    keys = [key(cell) for cell in header]
    if "distance" not in keys or not {"metric", "delayms"} & set(keys):
        return []
    # `rating` came with `level_db` and `alignment`. In older results, it is one that a user added.
    has_rating = {"leveldb", "alignment"} & set(keys)
    names = ("distance", "similarity", "rating") if has_rating else ("distance", "similarity")
    return [keys.index(name) for name in names if name in keys]
