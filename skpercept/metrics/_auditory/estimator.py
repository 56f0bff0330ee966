"""The shipped metric."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from skpercept._frames import Frames, check_frame_pairs
from skpercept._scoring.analysis import silent_reference_note
from skpercept._scoring.auditory import FRAME_RATE_HZ, AuditoryDistance
from skpercept._scoring.settings import check_flag
from skpercept.exceptions import warn
from skpercept.hearing._auditory.parameters import Parameters, load_parameters
from skpercept.metrics._auditory.fit import Parts, adapt
from skpercept.metrics._base import BaseMetric, check_ratings
from skpercept.metrics._calibration import apply_calibration, fit_calibration, pearson
from skpercept.metrics._folds import clip_labels, require_clips


class AuditoryMetric(BaseMetric):
    """A distance that agrees with listeners as shipped, and that ``fit`` adapts to your own test.

    Each clip is mapped to seven views: loudness, its modulation, its decays, the shape of its
    envelope, spectral contrast, and stereo balance and width. The distance is a weighted norm of
    their differences. ``make_metric("auditory")`` puts it behind the analysis that it was made
    for; it also takes the frames of any other ``CochlearBandTransformer``.

    ``transform`` gives each clip's weighted views side by side, 48 bands for each.

    Parameters
    ----------
    parameters : str, default="auditory-v1"
        The shipped parameter set. A name always gives the same scores.
    match_level : bool, default=True
        Remove each clip's overall level. If False, the transformer must not match levels either.
    frame_rate_hz : float, default=93.75
        The transformer's ``sample_rate / hop_length``.
    asymmetric : bool, default=True
        Let ``fit`` weigh added and missing sound differently. If False, the fitted metric is
        still a true distance.
    shrinkage : float, default=1.0
        How firmly ``fit`` holds to the shipped weights. Doubling it is like halving the ratings.
    scale : (worst, best), default=None
        The listeners' own scale, as ``load_ratings`` gives it. With it, and ``y`` as its
        ``target``, results carry the predicted ``rating``.
    random_state : int, default=None
        Accepted like that of the other trained metrics. This fit draws no random numbers.
    n_jobs : int, default=None
        Parallel jobs for the part of ``fit`` that reads the frames.

    Attributes
    ----------
    weights_ : array of shape (7, 2, 3)
        Fitted weights by view; by added or missing; and by low, middle or high frequencies.
    symmetric_ : bool
        False if the fit weighs added and missing sound differently: swapping reference and test
        then changes the distance.
    calibration_ : array of shape (3,)
        The offset, slope and knee of ``predict``.

    Examples
    --------
    >>> import numpy as np
    >>> from skpercept import make_metric
    >>> clip = np.random.default_rng(0).standard_normal(24000)
    >>> same, clipped = make_metric("auditory").predict([(clip, clip), (clip, np.sign(clip))])
    >>> bool(same == 0 < clipped)
    True
    """

    _takes_only_pressures: ClassVar[bool] = True

    def __init__(
        self,
        *,
        parameters: str = "auditory-v1",
        match_level: bool = True,
        frame_rate_hz: float = FRAME_RATE_HZ,
        asymmetric: bool = True,
        shrinkage: float = 1.0,
        scale: Sequence[float] | None = None,
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.parameters = parameters
        self.match_level = match_level
        self.frame_rate_hz = frame_rate_hz
        self.asymmetric = asymmetric
        self.shrinkage = shrinkage
        self.scale = scale
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: ArrayLike | None = None, groups: ArrayLike | None = None) -> Self:
        """Adapt the weights to dissimilarities ``y``, starting from the shipped ones.

        Pairs of one clip, by ``groups`` or by their reference, count as less evidence than
        independent pairs. Without ``y`` the metric stays as shipped.
        """
        parameters = self._parameters()
        pairs = self._check_pairs(X, reset=True)
        ratings = None if y is None else check_ratings(y, len(pairs))
        if ratings is not None:
            clips = clip_labels(pairs, groups)
            require_clips(int(clips.max()) + 1)
        for name in ("weights_", "symmetric_", "calibration_"):
            self.__dict__.pop(name, None)
        self.n_features_in_ = pairs[0].shape[-1]
        if ratings is None:
            return self
        shipped = self.plain()
        parts = Parts(
            Parallel(n_jobs=self.n_jobs, prefer="threads")(map(delayed(shipped.parts), pairs)),
            parameters.pooling,
        )
        # Three standard errors below zero: chance does not explain it.
        if pearson(parts.distances(shipped.weights)[0], ratings) < -min(3 / len(pairs) ** 0.5, 0.9):
            warnings.warn(
                "y falls as the pairs differ more, so the fit has learned nothing. y must be "
                "dissimilarity, such as 100 - score; load_ratings gives it as target.",
                stacklevel=2,
            )
        self.weights_ = adapt(
            parts,
            ratings,
            clips,
            shipped.weights,
            asymmetric=self.asymmetric,
            shrinkage=self.shrinkage,
        )
        self.symmetric_ = self.plain().symmetric
        self.calibration_ = fit_calibration(parts.distances(self.weights_)[0], ratings)
        return self

    def difference(self, pair: Any) -> Frames:
        """Return each band's share of each frame's distance, ``(n_frames, 48)``.

        It is positive where the test is the louder.
        """
        return self.plain().explain(self._check_pairs([pair])[0]).difference

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        """Return distances as similarities from 0 to 100, where 100 is identical."""
        return self.plain().similarity(distance)

    def rating(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        """Return raw distances as ratings within ``scale``; None without that, or without a fit."""
        if self.scale is None or not hasattr(self, "calibration_"):
            return None
        return np.interp(apply_calibration(distance, self.calibration_), (0, 100), self.scale[::-1])

    def plain(self) -> AuditoryDistance:
        """Check the parameters and the fitted values; return the metric as the core takes it."""
        parameters = self._parameters()
        weights = parameters.shipped_weights()
        if vars(self).keys() & {"weights_", "symmetric_", "calibration_"}:
            weights, shape = getattr(self, "weights_", np.empty(0)), weights.shape
            if not (
                isinstance(weights, np.ndarray)
                and (weights.dtype.kind, weights.shape) == ("f", shape)
                and np.all((weights >= 0) & (weights < 1e20))
            ):
                raise ValueError(
                    f"AuditoryMetric.weights_ is not numbers of shape {shape} within range, as "
                    f"a fit of {self.parameters} gives."
                )
        return AuditoryDistance(parameters, weights, self.match_level, self.frame_rate_hz)

    def _parameters(self) -> Parameters:
        for name, low, high in (("frame_rate_hz", 1, 48000), ("shrinkage", 1e-6, 1e12)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not low <= float(value) <= high:
                raise ValueError(f"{name} must be a number from {low} to {high}, not {value!r}.")
        for name in ("match_level", "asymmetric"):
            check_flag(name, getattr(self, name))
        ends = np.asarray((0, 1) if self.scale is None else self.scale)
        if ends.dtype.kind not in "fiu" or ends.shape != (2,) or not 0 < np.ptp(ends) < np.inf:
            raise ValueError(f"scale must be (worst, best), such as (1, 5), not {self.scale!r}.")
        return load_parameters(str(self.parameters))

    def _distances(self, pairs: list[Frames]) -> NDArray[np.float64]:
        for index, pair in enumerate(pairs):
            if self.match_level and not pair[0].any() and pair[1].any():
                warn(f"Pair {index}: {silent_reference_note('the reference')}")
        return np.array(list(map(self.plain().distance, pairs)))

    def _map(self, frames: Frames) -> Frames:
        # A clip never has two planes, so a first axis of two is a pair.
        if frames.ndim > 3 or (frames.ndim == 3 and len(frames) == 2):
            return np.stack([self._map(clip) for clip in frames])
        return self.plain().mapped(frames)

    def _check_pairs(self, X: Any, *, reset: bool = False) -> list[Frames]:
        return check_frame_pairs(X, stereo=True, **self._expectations(reset=reset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags
