"""Downloading a public test into the cache. Nothing else in the package downloads anything."""

import hashlib
import math
import os
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from tempfile import TemporaryFile
from urllib.parse import quote

import pooch
import requests

from skpercept._utils import Message, explain_os_errors, progress_meter, write_atomically
from skpercept.datasets._public.catalogue import Source, describe, list_sources, ratings_table

_GITHUB = "https://raw.githubusercontent.com"
_N_ATTEMPTS = 3  # For each file.
_TIMEOUT_S = 20  # An attempt fails when the server sends nothing for this long.
_PAUSE_S = 1  # Between two attempts, unless the server asks for a longer wait.
_RATE_LIMIT_WAIT_S = 10  # After "429 Too Many Requests", if the server does not say how long.
_MAX_WAIT_S = 120  # If the server asks for a longer wait, the download stops and tells the user.

_OTHER_SERVER = {"--mirror": "To use another server, set --mirror, mirror= or SKPERCEPT_MIRROR."}
_OTHER_FOLDER = {
    "--data-home": "Name another folder with --data-home, data_home= or SKPERCEPT_DATA."
}


def fetch_table(
    name: str,
    *,
    data_home: str | os.PathLike[str] | None,
    mirror: str | None,
    download_if_missing: bool = True,
    progress: bool = True,
) -> Path:
    """Download a test's missing or damaged files, and return the path of its ratings table."""
    sources = list_sources(name)
    home = data_home or os.environ.get("SKPERCEPT_DATA") or pooch.os_cache("skpercept")
    folder = Path(home).expanduser().absolute() / name
    missing = [source for source in sources if not _is_cached(folder, source)]
    amount = f"{len(missing)} of {len(sources)} files"
    if missing and not download_if_missing:
        raise FileNotFoundError(f"{folder} lacks {amount}, and download_if_missing is False")
    if missing:
        server = (mirror or os.environ.get("SKPERCEPT_MIRROR") or _GITHUB).rstrip("/")
        if not server.startswith(("http://", "https://")):
            raise ValueError(f"A mirror's address starts with http:// or https://, not {server!r}")
        if progress:
            size_mb = sum(source.n_bytes for source in missing) / 1e6
            _tell(f"{describe(name)}\nDownloading {amount} ({size_mb:.1f} MB) into {folder}")
        _download_files(missing, server, folder, progress=progress)
    published_ratings, *audio = sources
    table = ratings_table(name, folder / published_ratings.file, audio)
    path = folder / "ratings.csv"
    # The table is written only if it differs, because a complete cache may be read-only.
    if not path.is_file() or path.read_bytes() != table:
        write_atomically(path, table)
    return path


def _is_cached(folder: Path, source: Source) -> bool:
    path = folder / source.file
    with explain_os_errors(f"Cannot read {path}", _OTHER_FOLDER):
        return path.is_file() and pooch.file_hash(str(path)) == source.sha256


def _tell(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _download_files(
    sources: Sequence[Source], server: str, folder: Path, *, progress: bool
) -> None:
    # Pooch's own downloader is not used. It opens a connection for each file, ignores Retry-After
    # and makes files that only their owner can read.
    with (
        requests.Session() as session,
        progress_meter("Downloading files", len(sources), shown=progress) as meter,
    ):
        for source in sources:
            path = folder / source.file
            with explain_os_errors(f"Cannot write to {path.parent}", _OTHER_FOLDER):
                path.parent.mkdir(parents=True, exist_ok=True)
                TemporaryFile(dir=path.parent).close()
            url = f"{server}/{source.repository}/{source.commit}/{quote(str(source.path))}"
            content = _download_with_retries(session, url, source, _tell if progress else None)
            write_atomically(path, content)
            meter.advance()


def _download_with_retries(
    session: requests.Session, url: str, source: Source, tell: Callable[[str], None] | None
) -> bytes:
    attempts_left = _N_ATTEMPTS
    while True:
        try:
            return _download_once(session, url, source)
        except (requests.RequestException, _ChecksumError) as error:
            attempts_left -= 1
            wait_s = _requested_wait_s(error)
            if attempts_left == 0 or wait_s > _MAX_WAIT_S:
                raise _explain_failure(error, url, wait_s) from error
        if wait_s > 0 and tell is not None:
            tell(f"The server is busy. Waiting {_duration(wait_s)} before the next attempt.")
        time.sleep(max(wait_s, _PAUSE_S))


class _ChecksumError(Exception):
    """The server sent something other than the published file."""


def _download_once(session: requests.Session, url: str, source: Source) -> bytes:
    content = bytearray()
    with session.get(url, stream=True, timeout=_TIMEOUT_S) as response:
        response.raise_for_status()
        for block in response.iter_content(2**16):
            content += block
            if len(content) > source.n_bytes:  # A wrong answer could be of any size.
                break
    if hashlib.sha256(content).hexdigest() != source.sha256:
        raise _ChecksumError
    return bytes(content)


def _requested_wait_s(error: Exception) -> float:
    """Return how long a server that refused a request wants us to wait, or 0."""
    if not isinstance(error, requests.HTTPError) or error.response is None:
        return 0
    wait_s = _retry_after_s(error.response.headers)
    if wait_s is not None:
        return max(wait_s, 0)
    return _RATE_LIMIT_WAIT_S if error.response.status_code == 429 else 0


def _retry_after_s(headers: Mapping[str, str]) -> float | None:
    """Read the Retry-After header, which is a number of seconds or a date (RFC 9110)."""
    text = headers.get("Retry-After", "")
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    retry_at = _parse_date(text)
    if retry_at is None:
        return None
    # The date is compared with the server's own clock, which may differ from ours.
    now = _parse_date(headers.get("Date", "")) or datetime.now(UTC)
    return (retry_at - now).total_seconds()


def _parse_date(text: str) -> datetime | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _duration(seconds: float) -> str:
    if seconds <= 120:
        return f"{math.ceil(seconds)} s"
    return f"{math.ceil(seconds / 60):,} minutes"


def _explain_failure(error: Exception, url: str, wait_s: float) -> OSError:
    """Return the error that tells the user why a file's last attempt failed."""
    kind = OSError
    if isinstance(error, _ChecksumError):
        cause = f"{url} does not match the published file's checksum, so it was not kept."
    elif isinstance(error, requests.HTTPError):
        cause = f"The server refused a download: {error}."
    else:
        kind = ConnectionError
        cause = (
            f"Cannot download {url}: the connection failed or timed out ({type(error).__name__}). "
            "This machine may be offline, or the server may have stopped answering."
        )
    retry = f"Please wait {_duration(wait_s)}, and then fetch again" if wait_s else "Fetch again"
    return kind(Message(f"{cause} {retry}; the files that are complete are kept.", _OTHER_SERVER))
