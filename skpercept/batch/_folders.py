"""Pairing the files of two folders by relative path, without the extension."""

import re
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path

from skpercept.batch._rows import Pair, printable
from skpercept.datasets._suffixes import has_audio_suffix

# The ".2" of "take.2" is part of a name.
_EXTENSION = re.compile(r"\.(?:[a-z][a-z0-9]{0,4}|3gp)\Z", re.IGNORECASE)
_AUDIO_START = re.compile(
    rb"(?:RIFF|RIFX|RF64|BW64)....(?:WAVE|AVI )|FORM....AIF|riff|fLaC|OggS|caff|\.snd|NIST_1A"
    rb"|ID3[\2-\4]|\xff[\xe2\xe3\xf1-\xf3\xf9-\xfd]|....ftyp(?:M4|mp4|iso|qt|3gp)|\x1aE\xdf\xa3",
    re.DOTALL,
)
_N_SKIPPED_SHOWN = 5


def pair_folders(reference_dir: Path, test_dir: Path) -> list[Pair]:
    """A pair for each test that has a reference, in the order of their paths.

    Each audio file without a partner gets a warning.
    """
    for folder in (reference_dir, test_dir):
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is not a folder; to score two files, use compare")
        if not folder.is_dir():
            raise FileNotFoundError(f"There is no folder {folder}")
    references = _audio_by_stem(reference_dir, without=test_dir)
    tests = _audio_by_stem(test_dir, without=reference_dir)
    pairs, here = [], str(Path.cwd())
    for stem in sorted(references.keys() | tests.keys()):
        candidates = references.get(stem, [])
        unused = dict.fromkeys(candidates)
        for test in tests.get(stem, []):
            test_path = (test_dir / test).as_posix()
            if not candidates:
                _warn(f"{test_path} has no reference in {reference_dir}, and was not scored")
                continue
            matches = [test] if test in candidates else candidates
            paths = [(reference_dir / name).as_posix() for name in matches]
            error = f"{' and '.join(paths)} could each be the reference; keep one, or use a table"
            pairs.append(Pair(paths[0], test_path, here, error if len(paths) > 1 else None))
            for name in matches:
                unused.pop(name, None)
        for name in unused:
            _warn(f"{reference_dir / name} has no test in {test_dir}, and was not scored")
    if not pairs:
        raise ValueError(
            f"No audio file in {test_dir} has the same path, apart from its extension, as one in "
            f"{reference_dir}. Files with other names need a table of pairs"
        )
    return pairs


def _audio_by_stem(root: Path, *, without: Path) -> dict[str, list[str]]:
    by_stem: dict[str, list[str]] = {}
    skipped = []
    # One folder may hold the other, and a link may lead back up.
    for path in _files(root, closed=frozenset({root.resolve(), without.resolve()})):
        name = path.relative_to(root).as_posix()
        if _is_audio(path):
            stem = unicodedata.normalize("NFC", _EXTENSION.sub("", name))
            by_stem.setdefault(stem, []).append(name)
        else:
            skipped.append(name)
    if skipped:
        more = len(skipped) - _N_SKIPPED_SHOWN
        shown = ", ".join(skipped[:_N_SKIPPED_SHOWN]) + (f" and {more} more" if more > 0 else "")
        _warn(f"Passed over in {root}, as hidden or not audio: {shown}")
    return by_stem


def _files(folder: Path, *, closed: frozenset[Path]) -> Iterator[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise type(error)(f"Cannot list the folder {folder}: {error.strerror}") from error
    for path in paths:
        if path.name in (".DS_Store", "__MACOSX", "Thumbs.db") or path.name.startswith("._"):
            continue  # A file manager's, so not worth a warning.
        if path.name.startswith(".") or not path.is_dir():
            yield path
        elif path.resolve() not in closed:
            yield from _files(path, closed=closed | {path.resolve()})


def _is_audio(path: Path) -> bool:
    """By its name, so that a damaged file gets a row with its error, or else by its content."""
    if path.name.startswith("."):
        return False
    if has_audio_suffix(path.name):
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(12)
    except OSError:
        return True  # Its row will say why it cannot be read.
    return _AUDIO_START.match(start) is not None


def _warn(message: str) -> None:
    warnings.warn(printable(message), stacklevel=2)
