"""Where a config's audio is now. Its paths start at the web root, which it may have left."""

import os
import warnings
from collections.abc import Collection
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from skpercept.datasets import _cells

_MAX_LOST_FOLDERS = 20
_N_FILES_SAMPLED = 200


def locate_audio(
    urls: Collection[str], *, config: Path, results: Path, audio_root: Path | None
) -> dict[str, str]:
    """Return the absolute path for each audio address of a config.

    The addresses start at webMUSHRA's web root, but the files may have been moved since. Several
    places are tried, and the one that has the most files is used for all of them.
    """
    parts = {url: _path_parts(url) for url in urls}
    places = _possible_places(list(parts.values()), config, results, audio_root)
    # With thousands of files, most of the time would go on places that have none of them.
    sample = list(parts.values())[:: max(1, len(parts) // _N_FILES_SAMPLED)]
    promising = (
        place
        for place in places
        if place == places[0] or any(_cells.is_file(_path_in(place, each)) for each in sample)
    )
    best: dict[str, str] = {}
    fewest_missing: list[str] | None = None
    for place in promising:
        paths = {url: _path_in(place, parts[url]) for url in parts}
        missing = [path for path in paths.values() if not _cells.is_file(path)]
        if not missing:
            return paths
        if fewest_missing is None or len(missing) < len(fewest_missing):
            best, fewest_missing = paths, missing
    assert fewest_missing is not None  # The first place is always tried.
    warnings.warn(
        f"{len(fewest_missing)} of the {len(best)} audio files of {config.name} were not found, "
        f"such as {fewest_missing[0]}. Give the folder that its paths start from with "
        "--audio-root, or audio_root= in Python",
        stacklevel=4,
    )
    return best


def _possible_places(
    paths: list[tuple[str, ...]], config: Path, results: Path, audio_root: Path | None
) -> list[tuple[Path, int]]:
    """List the folders to try, each with the number of leading folders to drop from the paths."""
    if audio_root is not None:
        nearby = roots = [audio_root]
    else:
        configs = [folder for folder in config.parents if folder.name == "configs"]
        web_root = configs[0].parent if configs else config.parent
        nearby = [config.parent, config.parent.parent, results]
        roots = [web_root, *config.parents, results, *results.parents, Path(results.anchor)]
    places = [(root, 0) for root in roots]
    # Audio that was published without webMUSHRA has often lost the folders that all of its paths
    # start with, such as configs/resources.
    for n_lost in range(1, _MAX_LOST_FOLDERS + 1):
        if any(len(path) <= n_lost or path[:n_lost] != paths[0][:n_lost] for path in paths):
            break
        places += [(root, n_lost) for root in nearby]
    return list(dict.fromkeys(places))


def _path_parts(url: str) -> tuple[str, ...]:
    path = urlsplit(url).path if url.startswith(("http://", "https://")) else url
    return PurePosixPath(os.path.normpath(path).replace("\\", "/").lstrip("/")).parts


def _path_in(place: tuple[Path, int], parts: tuple[str, ...]) -> str:
    """Return a file's path in one of the places. Its "%xx" is decoded only if that finds it."""
    root, n_lost = place
    name = "/".join(parts[n_lost:])
    path = root / _cells.to_path(name, root)
    if "%" in name and not _cells.is_file(path):
        decoded = root / _cells.to_path(unquote(name), root)
        if _cells.is_file(decoded):
            path = decoded
    return os.path.normpath(path)
