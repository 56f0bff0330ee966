"""Public tests brought into the cache. Nothing else in the package downloads anything."""

import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import pooch
import requests

from skpercept._utils import progress_meter, write_atomically
from skpercept.datasets._public.catalogue import Source, describe, list_sources
from skpercept.datasets._public.scores import ratings_table

_GITHUB = "https://raw.githubusercontent.com"
_N_RETRIES = 2


def fetch_table(
    name: str,
    *,
    data_home: str | os.PathLike[str] | None,
    mirror: str | None,
    download_if_missing: bool = True,
    progress: bool = True,
) -> Path:
    """The path of a test's ratings table, once all of its files are there and whole."""
    published, *audio = sources = list_sources(name)
    home = data_home or os.environ.get("SKPERCEPT_DATA") or pooch.os_cache("skpercept")
    folder = Path(home).expanduser().absolute() / name
    missing = [source for source in sources if not _is_whole(folder, source)]
    amount = f"{len(missing)} of {len(sources)} files"
    if missing and not download_if_missing:
        raise FileNotFoundError(f"{folder} lacks {amount}, and download_if_missing is False")
    if missing:
        server = (mirror or os.environ.get("SKPERCEPT_MIRROR") or _GITHUB).rstrip("/")
        if not server.startswith(("http://", "https://")):
            raise ValueError(f"A mirror's address starts with http:// or https://, not {server!r}")
        if progress:
            size_mb = sum(source.n_bytes for source in missing) / 1e6
            plan = f"Downloading {amount} ({size_mb:.1f} MB) into {folder}"
            print(describe(name), plan, sep="\n", file=sys.stderr, flush=True)
        _download(missing, server, folder, progress=progress)
    path = folder / "ratings.csv"
    table = ratings_table(name, folder / published.file, audio)
    if not path.is_file() or path.read_bytes() != table:  # A full cache may be read-only.
        write_atomically(path, table)
    return path


def _is_whole(folder: Path, source: Source) -> bool:
    path = folder / source.file
    return path.is_file() and pooch.file_hash(str(path)) == source.sha256


def _download(sources: Sequence[Source], server: str, folder: Path, *, progress: bool) -> None:
    cache = pooch.Pooch(
        folder,
        base_url="",
        registry={str(source.file): source.sha256 for source in sources},
        urls={
            str(source.file): f"{server}/{source.repository}/{source.commit}/"
            + quote(str(source.path))
            for source in sources
        },
        retry_if_failed=_N_RETRIES,
    )
    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # It would announce each of some hundred files.
    try:
        with progress_meter("Downloading files", len(sources), shown=progress) as meter:
            for source in sources:
                _download_file(cache, str(source.file))
                meter.advance()
    finally:
        logger.setLevel(level)


def _download_file(cache: pooch.Pooch, file: str) -> None:
    url = cache.get_url(file)
    advice = (
        "Fetch again to go on from this file, or name another server with --mirror, mirror= or "
        "SKPERCEPT_MIRROR"
    )
    try:
        (cache.abspath / file).parent.mkdir(parents=True, exist_ok=True)
        cache.fetch(file, downloader=pooch.HTTPDownloader(chunk_size=2**16))
    except requests.HTTPError as error:
        raise OSError(f"The server refused a download: {error}. {advice}") from error
    except requests.RequestException as error:
        raise ConnectionError(
            f"Cannot download {url}: the connection failed ({type(error).__name__}). "
            f"Is this machine offline? {advice}"
        ) from error
    except ValueError as error:
        raise OSError(
            f"{url} does not match the published file's checksum, so it was not kept. {advice}"
        ) from error
    except OSError as error:
        raise type(error)(
            f"Cannot write to {cache.abspath}: {error.strerror or error}. Name another folder "
            f"with --data-home, data_home= or SKPERCEPT_DATA"
        ) from error
