"""The first step of every metric."""

import os
from collections.abc import Iterable
from copy import copy
from dataclasses import fields
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import NDArray
from sklearn.utils import Tags

from skpercept._scoring import Analyser, Analysis, Settings
from skpercept._utils import errors_about, message_of
from skpercept.audio import Clip, Pairs, as_clip, check_items, is_file, is_path
from skpercept.exceptions import warn
from skpercept.hearing.bands import FULL_SCALE_DB_SPL
from skpercept.transformers._base import FrameEstimator


class CochlearBandTransformer(FrameEstimator):
    """Turn audio into frames of sound pressure, in bands evenly spaced along the cochlea.

    Each clip is decoded, mixed and resampled; a test is moved onto its reference's timeline.
    The defaults are the paper's. It needs no ``fit``.

    Parameters
    ----------
    sample_rate : int, default=44100
        The rate of the analysis, and the rate that a bare array is taken to have.
    frame_length : int, default=1024
        Samples in a frame, which gets a Hann window.
    hop_length : int, default=512
        Samples from one frame to the next.
    n_bands : int, default=96
        Greenwood bands between 20 Hz and 20.7 kHz.
    full_scale_db_spl : float, default=90.302
        The level of a full-scale sine.
    match_level : bool, default=True
        Divide each clip by its peak. Otherwise full scale is 1.0, or the integer type's range.
    align : bool, default=True
        Remove the test's delay.
    max_delay_s : float, default=None
        The largest delay that is looked for, late or early. None looks everywhere.
    follow_drift : bool, default=False
        Also follow a delay that changes. Audio that the test dropped counts as silence.
    center : bool, default=False
        Centre the first frame on the first sample and cover the last, padding with silence.
        Otherwise only whole frames are taken, and up to a hop at the end goes unheard.
    channels : {"mono", "stereo"}, default="mono"
        ``"stereo"`` adds an axis of planes before the frames: left, right and side (half their
        difference), or a single plane where both clips are mono.
    resample : bool, default=True
        If False, a pair is analysed at the higher of its own two rates, up to ``sample_rate``, in
        frames that last as long as they would there. Single clips are always resampled.
    remove_rumble : bool, default=False
        Take out an offset, and rumble up to about 15 Hz.
    fine_structure : bool, default=False
        Add a plane that follows pitch and, in stereo, another that follows which ear leads. There
        is then an axis of planes in mono too.
    n_jobs : int, default=None
        Parallel jobs, as in joblib.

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
        self.n_jobs = n_jobs

    def settings(self) -> Settings:
        """Check the parameters, and return them as the scoring core takes them."""
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def fit(self, X: object = None, y: object = None) -> Self:
        """Check the parameters; nothing is learned."""
        self.settings()
        return self

    def transform(self, X: Pairs | Iterable[Clip] | Clip) -> list[NDArray]:
        """Analyse pairs, or single clips.

        Returns
        -------
        frames : list of float32 arrays, in Pa
            ``(2, n_frames, n_bands)`` for each pair, or ``(n_frames, n_bands)`` for each clip.
        """
        settings = self.settings()
        items = check_items(X)
        n_tasks = 1 if len(items) == 1 else min(len(items), 4 * effective_n_jobs(self.n_jobs))
        if n_tasks == 1 or effective_n_jobs(self.n_jobs) == 1:
            results = _analyse(settings, items, 0)
        else:
            # Neighbours stay together, so that they share their reference's analysis.
            bounds = np.linspace(0, len(items), n_tasks + 1).astype(int).tolist()
            parts = Parallel(n_jobs=self.n_jobs)(
                delayed(_analyse)(
                    settings, [(*map(_portable, i),) for i in items[first:last]], first
                )
                for first, last in pairwise(bounds)
            )
            results = [result for part in parts for result in part]
        for index, result in enumerate(results):
            for note in result.notes:
                warn(message_of(note).about(_kind(items[index]), index))
        return [result.frames for result in results]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags


def _kind(item: tuple[Clip, ...]) -> str:
    return "Pair" if len(item) == 2 else "Clip"


def _portable(clip: Clip) -> Clip:
    """A worker may be in another folder, and cannot share an open file."""
    if is_path(clip):
        return Path(os.fsdecode(clip)).absolute()
    return copy(as_clip(clip, None)) if is_file(clip) else clip


def _analyse(settings: Settings, items: list[tuple[Clip, ...]], first: int) -> list[Analysis]:
    analyser = Analyser(settings, keep_arrays=True)
    results = []
    for index, item in enumerate(items, start=first):
        with errors_about(_kind(item), index):
            results.append(analyser.pair(*item) if len(item) == 2 else analyser.clip(*item))
    return results
