"""The shipped metric."""

import warnings
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from joblib import Parallel, delayed
from numpy.typing import ArrayLike, NDArray
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils import Tags

from skpercept._frames import Frames, check_frame_pairs, check_frames
from skpercept._scoring import auditory as core
from skpercept.hearing._auditory.parameters import Parameters, load_parameters
from skpercept.hearing._auditory.v1 import N_BANDS, VIEWS, Percept
from skpercept.metrics._auditory.fit import Parts, adapt
from skpercept.metrics._base import BaseMetric, check_ratings
from skpercept.metrics._calibration import fit_calibration, pearson
from skpercept.metrics._folds import clip_labels, require_clips
from skpercept.transformers._cochlear import CochlearBandTransformer

FRAME_RATE_HZ = 48000 / 512


class AuditoryMetric(BaseMetric):
    """A distance that agrees with listeners as shipped, and that ``fit`` adapts to your own test.

    Each clip is mapped to seven views: loudness, its modulation, its decays, the shape of its
    envelope, spectral contrast, and stereo balance and width. The distance is a weighted norm of
    their differences. ``make_metric("auditory")`` puts it behind the analysis that it was made
    for; it also takes the frames of any other ``CochlearBandTransformer``.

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
        random_state: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.parameters = parameters
        self.match_level = match_level
        self.frame_rate_hz = frame_rate_hz
        self.asymmetric = asymmetric
        self.shrinkage = shrinkage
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
        parts = Parts(
            Parallel(n_jobs=self.n_jobs, prefer="threads")(map(delayed(self._parts), pairs)),
            parameters.pooling,
        )
        # Three standard errors below zero: chance does not explain it.
        if pearson(parts.distances(self._weights())[0], ratings) < -min(3 / len(pairs) ** 0.5, 0.9):
            warnings.warn(
                "y falls as the pairs differ more, so the fit has learned nothing. y must be "
                "dissimilarity, such as 100 - score; load_ratings gives it as target.",
                stacklevel=2,
            )
        self.weights_ = adapt(
            parts,
            ratings,
            clips,
            self._weights(),
            asymmetric=self.asymmetric,
            shrinkage=self.shrinkage,
        )
        self.symmetric_ = _is_symmetric(self.weights_)
        self.calibration_ = fit_calibration(parts.distances(self.weights_)[0], ratings)
        return self

    def transform(self, X: Any) -> Frames | list[Frames]:
        """Map frames into perceptual space: ``(..., n_frames, 7 * 48)``, view after view.

        An item is a pair, or one clip's frames. The views are weighted, by the mean of the
        weights for added and missing sound, and a stereo item's planes are merged.
        """
        frames = check_frames(X, **self._expectations())
        return list(map(self._map, frames)) if isinstance(frames, list) else self._map(frames)

    def difference(self, pair: Any) -> Frames:
        """Return each band's share of each frame's distance, ``(n_frames, 48)``.

        It is positive where the test is the louder.
        """
        return self._explain(self._check_pairs([pair])[0])[1]

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        """Return distances as similarities from 0 to 100, where 100 is identical."""
        parameters = self._parameters()
        ratio = np.asarray(distance, dtype=np.float64) / parameters.midpoint
        return 100 / (1 + ratio**parameters.steepness)

    def _parameters(self) -> Parameters:
        for name, low, high in (("frame_rate_hz", 1, 48000), ("shrinkage", 1e-6, 1e12)):
            value = getattr(self, name)
            if not isinstance(value, Real) or not low <= float(value) <= high:
                raise ValueError(f"{name} must be a number from {low} to {high}, not {value!r}.")
        for name in ("match_level", "asymmetric"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        return load_parameters(str(self.parameters))

    def _check_loaded_state(self) -> None:
        """Refuse a model file whose fitted values could not have come from ``fit``."""
        self._parameters()
        shapes = {"weights_": (len(VIEWS), 2, 3), "calibration_": (3,)}
        if not vars(self).keys() & {*shapes, "symmetric_"}:
            return
        for name, shape in shapes.items():
            value = getattr(self, name, None)
            if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or value.shape != shape:
                raise ValueError(f"AuditoryMetric.{name} is not numbers of shape {shape}")
        if not np.all((self.weights_ >= 0) & (self.weights_ < 1e20)):
            raise ValueError("AuditoryMetric.weights_ is out of range")
        if self.calibration_[1:].min() <= 0:
            raise ValueError("AuditoryMetric.calibration_ is not increasing")
        if getattr(self, "symmetric_", None) is not _is_symmetric(self.weights_):
            raise ValueError("AuditoryMetric.symmetric_ disagrees with the weights")

    def _weights(self) -> NDArray:
        if hasattr(self, "weights_"):
            return self.weights_
        return self._parameters().weights[:, None, None] * np.ones((2, 3))

    def _percept(self, clip: Frames) -> Percept:
        planes = clip if clip.ndim == 3 else clip[None]
        if len(planes) not in (1, 3):
            raise ValueError(f"A clip has one plane of frames or three, not {len(planes)}.")
        return Percept(
            planes,
            self._parameters().hearing,
            frame_rate_hz=self.frame_rate_hz,
            match_level=self.match_level,
        )

    def _parts(self, pair: Frames) -> list[NDArray]:
        reference, test = map(self._percept, pair)
        return core.distance_parts(reference, test, self._parameters())

    def _curves(self, pair: Frames, out: NDArray | None = None) -> NDArray:
        parameters = self._parameters()
        views = core.paired_views(*(core.stretches(self._percept(clip)) for clip in pair))
        by_band = core.band_weights(self._weights(), parameters)
        return core.view_curves(views, pair.shape[-2], by_band, out)

    def _distances(self, pairs: list[Frames]) -> NDArray[np.float64]:
        pooling = self._parameters().pooling
        return np.array([core.pool(self._curves(pair), pooling) for pair in pairs])

    def _explain(self, pair: Frames) -> tuple[float, Frames, Frames]:
        """The distance, its map and its course over time, from one pass."""
        shares = np.zeros((pair.shape[-2], N_BANDS), dtype=np.float32)
        curves = self._curves(pair, shares)
        return core.pool(curves, self._parameters().pooling), shares, curves.sum(axis=0)

    def _pairwise(self, clips: list[Frames]) -> NDArray[np.float64]:
        """The distance from every clip to every other, mapping each once."""
        parameters = self._parameters()
        by_band = core.band_weights(self._weights(), parameters)
        mapped = [list(core.stretches(self._percept(clip))) for clip in clips]
        matrix = np.zeros((len(clips), len(clips)))
        symmetric = getattr(self, "symmetric_", True)
        for i, j in np.ndindex(matrix.shape):
            if j < i and symmetric:
                matrix[i, j] = matrix[j, i]
            elif i != j:
                views = core.paired_views(mapped[i], mapped[j])
                curves = core.view_curves(views, clips[i].shape[-2], by_band)
                matrix[i, j] = core.pool(curves, parameters.pooling)
        return matrix

    def _map(self, frames: Frames) -> Frames:
        # A clip has one plane or three, so a first axis of two is a pair.
        if frames.ndim > 3 or (frames.ndim == 3 and len(frames) == 2):
            return np.stack([self._map(clip) for clip in frames])
        by_band = core.band_weights(self._weights(), self._parameters()).mean(axis=1)
        out = np.zeros((frames.shape[-2], len(VIEWS), N_BANDS), dtype=np.float32)
        for stretch, views in core.stretches(self._percept(frames)):
            for index, view in enumerate(views):
                out[stretch, index] = view * by_band[index]
        return out.reshape(len(out), -1)

    def _check_pairs(self, X: Any, *, reset: bool = False) -> list[Frames]:
        return check_frame_pairs(X, stereo=True, **self._expectations(reset=reset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


def _is_symmetric(weights: NDArray) -> bool:
    return bool(np.array_equal(weights[:, 0], weights[:, 1]))


def auditory_front_end() -> CochlearBandTransformer:
    """The analysis that the shipped parameters were made for. The metric matches levels itself."""
    return CochlearBandTransformer(
        sample_rate=48000,
        n_bands=N_BANDS,
        match_level=False,
        follow_drift=True,
        center=True,
        channels="stereo",
    )


def auditory_pipeline(**params: Any) -> Pipeline:
    """What ``make_metric("auditory", **params)`` returns."""
    return make_pipeline(auditory_front_end(), AuditoryMetric().set_params(**params))
