"""What a Unix shell does to arguments, and the shells of Windows leave to the program."""

import glob
import os
from collections.abc import Iterable


def expand_wildcards(words: Iterable[str]) -> list[str]:
    """Expand ``*``, ``?`` and a leading ``~/``, which no file's name on Windows can hold."""
    expanded = []
    for word in words:
        if word == "~" or word.startswith(("~/", "~\\")):
            word = os.path.expanduser(word)  # noqa: PTH111 - keeps the rest as it was typed
        is_pattern = ("*" in word or "?" in word) and not word.startswith("-")
        pattern = word.replace("[", "[[]")
        matches = glob.glob(pattern, recursive=True) if is_pattern else []  # noqa: PTH207
        expanded += sorted(matches) or [word]
    return expanded
