"""Checksums that tell whether a pair's files are still those that were scored.

They are of the content, so results are the same on every machine and survive copying the audio.
"""

import zlib
from functools import lru_cache
from pathlib import Path

from skpercept.batch._rows import Pair

UNREAD = "none"
_BLOCK_BYTES = 2**18


def fingerprint_of(pair: Pair) -> str | None:
    """The reference's CRC-32 and the test's, joined by "-". None for what is no usable pair."""
    if pair.error is not None:
        return None
    # Read in another way, the same bytes are other audio.
    stated = filter(None, (pair.raw, "truncated" if pair.allow_truncated else None))
    return "-".join([*map(_checksum, pair.paths()), *stated])


def _checksum(name: str) -> str:
    path = Path(name)
    try:
        if not path.is_file():  # Reading a pipe would use it up.
            return UNREAD
        stat = path.stat()
        return _read(path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
    except (OSError, ValueError):
        return UNREAD


@lru_cache(maxsize=2)  # A reference is read once for its neighbouring tests.
def _read(path: Path, version: tuple[int, ...]) -> str:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            checksum = zlib.crc32(block, checksum)
    return f"{checksum:08x}"
