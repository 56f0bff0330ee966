"""The shipped metric."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import ClassVar, Self

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from skpercept._scoring import (
    FRAME_RATE_HZ,
    AuditoryDistance,
    Taste,
    check_flag,
    silent_reference_note,
)
from skpercept.exceptions import warn
from skpercept.hearing import Parameters, load_parameters
from skpercept.metrics._auditory.fit import Parts, adapt
from skpercept.metrics._auditory.taste import fit_taste
from skpercept.metrics._base import BaseMetric, check_ratings
from skpercept.metrics._calibration import apply_calibration, fit_calibration, pearson
from skpercept.metrics._folds import clip_labels, require_clips
from skpercept.transformers import FramePairs, Frames, check_frame_pairs

_FITTED = ("weights_", "taste_", "symmetric_", "calibration_")


class AuditoryMetric(BaseMetric):
    """A distance that agrees with listeners as shipped, and that ``fit`` adapts to your own test.

    Each clip is mapped to several views, such as its loudness, modulation and spectral contrast,
    and the distance is a weighted sum of norms of their differences. ``make_metric("auditory")``
    gives the newest parameter set behind the analysis that it was made for. ``transform`` gives
    each clip's weighted views side by side, 48 bands for each.

    Parameters
    ----------
    parameters : str, default="auditory-v1"
        The shipped parameter set. A name always gives the same scores. "auditory-v1" takes the
        frames of any ``CochlearBandTransformer``; "auditory-v2" needs ``fine_structure``.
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
    weights_ : array of shape (n_views, 2, 3)
        Fitted weights by view; by added or missing; and by low, middle or high frequencies.
    taste_ : array of shape (2, n_views, 5)
        Only for an asymmetric fit of "auditory-v2": the usual share of the distance that each kind
        of damage has, and the exponent with which its share scales the distance.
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

    def fit(
        self, X: FramePairs, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Adapt the weights to dissimilarities ``y``, starting from the shipped ones.

        Pairs of one clip, by ``groups`` or by their reference, count as less evidence than
        independent pairs. Without ``y`` the metric stays as shipped.
        """
        self._parameters()
        pairs = self._check_pairs(X, reset=True)
        ratings = None if y is None else check_ratings(y, len(pairs))
        if ratings is not None:
            clips = clip_labels(pairs, groups)
            require_clips(int(clips.max()) + 1)
        for name in _FITTED:
            self.__dict__.pop(name, None)
        self.n_features_in_ = pairs[0].shape[-1]
        if ratings is None:
            return self
        shipped, run = self.plain(), Parallel(n_jobs=self.n_jobs, prefer="threads")
        if shipped.parameters.fine is None:
            pooling = np.array([view.pooling for view in shipped.parameters.views.values()])
            parts = Parts(run(map(delayed(shipped.parts), pairs)), pooling)
        else:  # With knees, the distance is linear in the weights only nearly.
            splits = np.array(run(map(delayed(shipped.split), pairs)))
            by_weight = (splits / shipped.weights)[:, :, None]
            parts = Parts(list(map(list, by_weight)), np.ones(len(shipped.weights)))
        before = parts.distances(shipped.weights)[0]
        # Three standard errors below zero: chance does not explain it.
        if pearson(before, ratings) < -min(3 / len(pairs) ** 0.5, 0.9):
            warnings.warn(
                "y falls as the pairs differ more, so the fit has learned nothing. y must be "
                "dissimilarity, such as 100 - score; load_ratings gives it as target.",
                stacklevel=2,
            )
        if shipped.parameters.fine and self.asymmetric:
            taste = fit_taste(splits, ratings, shrinkage=self.shrinkage)
            after = before * taste.factor(splits)
            scale = before.mean() / after.mean() if after.any() else 1.0
            self.weights_, self.taste_, after = (
                scale * shipped.weights,
                np.array(taste),
                scale * after,
            )
        else:
            self.weights_ = adapt(
                parts,
                ratings,
                clips,
                shipped.weights,
                asymmetric=self.asymmetric,
                shrinkage=self.shrinkage,
            )
            after = np.array(run(map(delayed(self.plain().distance), pairs)))
        self.symmetric_ = self.plain().symmetric
        self.calibration_ = fit_calibration(after, ratings)
        return self

    def difference(self, pair: ArrayLike) -> Frames:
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
        taste = None
        if vars(self).keys() & set(_FITTED):
            weights = self._fitted("weights_", weights.shape, 0, 1e20)
        if hasattr(self, "taste_"):
            taste = Taste(*self._fitted("taste_", (2, len(weights), 5), -100, 100))
            if taste.usual_shares.min() <= 0:
                raise ValueError("AuditoryMetric.taste_ has a share that is not positive.")
        return AuditoryDistance(parameters, weights, self.match_level, self.frame_rate_hz, taste)

    def _fitted(self, name: str, shape: tuple[int, ...], low: float, high: float) -> NDArray:
        value = getattr(self, name, None)
        if (
            isinstance(value, np.ndarray)
            and (value.dtype.kind, value.shape) == ("f", shape)
            and low <= value.min() <= value.max() < high
        ):
            return value
        raise ValueError(
            f"AuditoryMetric.{name} is not numbers of shape {shape} within range, as a fit of "
            f"{self.parameters} gives."
        )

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
        plain = self.plain()
        # A first axis of two is a pair, unless it is the two planes of fine structure in mono.
        if frames.ndim > 3 or (frames.ndim == 3 and len(frames) == 2 and not plain.parameters.fine):
            return np.stack(
                [(self._map if frames.ndim > 4 else plain.mapped)(clip) for clip in frames]
            )
        return plain.mapped(frames)

    def _check_pairs(self, X: FramePairs, *, reset: bool = False) -> list[Frames]:
        return check_frame_pairs(X, stereo=True, **self._expectations(reset=reset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags
