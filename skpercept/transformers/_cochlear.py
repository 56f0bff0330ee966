"""From audio to frames of band pressure: the first step of every metric."""

import os
from collections.abc import Iterable
from copy import copy
from dataclasses import fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import NDArray
from sklearn.utils import Tags

from skpercept._scoring import Analyser, Analysis, Settings, clip_key, info_of, labelled
from skpercept._utils import errors_about, message_of
from skpercept.audio import Clip, Pairs, as_clip, check_items, is_file, is_path
from skpercept.exceptions import warn
from skpercept.hearing.bands import FULL_SCALE_DB_SPL
from skpercept.transformers._base import FrameEstimator

# More tasks than workers even out the work when clips differ in length.
_TASKS_PER_WORKER = 4
_ROLES = {1: ["audio"], 2: ["reference", "test"]}


class CochlearBandTransformer(FrameEstimator):
    """Turn audio into frames of sound pressure, in bands evenly spaced along the cochlea.

    Each clip is decoded, mixed and resampled; a test is moved onto its reference's timeline.
    The defaults are those of Oh et al. It needs no ``fit``.

    Parameters
    ----------
    sample_rate : int, default=44100
        The rate of the analysis, and the rate that a bare array is taken to have.
    frame_length : int, default=1024
        The number of samples in a frame. Each frame is multiplied by a Hann window.
    hop_length : int, default=512
        The number of samples from one frame to the next.
    n_bands : int, default=96
        The number of bands. They follow Greenwood's map of the cochlea, from 20 Hz to 20.7 kHz.
    full_scale_db_spl : float, default=90.302
        The sound pressure level that a full-scale sine is taken to have.
    match_level : bool, default=True
        Divide each clip by its peak. Otherwise full scale is 1.0, or the integer type's range.
    align : bool, default=True
        Remove the test's delay.
    max_delay_s : float, default=None
        The largest delay that is looked for, late or early. With ``None``, there is no limit.
    follow_drift : bool, default=False
        Also follow a delay that changes. Audio that the test dropped counts as silence.
    center : bool, default=False
        Centre the first frame on the first sample and cover the last, padding with silence.
        Otherwise only whole frames are taken, and up to one hop at the end is not analysed.
    channels : {"mono", "stereo", "all"}, default="mono"
        ``"stereo"`` adds an axis of *planes* before the frames. A plane holds the frames of one
        signal: left, right and side (half their difference), or just one if both clips are mono.
        ``"all"`` keeps every channel of two clips that have equally many, and measures the side
        signals only up to 3 kHz.
    resample : bool, default=True
        If False, a pair is analysed at the higher of its own two rates, up to ``sample_rate``, in
        frames that last as long as they would there. Single clips are always resampled.
    remove_rumble : bool, default=False
        Remove a DC offset, and rumble up to about 15 Hz.
    fine_structure : bool, default=False
        Add a plane that follows pitch and, in stereo, one that follows the phase between the
        channels. There is then an axis of planes in mono too.
    channel : int, default=None
        Use only this channel of each pair's reference, as for a microphone array. The first is 1.
    n_jobs : int, default=None
        The number of parallel jobs, as in joblib.

    Examples
    --------
    >>> import numpy as np
    >>> clip = np.random.default_rng(0).standard_normal(66150)
    >>> CochlearBandTransformer().transform([(clip, 0.5 * clip)])[0].shape
    (2, 128, 96)
    """

    def __init__(
        self,
        *,
        sample_rate: int = 44100,
        frame_length: int = 1024,
        hop_length: int = 512,
        n_bands: int = 96,
        full_scale_db_spl: float = FULL_SCALE_DB_SPL,
        match_level: bool = True,
        align: bool = True,
        max_delay_s: float | None = None,
        follow_drift: bool = False,
        center: bool = False,
        channels: str = "mono",
        resample: bool = True,
        remove_rumble: bool = False,
        fine_structure: bool = False,
        channel: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.sample_rate = sample_rate
        self.frame_length = frame_length
        self.hop_length = hop_length
        self.n_bands = n_bands
        self.full_scale_db_spl = full_scale_db_spl
        self.match_level = match_level
        self.align = align
        self.max_delay_s = max_delay_s
        self.follow_drift = follow_drift
        self.center = center
        self.channels = channels
        self.resample = resample
        self.remove_rumble = remove_rumble
        self.fine_structure = fine_structure
        self.channel = channel
        self.n_jobs = n_jobs

    def settings(self) -> Settings:
        """Check the parameters, and return them as the scoring core takes them.

        :meta private:
        """
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def fit(self, X: object = None, y: object = None) -> Self:
        """Check the parameters. Nothing is learned, so ``X`` and ``y`` are ignored."""
        self.settings()
        return self

    def transform(self, X: Pairs | Iterable[Clip] | Clip) -> list[NDArray]:
        """Analyse pairs, or single clips.

        Parameters
        ----------
        X : sequence of (reference, test) pairs, or of single clips
            A clip is a path, a file object, ``(array, rate)``, or an array at ``sample_rate``.

        Returns
        -------
        frames : list of float32 arrays
            Sound pressures in Pa, of shape ``(2, n_frames, n_bands)`` for each pair, or
            ``(n_frames, n_bands)`` for each clip. Each array also records its frame rate, its
            layout and its clip, which later steps and ``ClipKFold`` read. ``numpy.array`` and
            functions that change the shape drop that record, so keep the arrays in their list.
        """
        settings, items = self.settings(), check_items(X)
        n_workers = effective_n_jobs(self.n_jobs)
        if len(items) == 1 or n_workers == 1:
            analyses = _analyse(settings, items, 0)
        else:
            # Neighbouring pairs stay in one task, so that they share their reference's analysis.
            n_tasks = min(len(items), _TASKS_PER_WORKER * n_workers)
            bounds = np.linspace(0, len(items), n_tasks + 1).astype(int).tolist()
            portable = [tuple(map(_portable, item)) for item in items]
            parts = Parallel(n_jobs=self.n_jobs)(
                delayed(_analyse)(settings, portable[start:stop], start)
                for start, stop in pairwise(bounds)
            )
            analyses = [analysis for part in parts for analysis in part]
        for index, analysis in enumerate(analyses):
            for note in analysis.notes:
                warn(message_of(note).about(_kind(items[index]), index))
        return [analysis.frames for analysis in analyses]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags


def _kind(item: tuple[Clip, ...]) -> str:
    return "Pair" if len(item) == 2 else "Clip"


def _portable(clip: Clip) -> Clip:
    """The clip in a form for a worker, which may be in another folder and cannot share a file."""
    if is_path(clip):
        return Path(os.fsdecode(clip)).absolute()
    return copy(as_clip(clip, None)) if is_file(clip) else clip


def _analyse(settings: Settings, items: list[tuple[Clip, ...]], first: int) -> list[Analysis]:
    analyser = Analyser(settings, keep_arrays=True)
    analyses = []
    for index, item in enumerate(items, start=first):
        with errors_about(_kind(item), index):
            # Unlike a stream, an AudioFile can be read once for the frames and once for the key.
            clips = [
                as_clip(clip, None, role) if is_file(clip) else clip
                for clip, role in zip(item, _ROLES[len(item)], strict=True)
            ]
            analysis = analyser.pair(*clips) if len(item) == 2 else analyser.clip(*clips)
        if (info := info_of(analysis.frames)) is not None:
            info = replace(info, clip_key=clip_key(clips[0]))
        analyses.append(replace(analysis, frames=labelled(analysis.frames, info)))
    return analyses
