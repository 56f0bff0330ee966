"""Pairing the files of folders by relative path, without the extension."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import first_few, printable
from skpercept.datasets._suffixes import RAW_SUFFIXES, has_audio_suffix

# The ".2" of "take.2" is part of a name.
_EXTENSION = re.compile(r"\.(?:[a-z][a-z0-9]{0,4}|3gp)\Z", re.IGNORECASE)
_AUDIO_START = re.compile(
    rb"(?:RIFF|RIFX|RF64|BW64)....(?:WAVE|AVI )|FORM....AIF|riff|fLaC|OggS|caff|\.snd|NIST_1A"
    rb"|ID3[\2-\4]|\xff[\xe2\xe3\xf1-\xf3\xf9-\xfd]|....ftyp(?:M4|mp4|iso|qt|3gp)|\x1aE\xdf\xa3",
    re.DOTALL,
)


class NoTestsError(ValueError):
    """There are references, but a folder has a test for none of them."""


class SystemPair(NamedTuple):
    """Two files, each starting with its folder as that was given, and the test's system."""

    reference: str
    test: str
    system: str
    error: str | None = None  # Why the two are no usable pair.


def pair_systems(
    reference_dir: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    on_unpaired: Callable[[SystemPair], None] | None = None,
) -> list[SystemPair]:
    """A pair for each test that has a reference: by the reference's path, then by system.

    A test that several references fit gets a pair with an ``error``. A file with no partner gets
    a warning, or else goes to ``on_unpaired`` with "" for the partner.
    """
    root, folders = Path(reference_dir), [Path(folder) for folder in system_dirs]
    for folder in (root, *folders):
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is not a folder; to score two files, use compare")
        if not folder.is_dir():
            raise FileNotFoundError(f"There is no folder {folder}")
    names = system_names(folders)
    # One folder may hold another, and a link may lead back up.
    closed = frozenset(folder.resolve() for folder in (root, *folders))
    references, *systems = (_audio_by_stem(folder, closed) for folder in (root, *folders))
    pairs = []
    for stem in sorted(set(references).union(*systems)):
        for name, folder, tests in zip(names, folders, systems, strict=True):
            for pair in _match(root, references.get(stem, []), folder, tests.get(stem, []), name):
                if pair.reference and pair.test:
                    pairs.append(pair)
                elif on_unpaired is None:
                    _warn(f"{pair.error}, and was not scored")
                else:
                    on_unpaired(pair)
    for folder, tests in zip(folders, systems, strict=True):
        if references.keys().isdisjoint(tests):
            raise (NoTestsError if references else ValueError)(
                f"No audio file in {folder} has the same path, apart from its extension, as one in "
                f"{root}. Files with other names need a table of pairs"
            )
    return pairs


def system_names(folders: Sequence[str | os.PathLike[str]]) -> list[str]:
    """Each folder's name, with as many of its parents as tell it from the others.

    >>> system_names(["old/out", "new/out", "codecs/opus"])
    ['old/out', 'new/out', 'opus']
    """
    # Not resolved, since a link goes by its own name.
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]  # noqa: PTH100
    names = []
    for folder, parts in zip(folders, paths, strict=True):
        if paths.count(parts) > 1:
            raise ValueError(f"The folder {folder} is given twice")
        n_parts = 1
        while sum(other[-n_parts:] == parts[-n_parts:] for other in paths) > 1:
            n_parts += 1
        names.append(printable(Path(*parts[-n_parts:]).as_posix()))
    return names


def _match(
    root: Path, references: list[str], folder: Path, tests: list[str], system: str
) -> Iterator[SystemPair]:
    """The pairs among files of one stem, and the files that are left over."""
    unused = dict.fromkeys(references)
    for test in tests:
        test_path = (folder / test).as_posix()
        if not references:
            yield SystemPair("", test_path, system, f"{test_path} has no reference in {root}")
            continue
        matches = [test] if test in references else references
        paths = [(root / name).as_posix() for name in matches]
        error = f"{' and '.join(paths)} could each be the reference; keep one, or use a table"
        yield SystemPair(paths[0], test_path, system, error if len(paths) > 1 else None)
        for name in matches:
            unused.pop(name, None)
    for path in ((root / name).as_posix() for name in unused):
        yield SystemPair(path, "", system, f"{path} has no test in {folder}")


def _audio_by_stem(root: Path, closed: frozenset[Path]) -> dict[str, list[str]]:
    by_stem: dict[str, list[str]] = {}
    skipped = []
    for path in _files(root, closed=closed):
        name = path.relative_to(root).as_posix()
        if _is_audio(path):
            by_stem.setdefault(stem_of(name), []).append(name)
        else:
            skipped.append(name)
    # A file with no header is often the leftover of a WAV beside it, so it counts only alone.
    for name in [n for n in skipped if n.lower().endswith(RAW_SUFFIXES) and Path(n).name[0] != "."]:
        if by_stem.setdefault(stem_of(name), [name]) == [name]:
            skipped.remove(name)
    if skipped:
        _warn(f"Passed over in {root}, as hidden or not audio: {first_few(skipped)}")
    return by_stem


def stem_of(name: str) -> str:
    """A path without its extension, whichever way the system that wrote it stores accents."""
    return unicodedata.normalize("NFC", _EXTENSION.sub("", name))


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
