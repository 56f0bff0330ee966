"""``distance``, ``compare``, ``distances``, ``match_sources`` and ``pairwise_distances``."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import MetricLike
from skpercept._utils import message_of
from skpercept.audio import Clip, as_array, as_clip, has_rate, is_file, limits
from skpercept.comparison._mixtures import MixtureScorer
from skpercept.comparison._result import Comparison
from skpercept.comparison._scorer import Scorer
from skpercept.exceptions import warn


def distance(
    reference: Clip,
    test: Clip,
    *,
    sample_rate: float | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    follow_drift: bool = True,
    channel: int | None = None,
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
    max_delay_s : float, default=None
        The largest delay that is looked for. With ``None``, the metric's own setting applies, and
        by default that is no limit.
    follow_drift : bool, default=True
        Also follow a delay that changes, as in a call, if the metric does so. False allows one
        fixed delay and no more, so that a wrong rhythm or tempo counts.
    channel : int, default=None
        Score against only this channel of the reference. The first is 1.

    Returns
    -------
    distance : float

    Examples
    --------
    >>> sound = np.random.default_rng(0).standard_normal(16000)
    >>> distance(sound, -0.5 * sound, sample_rate=16000)
    0.0
    >>> distance(sound, sound.clip(-1, 1), sample_rate=16000, metric="bm") > 0
    True
    """
    clips = _one_clip(reference, sample_rate, "reference"), _one_clip(test, sample_rate, "test")
    scorer = Scorer(
        metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        follow_drift=follow_drift,
        channel=channel,
    )
    return scorer.distance(*clips)


def compare(
    reference: Clip,
    test: Clip,
    *,
    sample_rate: float | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    follow_drift: bool = True,
    channel: int | None = None,
) -> Comparison:
    """Return the distance with its similarity, the delay, and where the sounds differ.

    Parameters
    ----------
    reference, test, sample_rate, metric, align, match_level, max_delay_s, follow_drift, channel
        As in ``distance``.

    Returns
    -------
    result : Comparison

    Examples
    --------
    >>> sound = np.random.default_rng(0).standard_normal(48000)
    >>> result = compare(sound, np.append(np.zeros(480), sound), sample_rate=48000)
    >>> result.metric, result.similarity, result.delay_ms
    ('auditory-v3', 100.0, 10.0)
    """
    clips = _one_clip(reference, sample_rate, "reference"), _one_clip(test, sample_rate, "test")
    scorer = Scorer(
        metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        follow_drift=follow_drift,
        channel=channel,
    )
    return scorer.compare(*clips)


def distances(
    references: Iterable[Clip],
    tests: Iterable[Clip],
    *,
    sample_rate: float | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    follow_drift: bool = True,
    channel: int | None = None,
    lengths: Sequence[int] | NDArray[np.integer] | None = None,
) -> NDArray[np.float64]:
    """Return one distance for each item of a batch.

    Parameters
    ----------
    references, tests : list of clips, or array or tensor
        An array has the shape ``(n_clips, n_samples)`` or ``(n_clips, n_channels, n_samples)``.
    sample_rate, metric, align, match_level, max_delay_s, follow_drift, channel
        As in ``distance``.
    lengths : sequence, array or tensor of n_clips integers, default=None
        For a padded batch, the number of samples in each item before its padding. Both the
        reference and the test are cut to it, so they must be arrays at the same rate.

    Returns
    -------
    distances : array of shape (n_clips,)

    Examples
    --------
    >>> batch = np.random.default_rng(0).standard_normal((3, 8000))
    >>> distances(batch, 2 * batch, sample_rate=16000)
    array([0., 0., 0.])
    """
    sides = _items(references, sample_rate, "references"), _items(tests, sample_rate, "tests")
    if len(sides[0]) != len(sides[1]):
        raise ValueError(f"There are {len(sides[0])} references, but {len(sides[1])} tests.")
    scorer = Scorer(
        metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        follow_drift=follow_drift,
        channel=channel,
    )
    pairs = list(zip(*sides, strict=True))
    if lengths is not None:
        pairs = _without_padding(pairs, lengths)
    return np.array(scorer.distances(pairs), dtype=np.float64)


