"""Pairing references with tests, from folders of audio files or from Kaldi's wav.scp lists."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import Message, first_few, printable, short_name, walk_files
from skpercept.datasets import _formats
from skpercept.datasets._cells import is_file
from skpercept.datasets._name_rules import compile_pattern, fitting_rules, references_by_pattern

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
# The first bytes of the common audio formats, for files with no known extension. These are stricter
# than the signatures in audio's headers.py, which are for a file that is already taken for audio.
# Those would also accept pictures (WebP, HEIC) and a text that starts with "NIST" or "MAC ".
_AUDIO_SIGNATURE = re.compile(
    rb"(?:RIFF|RIFX|RF64|BW64)....(?:WAVE|AVI )|riff"  # WAV and its relatives, AVI, and Wave64.
    rb"|FORM....AIF|fLaC|OggS|caff|\.snd|NIST_1A"  # AIFF, FLAC, Ogg, CAF, AU and NIST SPHERE.
    rb"|ID3[\2-\4]|\xff[\xe2\xe3\xf1-\xf3\xf9-\xfd]"  # An ID3 tag, or a frame of MPEG audio or AAC.
    rb"|....ftyp(?:M4|mp4|iso|qt|3gp)|\x1aE\xdf\xa3",  # MP4 and its relatives, and Matroska.
    re.DOTALL,
)
_SIGNATURE_BYTES = 12

_KALDI_ARCHIVE_OFFSET = re.compile(r":[0-9]+\Z")
_PAIR_BY_ADVICE = {
    "--pair-by": "Or give a regular expression that captures the part that both names share, as "
    "in --pair-by 'fileid_(\\d+)', or with pair_by= in Python."
}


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
    clip: str = ""  # The reference's path inside its folder, or its id in a Kaldi list.


class _ListedFile(NamedTuple):
    name: str  # The path inside its folder, or the id in a Kaldi list.
    path: str


class _Listing(NamedTuple):
    """The audio files of a folder or a Kaldi list. Files with one stem differ in extension only."""

    source: Path
    by_stem: dict[str, list[_ListedFile]]

    def names(self) -> dict[str, str]:
        """Return the name of one file for each stem."""
        return {
            stem: unicodedata.normalize("NFC", files[0].name)
            for stem, files in self.by_stem.items()
        }


def pair_systems(
    reference_dir: str | os.PathLike[str],
    system_dirs: Sequence[str | os.PathLike[str]],
    *,
    pair_by: str | re.Pattern[str] | None = None,
    on_unpaired: Callable[[SystemPair], None] | None = None,
) -> list[SystemPair]:
    """Return a pair for each test that has a reference, sorted by reference and then by system.

    A test goes with the reference that has the same path inside its folder, apart from the
    extension. If a system's names differ from the references' by one rule of ``fitting_rules``,
    that rule is used, and a warning names it. With ``pair_by``, files are paired by the text that
    this regular expression captures in those paths instead.

    Any of the folders may be a Kaldi ``.scp`` file. Its ids then take the place of the paths.

    If several references fit a test, its pair has an ``error``. A file that has no partner causes
    a warning. If ``on_unpaired`` is given, it is called instead, with "" as the partner's path.
    """
    pattern = None if pair_by is None else compile_pattern(pair_by)
    sources = [Path(source) for source in (reference_dir, *system_dirs)]
    for source in sources:
        if source.is_file() and not _is_kaldi_list(source):
            raise NotADirectoryError(f"{source} is not a folder; to score two files, use compare")
        if not (source.is_dir() or _is_kaldi_list(source)):
            raise FileNotFoundError(f"There is no folder {source}")
    names = system_names(system_dirs)
    # One of the folders may be inside another. Its files must not count as the outer one's too.
    skip = frozenset(source.resolve() for source in sources)
    references, *systems = (
        _read_kaldi_list(source) if _is_kaldi_list(source) else _list_folder(source, skip=skip)
        for source in sources
    )
    found: list[tuple[str, SystemPair]] = []
    unmatched_systems = []
    for name, tests in zip(names, systems, strict=True):
        matches = _match_stems(references, tests, pattern)
        found += _pair_files(references, tests, matches, name)
        if not matches:
            unmatched_systems.append(tests)
    pairs = []
    for _, pair in sorted(found, key=lambda stem_and_pair: stem_and_pair[0]):
        if pair.reference and pair.test:
            pairs.append(pair)
        elif on_unpaired is not None:
            on_unpaired(pair)
        elif not unmatched_systems:  # A warning for every file would bury the error below.
            _warn(f"{pair.error}, and was not scored")
    if unmatched_systems:
        raise _no_match_error(references, unmatched_systems[0], pattern)
    return pairs


def system_names(folders: Sequence[str | os.PathLike[str]]) -> list[str]:
    """Return each folder's name, with as many parent folders as are needed to make it unique.

    >>> system_names(["old/out", "new/out", "codecs/opus"])
    ['old/out', 'new/out', 'opus']
    """
    # Links are not resolved, so that a system is named after the link that the user gave.
    paths = [Path(os.path.abspath(folder)).parts for folder in folders]  # noqa: PTH100
    # Kaldi gives every list the same name, so its folder says more.
    paths = [parts[:-1] if parts[-1] == "wav.scp" else parts for parts in paths]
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


def _match_stems(
    references: _Listing, tests: _Listing, pattern: re.Pattern[str] | None
) -> dict[str, list[str]]:
    """Return the stems of the references that fit each test's stem, for the tests that have any."""
    if pattern is not None:
        return references_by_pattern(pattern, references.names(), tests.names())
    matches = {stem: [stem] for stem in tests.by_stem if stem in references.by_stem}
    if len(matches) == len(tests.by_stem):
        return matches
    return _match_by_rule(references, tests, list(matches)) or matches


