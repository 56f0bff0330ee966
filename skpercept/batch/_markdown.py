"""Markdown for ``--summary``, in which a name can never become a link, an image or a new cell."""

import re
from collections.abc import Iterable, Sequence

from skpercept._utils import printable, short_name

_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$#]")
_CONTROL_CHARACTER = re.compile(r"[\0-\x1f]")
# A backtick would end the code, and | would end a table's cell. Not every renderer shows the other
# cases as they are written.
_UNSAFE_IN_BACKTICKS = re.compile(r"[`|<\[]|^ | $|\\$")


def markdown_name(name: str) -> str:
    """Return the name of a file or a system as code. A very long name is shortened.

    >>> markdown_name("take_1.wav"), markdown_name("a|b")
    ('`take_1.wav`', '<code>a&#124;b</code>')
    """
    return markdown_code(short_name(printable(name)))


def markdown_code(text: str) -> str:
    """Return text that holds names as one line of code, in which nothing is markup.

    Escaping would not be enough: GitHub also turns ``@name`` and ``www.`` in text into links.
    """
    text = _CONTROL_CHARACTER.sub("?", printable(text))
    if _UNSAFE_IN_BACKTICKS.search(text):
        return f"<code>{re.sub(r'[^A-Za-z0-9]', _character_reference, text)}</code>"
    return f"`{text}`" if text else ""


def markdown_text(text: str) -> str:
    """Return a sentence or a number on one line, with any markup in it escaped.

    >>> markdown_text("2 * 3 <b>")
    '2 &#42; 3 &#60;b&#62;'
    """
    return _MARKUP.sub(_character_reference, " ".join(printable(text).split()))


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table whose first column holds names. Give all cells as plain text.

    >>> print(markdown_table(["File", "Distance"], [["a.wav", "1.5"]]))
    | File | Distance |
    | --- | --- |
    | `a.wav` | 1.5 |
    """
    grid = [list(map(markdown_text, header)), ["---"] * len(header)]
    grid += [[markdown_name(name), *map(markdown_text, cells)] for name, *cells in rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in grid)


def _character_reference(match: re.Match[str]) -> str:
    return f"&#{ord(match.group())};"
