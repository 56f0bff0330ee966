"""``distance``, ``compare`` and ``pairwise_distances``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading.clips import Clip, has_rate, is_path
from skpercept.comparison._result import Comparison
from skpercept.comparison._scorer import Scorer


def distance(
    reference: Clip,
    test: Clip,
    *,
    sample_rate: float | None = None,
    metric: Any = "auditory",
    align: bool = True,
    match_level: bool = True,
) -> float:
    """Return how different two sounds are to a listener: 0.0 for identical audio.

    Parameters
    ----------
    reference, test : path, (array, rate), or array
        An array is 1-D, or 2-D with channels on either axis; float, or integer PCM.
    sample_rate : int, default=None
        The rate of bare arrays, which are refused without it.
    metric : name, model file or fitted Pipeline, default="auditory"
    align : bool, default=True
        Remove the test's delay.
    match_level : bool, default=True
        Remove a difference in level.

    Examples
    --------
    >>> sound = np.random.default_rng(0).standard_normal(16000)
    >>> distance(sound, -0.5 * sound, sample_rate=16000)
    0.0
    >>> distance(sound, sound.clip(-1, 1), sample_rate=16000, metric="bm") > 0
    True
    """
    clips = _with_rate(reference, sample_rate, "reference"), _with_rate(test, sample_rate, "test")
    return Scorer(metric, align=align, match_level=match_level).score(*clips).distance


def compare(
    reference: Clip,
    test: Clip,
    *,
    sample_rate: float | None = None,
    metric: Any = "auditory",
    align: bool = True,
    match_level: bool = True,
) -> Comparison:
    """Return the distance with its similarity, the delay, and where the sounds differ.

    The parameters are those of ``distance``.

    Examples
    --------
    >>> sound = np.random.default_rng(0).standard_normal(48000)
    >>> result = compare(sound, np.append(np.zeros(480), sound), sample_rate=48000)
    >>> result.metric, result.similarity, result.delay_ms
    ('auditory-v1', 100.0, 10.0)
    """
    clips = _with_rate(reference, sample_rate, "reference"), _with_rate(test, sample_rate, "test")
    return Scorer(metric, align=align, match_level=match_level).compare(*clips)


def pairwise_distances(
    clips: Iterable[Clip],
    *,
    sample_rate: float | None = None,
    metric: Any = "auditory",
    match_level: bool = True,
) -> NDArray[np.float64]:
    """Return the ``(n_clips, n_clips)`` distances, for scikit-learn's ``metric="precomputed"``.

    The clips must be of equal length. Each is analysed once, and none is shifted, so the matrix
    obeys the triangle inequality. With an asymmetric refit, rows are references and columns are
    tests. The other parameters are those of ``distance``.

    Examples
    --------
    >>> clips = np.random.default_rng(0).standard_normal((3, 8000))
    >>> pairwise_distances(clips, sample_rate=16000).shape
    (3, 3)
    """
    if is_path(clips) or has_rate(clips) or not np.iterable(clips):
        raise ValueError("pairwise_distances takes a sequence of clips, not a single one.")
    if hasattr(clips, "columns"):
        if len(clips.columns) != 1:
            raise ValueError("pairwise_distances takes one column of clips, not a whole DataFrame.")
        clips = np.asarray(clips)[:, 0]
    rated = [_with_rate(clip, sample_rate, f"clip {index}") for index, clip in enumerate(clips)]
    if not rated:
        raise ValueError("pairwise_distances needs at least one clip.")
    return Scorer(metric, match_level=match_level).pairwise(rated)


def _with_rate(clip: Any, sample_rate: float | None, role: str) -> Any:
    if is_path(clip) or has_rate(clip):
        return clip
    if not hasattr(clip, "__len__"):
        raise ValueError(f"The {role} is not a path or an array, but {type(clip).__name__}.")
    if sample_rate is None:
        raise ValueError(
            f"The {role} array has no sample rate: pass sample_rate=, or give it as (array, rate)."
        )
    return clip, sample_rate
