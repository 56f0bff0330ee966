"""A table's bytes as text. Where the file does not mark its encoding, the audio files decide."""

import codecs
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from skpercept.datasets._delimited import check_lines

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # Before UTF-16, whose mark is the start of this one.
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 866)),
    "mac_roman",
)
_STRAY_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Enough names to tell code pages apart, and few enough to look for in each.
_N_LINES_TRIED = 200
_MAX_SAMPLE_BYTES = 1_000_000
_HOW_TO_CHOOSE = "name the encoding (--encoding cp1251, or encoding=), or save the table as UTF-8"


def decode(
    data: bytes, *, name: str, encoding: str | None, files_found: Callable[[str], frozenset[str]]
) -> str:
    """Decode the table called ``name``.

    ``files_found`` gives the existing files with non-ASCII names that a reading of it lists.
    """
    known = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"Cannot read {name}: {encoding!r} is not a text encoding") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(known or "utf-8", "replace")
        place = f"{name}, row {check_lines(before, name) + 1}"
        if known:
            raise ValueError(f"{place}: the text is not valid {known} ({error.reason})") from None
    check_lines(data.decode("latin-1"), name)  # Before the slow search for the code page.
    return _decode_code_page(data.removeprefix(codecs.BOM_UTF8), place, files_found)


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Headers and paths are mostly ASCII, which leaves every other byte of UTF-16 zero."""
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _decode_code_page(data: bytes, place: str, files_found: Callable[[str], frozenset[str]]) -> str:
    lines = data.splitlines(keepends=True)
    unusual = (line for line in lines[_N_LINES_TRIED:] if not line.isascii())
    sample = b""
    for line in [*lines[:_N_LINES_TRIED], *islice(unusual, _N_LINES_TRIED)]:
        if len(sample) < _MAX_SAMPLE_BYTES:
            sample += line
    best: dict[frozenset[str], str] = {}
    for reading in ("western", "bytes", *_CODE_PAGES):
        with suppress(UnicodeDecodeError):
            found = files_found(_read(sample, reading))
            if found not in best:
                _read(data, reading)  # The lines outside the sample must be valid too.
                best[found] = reading
    most = max(map(len, best))
    winners = [found for found in best if len(found) == most]
    if len(winners) > 1:
        one, other = min(winners[0] - winners[1]), min(winners[1] - winners[0])
        raise ValueError(
            f"{place}: the text is not UTF-8, and could name {one!r} or {other!r}; {_HOW_TO_CHOOSE}"
        )
    if most == 0:
        warnings.warn(
            f"{place}: the text is not UTF-8, and was read in the encoding Windows-1252. "
            f"If names look wrong, {_HOW_TO_CHOOSE}",
            stacklevel=2,
        )
    return _read(data, best[winners[0]])


def _read(data: bytes, reading: str) -> str:
    if reading == "bytes":  # A listing of file names that are not UTF-8.
        return data.decode("utf-8", "surrogateescape")
    if reading == "western":  # Windows-1252, and also UTF-8 that was edited in that code page.
        return _read(data, "bytes").translate(_STRAY_AS_WESTERN)
    return data.decode(reading)