def _match_by_rule(references: _Listing, tests: _Listing, same: list[str]) -> dict[str, list[str]]:
    """Apply the one rule that fits all tests, if any. The stems in ``same`` are on both sides."""
    rules = fitting_rules(references.by_stem, tests.by_stem)
    if not rules:
        return {}
    rule = rules[0]
    other_readings = [other.reference_of for other in rules[1:]] + [{stem: stem for stem in same}]
    for reading in other_readings:
        for test, reference in reading.items():
            if reference != rule.reference_of[test]:
                one, other = (
                    references.by_stem[stem][0] for stem in (rule.reference_of[test], reference)
                )
                problem = (
                    f"The names in {tests.source} can be read in two ways: the reference of "
                    f"{tests.by_stem[test][0].name} could be {one.name} or {other.name}. Give a "
                    "table of pairs."
                )
                raise ValueError(Message(printable(problem), _PAIR_BY_ADVICE))
    test = next(stem for stem in tests.by_stem if stem not in references.by_stem)
    example = references.by_stem[rule.reference_of[test]][0]
    _warn(
        f"Each test in {tests.source} was paired by this rule: it is named like its reference, "
        f"{rule.description}. For example, {tests.by_stem[test][0].name} goes with {example.name}"
    )
    return {test: [reference] for test, reference in rule.reference_of.items()}


def _no_match_error(
    references: _Listing, tests: _Listing, pattern: re.Pattern[str] | None
) -> ValueError:
    if pattern is not None:
        shared = f"text captured by '{pattern.pattern}'"
    elif _is_kaldi_list(tests.source):
        shared = "id"
    else:
        shared = "path, apart from its extension,"
    problem = (
        f"No audio file in {tests.source} has the same {shared} as one in {references.source}."
    )
    if not references.by_stem:
        return ValueError(printable(f"{problem} There is no audio in {references.source}."))
    if not tests.by_stem:
        return NoTestsError(printable(f"{problem} There is no audio in {tests.source}."))
    problem += (
        f" For example, a test is named {min(tests.names().values())}, and a reference is named "
        f"{min(references.names().values())}. Files with other names need a table of pairs."
    )
    return NoTestsError(Message(printable(problem), _PAIR_BY_ADVICE if pattern is None else None))


def _pair_files(
    references: _Listing, tests: _Listing, matches: dict[str, list[str]], system: str
) -> Iterator[tuple[str, SystemPair]]:
    """Yield one system's pairs and the files that are left over, each with a stem to sort it by."""
    used: set[_ListedFile] = set()
    for test_stem, files in tests.by_stem.items():
        stems = matches.get(test_stem, [])
        candidates = [file for stem in stems for file in references.by_stem[stem]]
        for test in files:
            if not candidates:
                cause = f"{test.path} has no reference in {references.source}"
                yield test_stem, SystemPair("", test.path, system, cause)
                continue
            # A reference that has the test's whole name, with its extension, is preferred.
            fitting = [file for file in candidates if file.name == test.name] or candidates
            used.update(fitting)
            error = None
            if len(fitting) > 1:
                paths = [file.path for file in fitting]
                listed = " and ".join(paths) if len(paths) == 2 else first_few(paths)
                error = f"{listed} could each be the reference; keep one, or use a table"
            yield stems[0], SystemPair(fitting[0].path, test.path, system, error, fitting[0].name)
    for stem, files in references.by_stem.items():
        for file in files:
            if file not in used:
                cause = f"{file.path} has no test in {tests.source}"
                yield stem, SystemPair(file.path, "", system, cause, file.name)


def _is_kaldi_list(path: Path) -> bool:
    return path.suffix.lower() == ".scp" and not path.is_dir()


def _read_kaldi_list(source: Path) -> _Listing:
    """Read a Kaldi ``wav.scp``, in which each line has an id and the path of an audio file."""
    name = printable(str(source))
    data = _formats.read_bytes(source, name, kind="list", max_bytes=_formats.MAX_BYTES)
    text = _formats.decode(data, name=name)
    by_id: dict[str, list[_ListedFile]] = {}
    for number, line in enumerate(_formats.lines_of(text), start=1):
        fields = line.strip().split(maxsplit=1)
        if not fields:
            continue
        clip_id = unicodedata.normalize("NFC", fields[0])
        place = f"{name}, line {number}: {short_name(clip_id)!r}"
        if len(fields) == 1:
            raise ValueError(f"{place} has no file. Each line needs an id, a space and a path")
        if clip_id in by_id:
            raise ValueError(f"{place} is the id of an earlier line too")
        by_id[clip_id] = [_ListedFile(clip_id, _kaldi_path(fields[1], source.parent, place))]
    return _Listing(source, by_id)


def _kaldi_path(entry: str, list_folder: Path, place: str) -> str:
    """Return the file that an entry of a Kaldi list names. ``place`` starts any error message."""
    remedy = "Write the audio to a file, and list that file"
    if entry.endswith("|") or entry.startswith("|"):
        raise ValueError(
            f"{place} is the command {short_name(entry)!r}, and commands are never run. {remedy}"
        )
    if entry == "-" or (_KALDI_ARCHIVE_OFFSET.search(entry) and not is_file(entry)):
        raise ValueError(
            f"{place} is {short_name(entry)!r}, which is standard input or a place in a Kaldi "
            f"archive, and cannot be read. {remedy}"
        )
    # Kaldi starts a relative path at the current folder. Other programs start at the list's folder.
    beside_list = list_folder / entry
    if not is_file(beside_list):
        return entry
    if is_file(entry) and not beside_list.samefile(entry):
        raise ValueError(f"{place} could be {entry} or {beside_list}. Write its absolute path")
    return beside_list.as_posix()


def _list_folder(root: Path, *, skip: frozenset[Path]) -> _Listing:
    """List a folder's audio files, and warn of its other files."""
    by_stem: dict[str, list[_ListedFile]] = {}
    others = []
    for path in walk_files(root, skip):
        name = path.relative_to(root).as_posix()
        if _is_audio(path):
            by_stem.setdefault(stem_of(name), []).append(_ListedFile(name, path.as_posix()))
        else:
            others.append(name)
    ignored = []
    for name in others:
        # A file with no header is often an intermediate step towards the WAV beside it. So it
        # counts as audio only if no other audio file has its stem.
        is_raw = name.lower().endswith(_RAW_SUFFIXES) and not Path(name).name.startswith(".")
        if is_raw and stem_of(name) not in by_stem:
            by_stem[stem_of(name)] = [_ListedFile(name, (root / name).as_posix())]
        else:
            ignored.append(name)
    if ignored:
        _warn(
            f"These are hidden or are not audio, and were ignored in {root}: {first_few(ignored)}"
        )
    return _Listing(root, by_stem)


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
