"""What every metric offers."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from skpercept._scoring import FrameMetric, Metric, frame_lengths, info_of, labelled
from skpercept._utils import Message
from skpercept.metrics._calibration import apply_calibration, fit_calibration, pearson
from skpercept.transformers import (
    FrameEstimator,
    FramePairs,
    Frames,
    FramesLike,
    check_frame_pairs,
    check_frames,
)

# A long pair is mapped in blocks of this many frames, to limit the memory.
_BLOCK_FRAMES = 4096


class BaseMetric(FrameEstimator):
    """A map ``f`` of frames into perceptual space, and the distance that it gives to a pair.

    ``X`` is a sequence with one array ``(2, n_frames, n_bands)`` for each pair, reference first,
    as the transformers return it. ``y`` is dissimilarity: larger is more different.

    A subclass implements ``f`` as the method ``_map``.
    """

    # With metadata routing on, fit receives the groups without a call of set_fit_request.
    __metadata_request__fit: ClassVar = {"groups": True}
    _takes_only_pressures: ClassVar[bool] = False

    def fit(
        self, X: FramePairs, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Learn the increasing curve with which ``predict`` puts distances on the scale of ``y``.

        Parameters
        ----------
        X : sequence of arrays of shape (2, n_frames, n_bands)
            The frames of each pair.
        y : array of shape (n_pairs,), default=None
            Dissimilarity ratings. Without them, nothing is learned.
        groups : array of shape (n_pairs,), default=None
            Ignored, because this fit holds no clips out.

        Returns
        -------
        self : estimator
        """
        pairs = self._check_pairs(X, reset=True)
        ratings = None if y is None else check_ratings(y, len(pairs))
        self.n_features_in_ = pairs[0].shape[-1]
        self.__dict__.pop("calibration_", None)
        if ratings is not None:
            self.calibration_ = fit_calibration(self._distances(pairs), ratings)
        return self

    def transform(self, X: FramesLike) -> Frames | list[Frames]:
        """Map frames into perceptual space.

        Parameters
        ----------
        X : array of shape (..., n_frames, n_bands), or a list of them

        Returns
        -------
        mapped : array, or list of arrays
            In the same form as ``X``.
        """
        check_is_fitted(self)
        frames = check_frames(X, **self._expectations())
        if isinstance(frames, list):
            return list(map(self._map_with_info, frames))
        return self._as_output(self._map_with_info(frames), X)

    def pair_distance(self, X: FramePairs) -> NDArray[np.float64]:
        """Return each pair's raw distance, which is 0 for identical frames.

        Unlike ``predict``, it is never put on the scale of the ratings. Each metric's class says
        how it computes the distance.

        Parameters
        ----------
        X : sequence of arrays of shape (2, n_frames, n_bands)

        Returns
        -------
        distances : array of shape (n_pairs,)
        """
        check_is_fitted(self)
        return self._distances(self._check_pairs(X))

    def predict(self, X: FramePairs) -> NDArray[np.float64]:
        """Return each pair's distance on the scale of ``y``, or raw if no ratings were fitted.

        Parameters
        ----------
        X : sequence of arrays of shape (2, n_frames, n_bands)

        Returns
        -------
        predictions : array of shape (n_pairs,)
        """
        distance = self.pair_distance(X)
        if not hasattr(self, "calibration_"):
            return distance
        return apply_calibration(distance, self.calibration_)

    def score(self, X: FramePairs, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Pearson's r between ``predict(X)`` and ``y``.

        Parameters
        ----------
        X : sequence of arrays of shape (2, n_frames, n_bands)
        y : array of shape (n_pairs,)
            Dissimilarity ratings.
        sample_weight : array of shape (n_pairs,), default=None

        Returns
        -------
        r : float
            NaN if the predictions or the ratings are constant.
        """
        predicted = self.predict(X)
        ratings = check_ratings(y, len(predicted), allow_constant=True)
        return pearson(predicted, ratings, sample_weight)

    def difference(self, pair: ArrayLike) -> Frames:
        """Return ``f(test) - f(reference)`` for one pair, of shape ``(n_frames, n_bands)``."""
        check_is_fitted(self)
        return self._difference(np.asarray(self._check_pairs([pair])[0]))

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        """Return raw distances as similarities from 0 to 100, or None without such a scale."""
        return None

    def rating(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        """Return raw distances as ratings on the listeners' scale, or None if that is unknown."""
        return None

    def scoring_metric(self) -> Metric:
        """Return the metric in the form that ``Scorer`` uses, which needs no scikit-learn.

        :meta private:
        """
        return _EstimatorMetric(self)

    def _map(self, frames: Frames) -> Frames:
        raise NotImplementedError

    def _map_with_info(self, frames: Frames) -> Frames:
        return labelled(self._map(np.asarray(frames)), info_of(frames))

    def _difference(self, pair: Frames) -> Frames:
        return self._map(pair[1]) - self._map(pair[0])

    def _distances(self, pairs: list[Frames]) -> NDArray[np.float64]:
        return check_distances(self._mean_lengths(pairs))

    def _mean_lengths(self, pairs: list[Frames]) -> NDArray[np.float64]:
        means = np.zeros(len(pairs))
        for index, pair in enumerate(map(np.asarray, pairs)):
            n_frames = pair.shape[1]
            for start in range(0, n_frames, _BLOCK_FRAMES):
                step = self._difference(pair[:, start : start + _BLOCK_FRAMES])
                means[index] += frame_lengths(step).sum() / n_frames
        return means

    def _expectations(self, *, reset: bool = False) -> dict[str, Any]:
        return {
            "owner": type(self).__name__,
            "n_bands": None if reset else getattr(self, "n_features_in_", None),
            "non_negative": self._takes_only_pressures,
        }

    def _check_pairs(self, X: FramePairs, *, reset: bool = False) -> list[Frames]:
        return check_frame_pairs(X, **self._expectations(reset=reset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags


class _EstimatorMetric(FrameMetric):
    """Gives a frame-wise estimator the methods that ``Scorer`` calls."""

    def __init__(self, estimator: BaseMetric) -> None:
        self._estimator = estimator

    def mapped(self, frames: Frames) -> Frames:
        return self._estimator.transform([frames])[0]

    def difference(self, pair: Frames) -> Frames:
        return self._estimator.difference(pair)

    def distance(self, pair: Frames) -> float:
        return float(self._estimator.pair_distance([pair])[0])

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        return self._estimator.similarity(distance)


def check_distances(distances: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the distances, or raise an error if one has overflowed."""
    if len(bad := np.flatnonzero(~np.isfinite(distances))):
        message = Message("Its values are so large that its distance overflows.")
        raise ValueError(message.about("Pair", int(bad[0])))
    return distances


def check_ratings(
    y: ArrayLike | None, n_pairs: int, *, allow_constant: bool = False
) -> NDArray[np.float64]:
    """Return ``y`` as one finite float for each pair."""
    if y is None:
        raise ValueError("This metric learns from ratings, so it requires y: one for each pair.")
    try:
        ratings = np.asarray(y, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must hold one number for each pair: {error}") from error
    if ratings.ndim == 2 and ratings.shape[1] == 1:
        ratings = ratings[:, 0]
    if ratings.ndim != 1:
        raise ValueError(f"y must hold one number for each pair, but has shape {ratings.shape}.")
    if len(ratings) != n_pairs:
        raise ValueError(
            f"X and y differ in length: X has {n_pairs} pairs and y has {len(ratings)} ratings."
        )
    if len(bad := np.flatnonzero(~np.isfinite(ratings))):
        raise ValueError(f"Pair {bad[0]} has a rating that is NaN or infinite ({len(bad)} in all).")
    if not allow_constant and not np.ptp(ratings):
        raise ValueError(
            f"The ratings are constant: every one is {ratings[0]:g}. At least two must differ."
        )
    return ratings
