"""Finding a pair among earlier results, after its folders have moved or its format has changed."""

import os
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import product
from typing import TypeAlias

from skpercept._utils import printable
from skpercept.datasets import stem_of

Names: TypeAlias = tuple[str, str]
_Move: TypeAlias = tuple[str, str]  # The folder that was, and the one that is now.


def spelled(name: str) -> str:
    """A path in one spelling, whichever system wrote it."""
    return unicodedata.normalize("NFC", printable(name).strip().replace("\\", "/"))


def match_pairs(old: Collection[Names], new: Collection[Names]) -> dict[Names, Names]:
    """The old names of those ``new`` pairs that have any. No old pair serves two.

    All references are taken to have moved together, and so are all tests, in the way that accounts
    for the most pairs. An extension may change where that leaves no doubt.

    >>> match_pairs({("r/a.wav", "v1/a.mp3")}, {("/ci/r/a.wav", "v2/a.opus")})
    {('/ci/r/a.wav', 'v2/a.opus'): ('r/a.wav', 'v1/a.mp3')}
    """
    moves = (_best_moves({n[side] for n in old}, {n[side] for n in new}) for side in (0, 1))
    return max((_matches(old, new, *both) for both in product(*moves)), key=len)


def _best_moves(old: set[str], new: set[str]) -> list[_Move]:
    """The moves after which most names are found again; staying put comes first."""
    was, now = _shared_folders(old), _shared_folders(new)
    # If a subfolder has come or gone, what all names share is deeper on one side than the move.
    moves = [("", ""), *product(was[-1:], now), *product(was, now[-1:])]
    old, new = set(map(stem_of, old)), set(map(stem_of, new))
    counts = {move: sum(_moved(name, move) in new for name in old) for move in moves}
    best = [move for move, count in counts.items() if count == max(counts.values())]
    return best[:1] if best[0] == ("", "") or not counts[best[0]] else best


def _shared_folders(names: Iterable[str]) -> list[str]:
    """The folders that hold all the names, from "" down."""
    start = os.path.commonprefix([name for name in names if name])  # noqa: RUF071 - cut below.
    return ["", *(start[: end + 1] for end, letter in enumerate(start) if letter == "/")]


def _moved(name: str, move: _Move) -> str:
    return move[1] + name.removeprefix(move[0])


def _matches(
    old: Collection[Names], new: Collection[Names], references: _Move, tests: _Move
) -> dict[Names, Names]:
    moved = {(_moved(names[0], references), _moved(names[1], tests)): names for names in old}
    found = {names: moved.pop(names) for names in new if names in moved}
    gone, come = _by_stems(moved), _by_stems([names for names in new if names not in found])
    return found | {come[stems]: moved[names] for stems, names in gone.items() if stems in come}


def _by_stems(pairs: Collection[Names]) -> dict[Names, Names]:
    """Those pairs that can be told from the others without their extensions."""
    stems = [(stem_of(reference), stem_of(test)) for reference, test in pairs]
    counts = Counter(stems)
    return {each: names for each, names in zip(stems, pairs, strict=True) if counts[each] == 1}
