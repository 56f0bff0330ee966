"""From a folder of music to the clips and coded versions that listeners compare."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from joblib import Parallel, delayed

from skpercept.exceptions import warn
from skpercept.experiment import _folders
from skpercept.experiment._csv import csv_bytes
from skpercept.experiment._recipe import Recipe

_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Ladder:
    """What :func:`degrade` wrote.

    Attributes
    ----------
    table : Path
        ``pairs.csv``, for ``load_pairs``, ``skpercept listen`` and ``skpercept batch``.
    n_clips, n_pairs : int
    skipped : dict of Path to str
        Each track that gave no clip, with the reason.
    """

    table: Path
    n_clips: int
    n_pairs: int
    skipped: dict[Path, str]


def degrade(
    tracks: _Path | Iterable[_Path],
    output: _Path,
    *,
    codec: str = "layer1",
    bitrates_kbps: Iterable[float] = (40, 32, 24, 16),
    hidden_reference: bool = True,
    duration_s: float = 1.5,
    interval_s: float = 10.0,
    clips_per_track: int = 3,
    sample_rate: int = 44100,
    mono: bool = True,
    rms_db: float = -23.0,
    silence_db: float = -60.0,
    fade_ms: float = 5.0,
    overwrite: bool = False,
    n_jobs: int | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Ladder:
    """Cut clips from tracks, code each at falling bitrates, and list the pairs in ``pairs.csv``.

    The defaults are the paper's. A track that is unreadable, silent or shorter than a clip is
    skipped with an ``AudioWarning``; if all are, that is a ``ValueError``.

    Parameters
    ----------
    tracks : path or list of paths
        Audio files, or folders to search with their subfolders.
    output : path
        The folder for ``pairs.csv``, ``clips.csv`` (each clip's origin) and ``audio/``.
    codec : {"layer1", "mp1", "mp3", "aac", "opus"}, default="layer1"
        "layer1" is MPEG-1 Layer I with the paper's bitrates, which count scale factors and
        samples only. "mp1" is the same encoder with the standard's.
    bitrates_kbps : list of float, default=(40, 32, 24, 16)
        The rungs, in the order in which they are listed.
    hidden_reference : bool, default=True
        Begin each clip's rows with the reference paired with itself.
    duration_s : float, default=1.5
    interval_s : float, default=10.0
        Each stretch of this length offers one candidate clip.
    clips_per_track : int, default=3
        A track with fewer candidates gives those it has, with a warning.
    sample_rate : int, default=44100
    mono : bool, default=True
        False gives stereo clips.
    rms_db : float, default=-23.0
        The reference's RMS relative to full scale. A clip whose peaks would pass full scale
        is made quieter in all of its rungs, with a warning.
    silence_db : float, default=-60.0
        A track is silent below this level, or 40 dB below its loud passages.
    fade_ms : float, default=5.0
        The fade at each end of every rung.
    overwrite : bool, default=False
        Allow an ``output`` that is not empty. The tables and the earlier ladder's audio are
        replaced once the new ones are complete; other files stay.
    n_jobs : int, default=None
        Tracks to work on at once. The result does not depend on it.
    progress : callable, default=None
        Called with the number of tracks done and the number in all.

    Examples
    --------
    >>> import tempfile, numpy as np, soundfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     soundfile.write(f"{folder}/tone.wav", 0.5 * np.sin(np.arange(88200) / 10), 44100)
    ...     ladder = degrade(folder, f"{folder}/ladder", clips_per_track=1, bitrates_kbps=[16])
    ...     print(ladder.table.read_text())
    reference,test,group,condition
    audio/tone_1/reference.wav,audio/tone_1/reference.wav,tone_1,reference
    audio/tone_1/reference.wav,audio/tone_1/16kbps.wav,tone_1,16 kbps
    <BLANKLINE>
    """
    if isinstance(bitrates_kbps, str) or not isinstance(bitrates_kbps, Iterable):
        raise ValueError(f"bitrates_kbps must be a list of numbers; got {bitrates_kbps!r}.")
    recipe = Recipe(
        codec=codec,
        bitrates_kbps=tuple(map(float, bitrates_kbps)),
        duration_s=duration_s,
        interval_s=interval_s,
        clips_per_track=clips_per_track,
        sample_rate=sample_rate,
        mono=mono,
        rms_db=rms_db,
        silence_db=silence_db,
        fade_ms=fade_ms,
    )
    sources = [tracks] if isinstance(tracks, str | os.PathLike) else tracks
    paths = _folders.find_tracks(map(Path, sources))
    pairs: list[tuple[str, ...]] = []
    clips: list[tuple[str | float, ...]] = []
    skipped: dict[Path, str] = {}
    with _folders.staging(Path(output), paths, overwrite=overwrite) as stage:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        outcomes = parallel(delayed(recipe.apply)(path, Path.cwd()) for path in paths)
        named = zip(paths, _folders.track_names(paths), outcomes, strict=True)
        for n_done, (path, name, outcome) in enumerate(named, start=1):
            if outcome.error is not None:
                skipped[path] = outcome.error
                warn(f"Skipped: {outcome.error}")
            for note in outcome.notes:
                warn(note)
            for number, clip in enumerate(outcome.clips, start=1):
                group = f"{name}_{number}"
                pairs += _write_rungs(stage, group, clip.rungs)[0 if hidden_reference else 1 :]
                start_s, clip_rms_db = round(clip.start_s, 5), round(clip.rms_db, 2)
                clips.append((group, str(path), start_s, clip_rms_db, codec))
            if progress is not None:
                progress(n_done, len(paths))
        if not clips:
            raise ValueError(f"No track gave a clip. The first: {skipped[paths[0]]}")
        for table, header, rows in (
            (_folders.PAIRS_TABLE, ("reference", "test", "group", "condition"), pairs),
            (_folders.CLIPS_TABLE, ("group", "track", "start_s", "rms_db", "codec"), clips),
        ):
            (stage / table).write_bytes(csv_bytes([header, *rows]))
    return Ladder(Path(output, _folders.PAIRS_TABLE), len(clips), len(pairs), skipped)


def _write_rungs(folder: Path, group: str, rungs: dict[str, bytes]) -> list[tuple[str, ...]]:
    """Write a clip's files, and return its rows of the table."""
    reference = _folders.rung_path(group, "reference")
    (folder / reference).parent.mkdir(parents=True)
    rows: list[tuple[str, ...]] = []
    for condition, content in rungs.items():
        test = _folders.rung_path(group, condition)
        try:
            (folder / test).write_bytes(content)
        except OSError as error:
            raise type(error)(f"Cannot write {folder / test}: {error.strerror}") from error
        rows.append((reference, test, group, condition))
    return rows
