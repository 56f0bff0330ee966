"""Pairing the audio files of folders by their relative paths, without the extensions."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import first_few, printable, walk_files

_AUDIO_EXTENSIONS = """
    .aac .ac3 .aif .aifc .aiff .alac .amr .ape .au .bwf .caf .dts .eac3 .flac .m4a .m4b .mka .mp1
    .mp2 .mp3 .mpc .oga .ogg .opus .rf64 .snd .sph .spx .tta .w64 .wav .wave .weba .wma .wv
"""
_VIDEO_EXTENSIONS = (
    ".3gp .avi .flv .m2ts .m4v .mkv .mov .mp4 .mpeg .mpg .mts .mxf .ogv .ts .webm .wmv"
)
_RAW_EXTENSIONS = ".al .alaw .g711 .g722 .gsm .mulaw .pcm .pcma .pcmu .raw .sln .sln16 .ul .ulaw"
_AUDIO_SUFFIXES = (*_AUDIO_EXTENSIONS.split(), *_VIDEO_EXTENSIONS.split())
_RAW_SUFFIXES = tuple(_RAW_EXTENSIONS.split())

# Apart from ".3gp", an extension starts with a letter. The ".2" of "take.2" is part of the name.
_EXTENSION = re.compile(r"\.(?:[a-z][a-z0-9]{0,4}|3gp)\Z", re.IGNORECASE)
# The first bytes of the common audio formats.
_AUDIO_SIGNATURE = re.compile(
    rb"(?:RIFF|RIFX|RF64|BW64)....(?:WAVE|AVI )|riff"  # WAV and its relatives, AVI, and Wave64.
    rb"|FORM....AIF|fLaC|OggS|caff|\.snd|NIST_1A"  # AIFF, FLAC, Ogg, CAF, AU and NIST SPHERE.
    rb"|ID3[\2-\4]|\xff[\xe2\xe3\xf1-\xf3\xf9-\xfd]"  # An ID3 tag, or a frame of MPEG audio or AAC.
    rb"|....ftyp(?:M4|mp4|iso|qt|3gp)|\x1aE\xdf\xa3",  # MP4 and its relatives, and Matroska.
    re.DOTALL,
)
_SIGNATURE_BYTES = 12


class NoTestsError(ValueError):
    """There are references, but a system's folder has a test for none of them."""


class SystemPair(NamedTuple):
    """A reference, a test, and the name of the system that made the test.

    Each path starts with its folder as the caller gave it.
    """

    reference: str
    test: str
    system: str
    error: str | None = None  # Why the pair cannot be scored, if it cannot.


def pair_systems(
    reference_dir: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    on_unpaired: Callable[[SystemPair], None] | None = None,
) -> list[SystemPair]:
    """Return a pair for each test that has a reference, sorted by path and then by system.

    If several references fit a test, its pair has an ``error``. A file that has no partner causes
    a warning. If ``on_unpaired`` is given, it is called instead, with "" as the partner's path.
    """
    root, folders = Path(reference_dir), [Path(folder) for folder in system_dirs]
    for folder in (root, *folders):
        if folder.is_file():
            raise NotADirectoryError(f"{folder} is not a folder; to score two files, use compare")
        if not folder.is_dir():
            raise FileNotFoundError(f"There is no folder {folder}")
    names = system_names(folders)
    # One of the folders may be inside another. Its files must not count as the outer one's too.
    all_folders = frozenset(folder.resolve() for folder in (root, *folders))
    references = _audio_by_stem(root, skip=all_folders)
    systems = [_audio_by_stem(folder, skip=all_folders) for folder in folders]
    pairs = []
    for stem in sorted(set(references).union(*systems)):
        for name, folder, tests in zip(names, folders, systems, strict=True):
            files = root, references.get(stem, []), folder, tests.get(stem, [])
            for pair in _pair_one_stem(*files, name):
                if pair.reference and pair.test:
                    pairs.append(pair)
                elif on_unpaired is None:
                    _warn(f"{pair.error}, and was not scored")
                else:
                    on_unpaired(pair)
    for folder, tests in zip(folders, systems, strict=True):
        if references.keys().isdisjoint(tests):
            error_type = NoTestsError if references else ValueError
            raise error_type(
                f"No audio file in {folder} has the same path, apart from its extension, as one in "
                f"{root}. Files with other names need a table of pairs"
            )
    return pairs


def system_names(folders: Sequence[str | os.PathLike[str]]) -> list[str]:
    """Return each folder's name, with as many parent folders as are needed to make it unique.

    >>> system_names(["old/out", "new/out", "codecs/opus"])
    ['old/out', 'new/out', 'opus']
    """
    # Links are not resolved, so that a system is named after the link that the user gave.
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


def stem_of(name: str) -> str:
    """Return a path without its extension, and with accents in one Unicode form."""
    return unicodedata.normalize("NFC", _EXTENSION.sub("", name))


def has_audio_suffix(name: str) -> bool:
    """Return whether a name has the extension of an audio or a video file."""
    return name.lower().endswith(_AUDIO_SUFFIXES)


def _pair_one_stem(
    root: Path, references: list[str], folder: Path, tests: list[str], system: str
) -> Iterator[SystemPair]:
    """Yield the pairs among files that differ only in their extensions, and those left over."""
    unused = dict.fromkeys(references)
    for test in tests:
        test_path = (folder / test).as_posix()
        if not references:
            yield SystemPair("", test_path, system, f"{test_path} has no reference in {root}")
            continue
        # A reference that has the test's own extension is preferred.
        matches = [test] if test in references else references
        paths = [(root / name).as_posix() for name in matches]
        error = None
        if len(paths) > 1:
            error = f"{' and '.join(paths)} could each be the reference; keep one, or use a table"
        yield SystemPair(paths[0], test_path, system, error)
        for name in matches:
            unused.pop(name, None)
    for name in unused:
        path = (root / name).as_posix()
        yield SystemPair(path, "", system, f"{path} has no test in {folder}")


def _audio_by_stem(root: Path, *, skip: frozenset[Path]) -> dict[str, list[str]]:
    """Return the relative paths of a folder's audio files by stem, and warn of its other files."""
    by_stem: dict[str, list[str]] = {}
    others = []
    for path in walk_files(root, skip):
        name = path.relative_to(root).as_posix()
        if _is_audio(path):
            by_stem.setdefault(stem_of(name), []).append(name)
        else:
            others.append(name)
    ignored = []
    for name in others:
        # A file with no header is often an intermediate step towards the WAV beside it. So it
        # counts as audio only if no other audio file has its stem.
        is_raw = name.lower().endswith(_RAW_SUFFIXES) and not Path(name).name.startswith(".")
        if is_raw and stem_of(name) not in by_stem:
            by_stem[stem_of(name)] = [name]
        else:
            ignored.append(name)
    if ignored:
        _warn(
            f"These are hidden or are not audio, and were ignored in {root}: {first_few(ignored)}"
        )
    return by_stem


def _is_audio(path: Path) -> bool:
    """Return whether a file has the extension or the first bytes of an audio file.

    A damaged or unreadable file counts as audio, so that its pair is reported as failed.
    """
    if path.name.startswith("."):
        return False
    if has_audio_suffix(path.name):
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(_SIGNATURE_BYTES)
    except OSError:
        return True
    return _AUDIO_SIGNATURE.match(start) is not None


def _warn(message: str) -> None:
    warnings.warn(printable(message), stacklevel=2)
