"""Expanding wildcards in arguments. Unix shells do this, but Windows leaves it to the program."""

import glob
import os
from collections.abc import Iterable


def expand_wildcards(words: Iterable[str]) -> list[str]:
    """Expand ``*``, ``?`` and a leading ``~/``, which cannot be part of a Windows file name.

    Square brackets can be part of a name, so they are taken literally.
    """
    expanded = []
    for word in words:
        if word == "~" or word.startswith(("~/", "~\\")):
            word = os.path.expanduser(word)  # noqa: PTH111 - Path would change the slashes.
        is_pattern = ("*" in word or "?" in word) and not word.startswith("-")
        pattern = word.replace("[", "[[]")
        matches = glob.glob(pattern, recursive=True) if is_pattern else []  # noqa: PTH207
        expanded += sorted(matches) or [word]
    return expanded
