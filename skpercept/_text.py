"""File names in messages and results."""

import re
from collections.abc import Sequence

_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def printable(text: str) -> str:
    r"""Text that UTF-8 can hold: a byte of a file name that is not UTF-8 becomes ``\xe9``."""
    shown = _UNDECODED_BYTE.sub(lambda byte: f"\\x{ord(byte.group()) & 0xFF:02x}", text)
    return shown.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")


def first_few(names: Sequence[str], n_shown: int = 5) -> str:
    """Some names, and how many others there are.

    >>> first_few(["a", "b", "c"], 2)
    'a, b and 1 more'
    """
    more = len(names) - n_shown
    return ", ".join(names[:n_shown]) + (f" and {more} more" if more > 0 else "")
