"""The files of an experiment: the tracks that it reads, its CSV tables, and a ladder's folder."""

import csv
import io
import os
import re
import secrets
import shutil
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from skpercept._utils import Message, explain_os_errors, first_few, walk_files
from skpercept.datasets import as_text, has_audio_suffix
from skpercept.exceptions import warn

PAIRS_TABLE = "pairs.csv"
CLIPS_TABLE = "clips.csv"
_AUDIO_FOLDER = "audio"
_RUNG_PATTERN = f"{_AUDIO_FOLDER}/*/*.wav"
_RUNG_NAME = re.compile(r"(reference|[0-9.]+kbps)\.wav")
# In characters. Even at four bytes each, a name then stays under the usual limit of 255 bytes.
_MAX_NAME_LENGTH = 48


def csv_bytes(rows: Iterable[Iterable[object]], *, line_end: str = "\n") -> bytes:
    """Return rows as a CSV file, in which a spreadsheet will not take any text for a formula."""
    file = io.StringIO()
    writer = csv.writer(file, lineterminator=line_end)
    for row in rows:
        writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])
    text = file.getvalue()
    # Without a byte order mark, Excel would read UTF-8 as the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def find_tracks(sources: Iterable[Path]) -> list[Path]:
    """List the given files and the audio under the given folders, each once, in a fixed order."""
    tracks: dict[str, Path] = {}
    for source in sources:
        if not source.exists():
            raise FileNotFoundError(f"There is no file or folder {source}.")
        found = list(filter(_is_track, walk_files(source))) if source.is_dir() else [source]
        if not found:
            raise ValueError(
                f"There are no audio files in {source}. The clips of an earlier ladder are ignored."
            )
        for track in found:
            tracks.setdefault(os.path.realpath(track), track)
    if not tracks:
        raise ValueError("No tracks were given.")
    return list(tracks.values())


def _is_track(path: Path) -> bool:
    is_hidden = path.name.startswith(".")
    return has_audio_suffix(path.name) and not is_hidden and not _is_rung(path.absolute())


def track_names(tracks: Sequence[Path]) -> list[str]:
    """Return a name for each track that is safe as a folder's name and as a cell of a table.

    The names differ by more than letter case, because some file systems ignore it.
    """

    def is_safe(character: str) -> bool:
        is_letter_accent_or_digit = unicodedata.category(character)[0] in "LMN"
        return is_letter_accent_or_digit or character == "-"

    names: dict[str, str] = {}
    for track in tracks:
        stem = unicodedata.normalize("NFC", track.stem)
        stem = "".join(character if is_safe(character) else "_" for character in stem)
        stem = re.sub("_+", "_", stem)[:_MAX_NAME_LENGTH].strip("_-") or "track"
        name, number = stem, 1
        while name.casefold() in names:
            number += 1
            name = f"{stem}-{number}"
        names[name.casefold()] = name
    return list(names.values())


def rung_path(clip_name: str, condition: str) -> str:
    """Return the path of one version of a clip, relative to the ladder's folder."""
    return f"{_AUDIO_FOLDER}/{clip_name}/{condition.replace(' ', '')}.wav"


def _is_rung(path: Path) -> bool:
    """Return whether a file has the name and the location that ``degrade`` gives its audio."""
    return (
        _RUNG_NAME.fullmatch(path.name) is not None
        and path.parent.parent.name == _AUDIO_FOLDER
        and (path.parents[2] / CLIPS_TABLE).is_file()
    )


@contextmanager
def staging_folder(output: Path, tracks: Sequence[Path], *, overwrite: bool) -> Iterator[Path]:
    """Give a hidden folder to write a ladder into, and move it to ``output`` if the block succeeds.

    A run that fails or is interrupted before then leaves an earlier ladder as it was.
    """
    is_new = not output.exists()
    if not is_new:
        _check_existing_output(output, tracks, overwrite)
    staging = output / f".skpercept-{secrets.token_hex(6)}.partial"
    with explain_os_errors(f"Cannot write in {output}"):
        staging.mkdir(parents=True)
    try:
        yield staging
        _move_into_place(staging, output)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        if is_new:
            _remove_if_empty(output)


def _check_existing_output(output: Path, tracks: Sequence[Path], overwrite: bool) -> None:
    if not output.is_dir():
        raise NotADirectoryError(f"The output must be a folder, but {output} is a file.")
    if _visible_names(output) and not overwrite:
        raise FileExistsError(
            Message(
                f"{output} is not empty. Choose another folder.",
                {"--overwrite": "To replace the ladder in it, pass --overwrite (overwrite=True)."},
            )
        )
    to_be_replaced = set(map(os.path.realpath, _existing_rungs(output)))
    for track in tracks:
        if os.path.realpath(track) in to_be_replaced:
            raise ValueError(f"The track {track} is part of the ladder that would be replaced.")


def _move_into_place(staging: Path, output: Path) -> None:
    """Replace the ladder in ``output``. Files and folders that are replaced keep their mode."""
    old_rungs = _existing_rungs(output)
    rung_names = [path.relative_to(staging) for path in staging.glob(_RUNG_PATTERN)]
    for path in {output / name for name in rung_names}.difference(old_rungs):
        if path.exists():
            raise FileExistsError(
                f"Cannot replace {path}, because it is not part of an earlier ladder. Move it, or "
                "choose another folder."
            )
    names = [Path(CLIPS_TABLE), *rung_names, Path(PAIRS_TABLE)]
    for name in names:
        # This fails for a new file, and on file systems that have no permissions.
        with suppress(OSError):
            shutil.copymode(output / name, staging / name)

    # pairs.csv is removed first and moved in last, so it never lists the audio of two runs.
    with explain_os_errors(f"Cannot write in {output}"):
        (output / PAIRS_TABLE).unlink(missing_ok=True)
        for path in old_rungs:
            path.unlink()
        for name in names:
            (output / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.move(staging / name, output / name)
    for folder in {path.parent for path in old_rungs}:
        _remove_if_empty(folder)

    ladder_names = (PAIRS_TABLE, CLIPS_TABLE, _AUDIO_FOLDER)
    other_names = [name for name in _visible_names(output) if name not in ladder_names]
    if old_rungs and other_names:
        warn(
            f"{output} still holds {first_few(other_names)}. Any ratings or scores in those files "
            "describe the audio that was replaced."
        )


def _existing_rungs(output: Path) -> list[Path]:
    return [path for path in output.glob(_RUNG_PATTERN) if _is_rung(path)]


def _visible_names(folder: Path) -> list[str]:
    with explain_os_errors(f"Cannot list the folder {folder}"):
        return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
