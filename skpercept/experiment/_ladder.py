"""Making a bitrate ladder: short clips from a collection of tracks, coded at several bitrates.

``_cut_points`` chooses the clips, ``_rungs`` codes them, and ``_files`` puts the results in place.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from joblib import Parallel, delayed

from skpercept._utils import Message, explain_os_errors
from skpercept.exceptions import warn
from skpercept.experiment import _files
from skpercept.experiment._rungs import LadderOptions, cut_and_code

_Path = str | os.PathLike[str]

_PAIRS_HEADER = ("reference", "test", "group", "condition")
_CLIPS_HEADER = ("group", "track", "start_s", "rms_db", "codec")


@dataclass(frozen=True)
class Ladder:
    """A summary of the files that :func:`degrade` wrote.

    Attributes
    ----------
    table : pathlib.Path
        The path of ``pairs.csv``, which ``load_pairs``, ``skpercept listen`` and
        ``skpercept batch`` can read.
    n_clips : int
        The number of clips that were cut.
    n_pairs : int
        The number of rows in the table.
    skipped : dict of pathlib.Path to str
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
    """Cut clips from tracks, code each at several bitrates, and list the pairs in ``pairs.csv``.

    The defaults follow Oh et al. A track that is unreadable, silent or shorter than a clip is
    skipped with an ``AudioWarning``. If every track is skipped, a ``ValueError`` is raised.

    Parameters
    ----------
    tracks : path-like or list of path-like
        Audio files, or folders that are searched together with their subfolders.
    output : path-like
        The folder for ``pairs.csv``, ``audio/`` and ``clips.csv``, which says where each clip came
        from.
    codec : {"layer1", "mp1", "mp3", "aac", "opus"}, default="layer1"
        ``"layer1"`` is MPEG-1 Layer I with bitrates that count only the scale factors and samples,
        which makes the low bitrates of Oh et al. possible. ``"mp1"`` is the same encoder with the
        bitrates of the standard.
    bitrates_kbps : list of float, default=(40, 32, 24, 16)
        The bitrates at which each clip is coded, in the order in which the table lists them.
    hidden_reference : bool, default=True
        Start the rows of each clip with one that pairs the reference with itself.
    duration_s : float, default=1.5
        The length of each clip.
    interval_s : float, default=10.0
        A track is divided into intervals of this length, and at most one clip is cut from each.
    clips_per_track : int, default=3
        The number of clips to cut from each track. A track that has fewer usable intervals gives
        fewer clips, with a warning.
    sample_rate : int, default=44100
        The sample rate of the clips in Hz.
    mono : bool, default=True
        Make mono clips. With False, the clips are stereo.
    rms_db : float, default=-23.0
        The RMS level of each reference, relative to full scale. If the peaks of a clip would
        exceed full scale, all of its versions are turned down together, with a warning.
    silence_db : float, default=-60.0
        A passage counts as silent if its level relative to full scale is below this, or if it is
        40 dB below the loud passages of its track.
    fade_ms : float, default=5.0
        The length of the fade at each end of every file.
    overwrite : bool, default=False
        Allow an ``output`` that is not empty. The tables and audio of an earlier ladder are
        replaced when the new ones are complete. Other files are kept.
    n_jobs : int, default=None
        The number of tracks to work on in parallel. The result does not depend on it.
    progress : callable, default=None
        Called after each track, as ``progress(n_tracks_done, n_tracks)``.

    Returns
    -------
    Ladder
        The path of the table, the numbers of clips and pairs, and the tracks that were skipped.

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
    options = LadderOptions(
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
    paths = _files.find_tracks(map(Path, sources))
    pair_rows: list[tuple[str, ...]] = []
    clip_rows: list[tuple[str | float, ...]] = []
    errors: dict[Path, Message] = {}
    with _files.staging_folder(Path(output), paths, overwrite=overwrite) as staging:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        results = parallel(delayed(cut_and_code)(path, options, Path.cwd()) for path in paths)
        by_track = zip(paths, _files.track_names(paths), results, strict=True)
        for n_done, (path, track_name, result) in enumerate(by_track, start=1):
            if result.error is not None:
                errors[path] = result.error
                warn(result.error.prefixed("Skipped"))
            for note in result.notes:
                warn(note)
            for number, clip in enumerate(result.clips, start=1):
                group = f"{track_name}_{number}"
                start_s, clip_rms_db = round(clip.start_s, 5), round(clip.rms_db, 2)
                clip_rows.append((group, str(path), start_s, clip_rms_db, codec))
                reference = _files.rung_path(group, "reference")
                for condition, wav in clip.wav_by_condition.items():
                    test = _files.rung_path(group, condition)
                    _write(staging / test, wav)
                    if hidden_reference or test != reference:
                        pair_rows.append((reference, test, group, condition))
            if progress is not None:
                progress(n_done, len(paths))
        if not clip_rows:
            raise ValueError(errors[paths[0]].prefixed("No track gave a clip. The first reason"))
        _write(staging / _files.PAIRS_TABLE, _files.csv_bytes([_PAIRS_HEADER, *pair_rows]))
        _write(staging / _files.CLIPS_TABLE, _files.csv_bytes([_CLIPS_HEADER, *clip_rows]))
    skipped = {path: str(error) for path, error in errors.items()}
    return Ladder(Path(output, _files.PAIRS_TABLE), len(clip_rows), len(pair_rows), skipped)


def _write(path: Path, content: bytes) -> None:
    with explain_os_errors(f"Cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
