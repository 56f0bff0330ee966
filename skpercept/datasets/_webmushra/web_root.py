"""Where a config's audio is now. Its paths start at the web root, which it may have left."""

import os
import warnings
from collections.abc import Collection
from itertools import takewhile
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from skpercept.datasets import _cells


def locate_audio(
    urls: Collection[str], *, config: Path, results: Path, audio_root: Path | None
) -> dict[str, str]:
    """Each file's absolute path. One root serves them all: the one under which most are found."""
    names = {url: _parts(url) for url in urls}
    if audio_root is not None:
        near = roots = [audio_root]
    else:
        configs = [folder for folder in config.parents if folder.name == "configs"]
        web_root = configs[0].parent if configs else config.parent
        near = [config.parent, config.parent.parent, results]
        roots = [web_root, *config.parents, results, *results.parents, Path(results.anchor)]
    # Audio that was published apart from webMUSHRA has often lost `configs/resources`.
    levels = zip(*(parts[:-1] for parts in names.values()), strict=False)
    n_shared = len(list(takewhile(lambda folders: len(set(folders)) == 1, levels)))
    tries = [(root, 0) for root in roots]
    tries += [(root, n_lost) for n_lost in range(1, n_shared + 1) for root in near]

    best: dict[str, str] = {}
    n_best = -1
    for root, n_lost in dict.fromkeys(tries):
        paths = {url: _path(root, "/".join(parts[n_lost:])) for url, parts in names.items()}
        n_found = sum(_cells.is_file(Path(path)) for path in paths.values())
        if n_found > n_best:
            best, n_best = paths, n_found
        if n_best == len(paths):
            return best
    missing = next(path for path in best.values() if not _cells.is_file(Path(path)))
    warnings.warn(
        f"{len(best) - n_best} of the {len(best)} audio files of {config.name} were not found, "
        f"such as {missing}. Give the folder that its paths start from with --audio-root, or "
        f"audio_root= in Python",
        stacklevel=4,
    )
    return best


def _parts(url: str) -> tuple[str, ...]:
    path = urlsplit(url).path if url.startswith(("http://", "https://")) else url
    return PurePosixPath(os.path.normpath(path).replace("\\", "/").lstrip("/")).parts


def _path(root: Path, name: str) -> str:
    plain, unescaped = (root / _cells.to_path(text, root) for text in (name, unquote(name)))
    is_escaped = not _cells.is_file(plain) and _cells.is_file(unescaped)
    return os.path.normpath(unescaped if is_escaped else plain)