def match_sources(
    references: Iterable[Clip],
    estimates: Iterable[Clip],
    *,
    sample_rate: float | None = None,
    metric: MetricLike = "auditory",
    align: bool = True,
    match_level: bool = True,
    max_delay_s: float | None = None,
    follow_drift: bool = True,
    channel: int | None = None,
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """Assign a separator's estimates to the sources of one mixture, and score them.

    The assignment has the smallest sum of distances. All references share one gain, and so do all
    estimates. So a wrong balance between the sources counts, and a silent source costs what leaks
    into it. The distances therefore differ from those that ``distance`` gives for single pairs.

    Parameters
    ----------
    references, estimates : list of clips, or array or tensor
        An array has the shape ``(n_sources, n_samples)`` or ``(n_sources, n_channels, n_samples)``.
    sample_rate, metric, align, max_delay_s, follow_drift, channel
        As in ``distance``.
    match_level : bool, default=True
        Remove a difference in level that all estimates share. With False, there is no gain.

    Returns
    -------
    order : array of n_sources integers
        ``estimates[order[i]]`` goes with ``references[i]``.
    distances : array of shape (n_sources,)
        The distance of each reference from its estimate.

    Examples
    --------
    >>> sources = np.random.default_rng(0).uniform(-0.1, 0.1, (3, 8000))
    >>> order, distances = match_sources(sources, 2 * sources[[2, 0, 1]], sample_rate=16000)
    >>> order.tolist(), distances.tolist()
    ([1, 2, 0], [0.0, 0.0, 0.0])
    """
    sources = _items(references, sample_rate, "references")
    tests = _items(estimates, sample_rate, "estimates")
    if len(sources) != len(tests) or not sources:
        raise ValueError(
            "match_sources needs one estimate for each reference, and at least one. There are "
            f"{len(sources)} references and {len(tests)} estimates."
        )
    scorer = MixtureScorer(
        metric,
        sources=None,
        any_order=True,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay_s,
        follow_drift=follow_drift,
        channel=channel,
    )
    order, results = scorer.mixture_results(sources, tests)
    for index, result in enumerate(results):
        for finding in result.findings:
            warn(message_of(finding.message).about("Source", index))
    return np.array(order, dtype=np.intp), np.array([result.distance for result in results])


def pairwise_distances(
    clips: Iterable[Clip],
    *,
    sample_rate: float | None = None,
    metric: MetricLike = "auditory",
    match_level: bool = True,
) -> NDArray[np.float64]:
    """Return the ``(n_clips, n_clips)`` distances, for scikit-learn's ``metric="precomputed"``.

    Each clip is analysed once, and none is shifted, so the matrix obeys the triangle inequality.

    Parameters
    ----------
    clips : list of clips, or array or tensor
        They must be of equal length.
    sample_rate, metric, match_level
        As in ``distance``.

    Returns
    -------
    distances : array of shape (n_clips, n_clips)
        With an asymmetric refit, rows are references and columns are tests.

    Examples
    --------
    >>> clips = np.random.default_rng(0).standard_normal((3, 8000))
    >>> pairwise_distances(clips, sample_rate=16000).shape
    (3, 3)
    """
    items = _items(clips, sample_rate, "clips")
    if not items:
        raise ValueError("pairwise_distances needs at least one clip.")
    return Scorer(metric, match_level=match_level).pairwise(items)


def _items(batch: Iterable[Clip], sample_rate: float | None, role: str) -> list[Clip]:
    """The clips of a batch. A single clip is refused."""
    if hasattr(batch, "columns"):
        if len(batch.columns) != 1:
            raise ValueError(f"The {role} must be one column of clips, not a whole DataFrame.")
        batch = np.asarray(batch)[:, 0]
    if has_rate(batch) or is_file(batch) or hasattr(batch, "read") or not np.iterable(batch):
        raise ValueError(f"The {role} must be a sequence of clips, not a single one.")
    items = list(batch)
    shape = tuple(getattr(batch, "shape", ()))
    # One clip can be mistaken for a batch, as samples or as (n_samples, n_channels).
    if any(isinstance(item, Real) or getattr(item, "ndim", 1) == 0 for item in items[:1]) or (
        len(shape) == 2 and shape[1] <= limits.MAX_CHANNELS
    ):
        raise ValueError(
            f"The {role} look like one clip, of shape {shape or (len(items),)}. A batch is a list, "
            "(n_clips, n_samples) or (n_clips, n_channels, n_samples); one pair goes to distance."
        )
    return [as_clip(item, sample_rate, f"{role}[{i}]") for i, item in enumerate(items)]


def _without_padding(pairs: list[tuple[Clip, Clip]], lengths: object) -> list[tuple[Clip, Clip]]:
    counts = as_array(lengths, "lengths")
    if counts.shape != (len(pairs),) or (pairs and counts.dtype.kind not in "iu"):
        raise ValueError(
            f"lengths must be {len(pairs)} whole numbers of samples, not {lengths!r:.80}."
        )
    cut_pairs: list[tuple[Clip, Clip]] = []
    for index, ((reference, test), length) in enumerate(zip(pairs, counts.tolist(), strict=True)):
        are_arrays = isinstance(reference, tuple) and isinstance(test, tuple)
        if not are_arrays or reference[1] != test[1]:  # type: ignore[index]
            raise ValueError(
                f"Item {index}: with lengths, both clips must be arrays at the same sample rate."
            )
        cut_pairs.append(
            (_first_samples(reference, length, index), _first_samples(test, length, index))
        )
    return cut_pairs


def _first_samples(clip: Any, length: int, index: int) -> Clip:
    """Cut ``(array, rate)`` along its longer axis, which holds the samples."""
    samples, rate = clip
    if samples.ndim == 2 and samples.shape[0] > samples.shape[1]:
        samples = samples.T
    n_samples = samples.shape[-1]
    # With fewer samples than channels, the two axes would be read the other way round.
    fewest = 1 if samples.ndim == 1 or len(samples) == 1 else len(samples) + 1
    if not fewest <= length <= n_samples:
        raise ValueError(
            f"lengths[{index}] must be from {fewest} to {n_samples} samples, not {length}."
        )
    return samples[..., :length], rate


def _one_clip(clip: Clip, sample_rate: float | None, role: str) -> Clip:
    """The clip with its rate. A batch is refused."""
    shape = tuple(getattr(clip, "shape", ()))
    if isinstance(clip, list | tuple) and len(clip) > 2 and hasattr(clip[0], "__len__"):
        shape = len(clip), *(np.shape(clip[0]) or (len(clip[0]),))
    advice = "If it is a batch of clips, use skpercept.distances."
    if len(shape) > 2:
        raise ValueError(
            f"The {role} is not audio: a clip has one axis or two, not {shape}. {advice}"
        )
    if len(shape) == 2 and 2 < shape[0] <= shape[1]:
        message = f"The {role} array has {shape[0]} rows, which are taken as one clip's channels."
        if shape[0] > limits.MAX_CHANNELS:
            raise ValueError(f"{message} That is over the limit of {limits.MAX_CHANNELS}. {advice}")
        warn(f"{message} {advice} If they are channels, give it as (array, rate).")
    return as_clip(clip, sample_rate, role)
