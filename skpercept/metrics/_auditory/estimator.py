"""The auditory metric as a scikit-learn estimator."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from skpercept._scoring import (
    FRAME_RATE_HZ,
    AuditoryDistance,
    ShareFactor,
    auditory_distance_class,
    check_flag,
    info_of,
    labelled,
    silent_reference_note,
)
from skpercept.exceptions import warn
from skpercept.hearing import Parameters, load_parameters
from skpercept.metrics._auditory.reweighting import DistanceModel, fit_weights
from skpercept.metrics._auditory.share_regression import fit_share_factor
from skpercept.metrics._base import BaseMetric, check_ratings
from skpercept.metrics._calibration import apply_calibration, fit_calibration, pearson
from skpercept.metrics._folds import clip_labels, require_clips
from skpercept.transformers import FramePairs, Frames, check_frame_pairs

_FITTED = ("weights_", "taste_", "symmetric_", "calibration_")
# Frames and hops may differ by this factor from the metric's own before a warning is given. That
# admits 1024 and 512 samples at 44.1 kHz.
_FRAME_TOLERANCE = 1.15


class AuditoryMetric(BaseMetric):
    """A distance that agrees with listeners without a fit, and that ``fit`` adapts to your test.

    Each clip is mapped to several *views*, such as its loudness, modulation and spectral contrast.
    The distance combines a norm of the difference in each view. ``make_metric("auditory")`` gives
    a Pipeline with the newest version and the transformer that it needs. ``transform`` gives each
    clip's weighted views side by side, with 48 bands for each.

    Parameters
    ----------
    parameters : str, default="auditory-v1"
        The version of the metric. A name always gives the same scores. "auditory-v1" takes the
        frames of any ``CochlearBandTransformer``. Later versions need ``fine_structure=True``.
    match_level : bool, default=True
        Remove each clip's overall level. If False, the transformer must not match levels either.
    frame_rate_hz : float, default=93.75
        The frame rate of plain arrays. Frames from a transformer carry their own rate.
    asymmetric : bool, default=True
        If True, ``fit`` learns a factor on the distance (``taste_``), which can weigh added and
        missing sound differently. If False, it learns new ``weights_``, and the fitted metric is
        still a true distance. "auditory-v1" always learns weights.
    shrinkage : float, default=1.0
        How strongly ``fit`` stays near the unfitted metric. Doubling it has about the same effect
        as having half as many ratings.
    scale : (worst, best), default=None
        The listeners' own scale, as ``load_ratings`` gives it. With it, and with that table's
        ``target`` as ``y``, results carry the predicted ``rating``.
    random_state : int, default=None
        Accepted as in the other trained metrics. This fit draws no random numbers.
    n_jobs : int, default=None
        The number of parallel jobs for the part of ``fit`` that reads the frames.

    Attributes
    ----------
    weights_ : array of shape (n_views, 2, 3)
        The fitted weights: by view, by added or missing sound, and by low, middle or high
        frequencies. With a ``taste_``, they are the initial weights times a constant.
    taste_ : array of shape (2, n_views, 5)
        Only after an asymmetric fit of a version later than "auditory-v1". It holds the usual share
        of the distance that each kind of damage has, and the exponent with which that share scales
        the distance.
    symmetric_ : bool
        False if the fit weighs added and missing sound differently. Exchanging reference and test
        then changes the distance.
    calibration_ : array of shape (3,)
        The offset, slope and knee of the curve with which ``predict`` maps distances to ratings.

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
        """Adapt the metric to ratings, always starting from the initial weights.

        Parameters
        ----------
        X : sequence of arrays
            The frames of each pair.
        y : array of shape (n_pairs,), default=None
            Dissimilarity ratings: larger is more different. Without them, the metric is unfitted.
        groups : array of shape (n_pairs,), default=None
            Names that join different references into one clip. At least two clips are needed.
            When weights are learned, fewer clips keep them nearer to the initial ones.

        Returns
        -------
        self : estimator
        """
        self._checked_parameters()
        pairs = self._check_pairs(X, reset=True)
        if y is not None:
            ratings = check_ratings(y, len(pairs))
            n_clips = int(clip_labels(pairs, groups).max()) + 1
            require_clips(n_clips)
        for name in _FITTED:
            self.__dict__.pop(name, None)
        self.n_features_in_ = pairs[0].shape[-1]
        if y is None:
            return self
        if self.asymmetric and self.scoring_metric().learns_share_factor:
            before, after = self._fit_share_factor(pairs, ratings)
        else:
            before, after = self._fit_weights(pairs, ratings, n_clips)
        _warn_if_reversed(before, ratings)
        self.symmetric_ = self.scoring_metric().symmetric
        self.calibration_ = fit_calibration(after, ratings)
        return self

    def _fit_share_factor(self, pairs: list[Frames], ratings: NDArray) -> tuple[NDArray, NDArray]:
        """Set ``taste_`` and ``weights_``, and return the distances before and after."""
        shipped = self.scoring_metric()
        terms_by_kind = np.array(self._for_each(shipped.terms_by_kind, pairs))
        factor = fit_share_factor(terms_by_kind, ratings, shrinkage=self.shrinkage)
        before = terms_by_kind.sum(axis=(1, 2, 3))
        after = before * factor(terms_by_kind)
        # All weights are scaled alike, so that the mean distance stays as it was.
        scale = before.mean() / after.mean() if after.any() else 1.0
        self.weights_, self.taste_ = scale * shipped.weights, np.array(factor)
        return before, scale * after

    def _fit_weights(
        self, pairs: list[Frames], ratings: NDArray, n_clips: int
    ) -> tuple[NDArray, NDArray]:
        """Set ``weights_``, and return the distances before and after."""
        shipped = self.scoring_metric()
        model = DistanceModel(self._for_each(shipped.weight_sensitivities, pairs))
        self.weights_ = fit_weights(
            model,
            ratings,
            n_clips,
            shipped.weights,
            asymmetric=self.asymmetric,
            shrinkage=self.shrinkage,
        )
        after = np.array(self._for_each(self.scoring_metric().distance, pairs))
        return model.distances(shipped.weights)[0], after

    def _for_each(self, function: Callable[[Frames], Any], pairs: list[Frames]) -> list[Any]:
        # Only threads are used, because Dask would send the frames on without their rate.
        return Parallel(n_jobs=self.n_jobs, require="sharedmem")(map(delayed(function), pairs))

    def difference(self, pair: ArrayLike) -> Frames:
        """Return each band's share of each frame's distance, ``(n_frames, 48)``.

        It is positive where the test is louder than the reference.
        """
        return self.scoring_metric().explain(self._check_pairs([pair])[0]).difference

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        """Return distances as similarities from 0 to 100, where 100 is identical."""
        return self.scoring_metric().similarity(distance)

    def rating(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        """Return raw distances as ratings within ``scale``; None without that, or without a fit."""
        if self.scale is None or not hasattr(self, "calibration_"):
            return None
        return np.interp(apply_calibration(distance, self.calibration_), (0, 100), self.scale[::-1])

    def scoring_metric(self) -> AuditoryDistance:
        """Check the parameters and the fitted values, and return the distance that they define.

        :meta private:
        """
        parameters = self._checked_parameters()
        weights, factor = parameters.shipped_weights(), None
        if vars(self).keys() & set(_FITTED):
            weights = self._fitted("weights_", weights.shape, 0, 1e20)
        if hasattr(self, "taste_"):
            factor = ShareFactor(*self._fitted("taste_", (2, len(weights), 5), -100, 100))
            if factor.usual_shares.min() <= 0:
                raise ValueError("AuditoryMetric.taste_ has a share that is not positive.")
        version = auditory_distance_class(parameters.name)
        return version(parameters, weights, self.match_level, self.frame_rate_hz, factor)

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

    def _checked_parameters(self) -> Parameters:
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
        metric = self.scoring_metric()
        for index, pair in enumerate(pairs):
            notes = metric.notes(pair, "the reference")
            if (
                metric.amplifies_silence
                and self.match_level
                and not pair[0].any()
                and pair[1].any()
            ):
                notes.append(silent_reference_note("the reference"))
            for note in notes:
                warn(note.about("Pair", index))
        return np.array(list(map(metric.distance, pairs)))

    def _map_with_info(self, frames: Frames) -> Frames:
        info, metric = info_of(frames), self.scoring_metric()
        if info is not None:
            has_several_clips = info.is_pair
            info = replace(info, planes=None)
        else:
            # In a plain array, a first axis of two is a pair, unless it can be the two planes that
            # a mono clip with fine structure has.
            may_be_pair = len(frames) == 2 and not metric.settings.fine_structure
            has_several_clips = frames.ndim > 3 or (frames.ndim == 3 and may_be_pair)
        if has_several_clips:
            return labelled(np.stack([self._map_with_info(clip) for clip in frames]), info)
        return labelled(metric.weighted_views(frames), info)

    def _check_pairs(self, X: FramePairs, *, reset: bool = False) -> list[Frames]:
        pairs = check_frame_pairs(X, allow_planes=True, **self._expectations(reset=reset))
        infos = [replace(info, clip_key=None) for info in map(info_of, pairs) if info is not None]
        for info in dict.fromkeys(infos):  # Pairs that were analysed alike share one warning.
            self.warn_about_framing(info.frame_rate_hz, info.frame_duration_s)
        return pairs

    def warn_about_framing(self, frame_rate_hz: float, frame_duration_s: float) -> None:
        """Warn if frames with this timing do not suit the metric, or contradict its parameters.

        :meta private:
        """
        if (
            self.frame_rate_hz != FRAME_RATE_HZ
            and abs(self.frame_rate_hz / frame_rate_hz - 1) > 0.01
        ):
            warn(
                f"frame_rate_hz={self.frame_rate_hz:g} is ignored, because these frames carry "
                f"their own rate of {frame_rate_hz:.4g} Hz. The parameter is for plain arrays."
            )
        own = self.scoring_metric().settings
        ratio = frame_duration_s / own.frame_duration_s
        # A shorter hop is harmless, since the time constants follow the frame rate.
        if max(ratio, 1 / ratio, own.frame_rate_hz / frame_rate_hz) > _FRAME_TOLERANCE:
            warn(
                f"{self.parameters} was made for frames of {1000 * own.frame_duration_s:.0f} ms "
                f"with a hop of {1000 / own.frame_rate_hz:.0f} ms. These frames last "
                f"{1000 * frame_duration_s:.0f} ms with a hop of {1000 / frame_rate_hz:.0f} ms, so "
                "the distances are not on the usual scale. The transformer's sample_rate also sets "
                "the duration of its frames. To pass arrays at another rate, leave sample_rate as "
                "it is, and give each clip as (array, rate)."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def _warn_if_reversed(distances: NDArray, ratings: NDArray) -> None:
    # The limit is three standard errors of a correlation of 0, so chance does not explain it.
    if pearson(distances, ratings) < -min(3 / len(ratings) ** 0.5, 0.9):
        warnings.warn(
            "y falls as the pairs differ more, so this fit should not be used. y must be "
            "dissimilarity, such as 100 - score; load_ratings gives it as target.",
            stacklevel=3,
        )
