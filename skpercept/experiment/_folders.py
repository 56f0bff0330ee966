"""The folders of a ladder: finding and naming the tracks, and putting the results in place."""

import os
import re
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path
from typing import NoReturn

from skpercept.datasets import has_audio_suffix
from skpercept.exceptions import warn

PAIRS_TABLE = "pairs.csv"
CLIPS_TABLE = "clips.csv"
_AUDIO = "audio"
_RUNG_NAME = re.compile(r"(reference|[0-9.]+kbps)\.wav")
_MAX_NAME_LENGTH = 48  # At four bytes a character, this still fits a file name.


def rung_path(clip: str, condition: str) -> str:
    """Where a rung lies, from the output folder."""
    return f"{_AUDIO}/{clip}/{condition.replace(' ', '')}.wav"


def _is_rung(path: Path) -> bool:
    """Whether an earlier run wrote this file."""
    return (
        _RUNG_NAME.fullmatch(path.name) is not None
        and path.parent.parent.name == _AUDIO
        and (path.parents[2] / CLIPS_TABLE).is_file()
    )


def find_tracks(sources: Iterable[Path]) -> list[Path]:
    """The files named, and the audio under the folders named, each once and in a fixed order."""
    tracks: dict[str, Path] = {}
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"There is no file or folder {source}.")
        found = sorted(_audio_under(source)) if source.is_dir() else [source]
        if not found:
            raise ValueError(f"There are no audio files in {source}, other than a ladder's clips.")
        for track in found:
            tracks.setdefault(os.path.realpath(track), track)
    if not tracks:
        raise ValueError("No tracks were given.")
    return list(tracks.values())


def _audio_under(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> NoReturn:
        raise type(error)(f"Cannot list {error.filename}: {error.strerror}") from error

    seen = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        seen.add(os.path.realpath(parent))
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and os.path.realpath(Path(parent, name)) not in seen
        )
        for name in names:
            path = Path(parent, name)
            if has_audio_suffix(name) and name[0] != "." and not _is_rung(path.absolute()):
                yield path


def track_names(tracks: Sequence[Path]) -> list[str]:
    """A name for each track that is safe as a folder and as a cell, and unique in any case."""
    names: dict[str, str] = {}
    for track in tracks:
        letters = "".join(
            letter if unicodedata.category(letter)[0] in "LMN" or letter == "-" else "_"
            for letter in unicodedata.normalize("NFC", track.stem)
        )
        stem = re.sub("_+", "_", letters)[:_MAX_NAME_LENGTH].strip("_-") or "track"
        choices = chain([stem], (f"{stem}-{number}" for number in count(2)))
        name = next(choice for choice in choices if choice.casefold() not in names)
        names[name.casefold()] = name
    return list(names.values())


@contextmanager
def staging(output: Path, tracks: Sequence[Path], *, overwrite: bool) -> Iterator[Path]:
    """A hidden folder to fill. Its files enter ``output`` only if the whole run succeeds."""
    is_new = not output.exists()
    if not is_new:
        _check_existing(output, tracks, overwrite)
    try:
        output.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".skpercept-", suffix=".partial", dir=output))
    except OSError as error:
        raise type(error)(f"Cannot write in {output}: {error.strerror}") from error
    try:
        yield stage
        _publish(stage, output)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):  # It is empty only if the run failed.
                output.rmdir()


def _visible(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def _old_rungs(output: Path) -> list[Path]:
    return [path for path in output.glob(f"{_AUDIO}/*/*.wav") if _is_rung(path)]


def _check_existing(output: Path, tracks: Sequence[Path], overwrite: bool) -> None:
    if not output.is_dir():
        raise NotADirectoryError(f"The output must be a folder, but {output} is a file.")
    if _visible(output) and not overwrite:
        raise FileExistsError(
            f"{output} is not empty. Choose another folder, or replace the ladder in it with "
            "--overwrite (overwrite=True)."
        )
    doomed = set(map(os.path.realpath, _old_rungs(output)))
    for track in tracks:
        if os.path.realpath(track) in doomed:
            raise ValueError(f"The track {track} is part of the ladder that would be replaced.")


def _publish(stage: Path, output: Path) -> None:
    old = _old_rungs(output)
    new = [path.relative_to(stage) for path in stage.glob(f"{_AUDIO}/*/*.wav")]
    for path in {output / name for name in new}.difference(old):
        if path.exists():
            raise FileExistsError(f"{path} is in the way, and is not part of an earlier ladder.")
    # pairs.csv leaves first and arrives last, so it never lists a mixture of two runs.
    (output / PAIRS_TABLE).unlink(missing_ok=True)
    for path in old:
        path.unlink()
        with suppress(OSError):  # Other files keep their folder.
            path.parent.rmdir()
    for name in (Path(CLIPS_TABLE), *new, Path(PAIRS_TABLE)):
        (output / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(stage / name, output / name)
    others = [name for name in _visible(output) if name not in (PAIRS_TABLE, CLIPS_TABLE, _AUDIO)]
    if old and others:
        warn(
            f"{output} keeps {', '.join(others[:5])}{' and more' if others[5:] else ''}. "
            "Any ratings or scores there describe the audio that was replaced."
        )
