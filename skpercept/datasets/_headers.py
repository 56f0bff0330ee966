"""Which column holds what, whatever its header's spelling."""

from collections.abc import Sequence

from skpercept._utils import PAIR_NAMES, key, matching, split_note

__all__ = ["key", "matching", "split_note"]  # Readers of tables find them here.

# The first name of each is the documented one.
NAMES = {
    **PAIR_NAMES,
    "group": ("group", "groupid", "clip", "clipid", "excerpt"),
    "condition": ("condition", "system"),
    "n_listeners": ("nlisteners", "listeners", "numlisteners", "nratings", "votes"),
}
PAIR = ("reference", "test")
WEBMUSHRA = ("trial_id", "rating_stimulus", "rating_score")
# The CSV export of pymushra, another server for webMUSHRA, has its own names for those three.
_PYMUSHRA = {
    "trial_id": "wm_id",
    "rating_stimulus": "responses_stimulus",
    "rating_score": "responses_score",
}


def names(role: str) -> tuple[str, ...]:
    """The keys that a role's column may have; one that is not in `NAMES` has only its own."""
    if role in _PYMUSHRA:
        return key(role), key(_PYMUSHRA[role])
    return NAMES.get(role) or (key(role),)


def is_header(cells: Sequence[str], roles: Sequence[str] = PAIR) -> bool:
    """Whether a row names a column for each role, and is more than a title of one word."""
    return sum(map(bool, cells)) > 1 and all(matching(cells, names(role)) for role in roles)


def batch_columns(header: Sequence[str]) -> dict[str, int]:
    """Where each key's first column is, if these are the results of batch or rank; else empty."""
    keys = [key(cell) for cell in header]
    is_results = "distance" in keys and {"metric", "delayms"} & set(keys)
    return {name: keys.index(name) for name in keys} if is_results else {}


def predicted_columns(header: Sequence[str]) -> list[int]:
    """The columns that hold a metric's own scores, if these are the results of batch or rank."""
    columns = batch_columns(header)
    # `rating` came with `level_db` and `alignment`. In older results, it is one that a user added.
    has_rating = {"leveldb", "alignment"} & columns.keys()
    names = ("distance", "similarity", "rating") if has_rating else ("distance", "similarity")
    return [columns[name] for name in names if name in columns]
