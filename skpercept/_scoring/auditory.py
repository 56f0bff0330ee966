"""The auditory distance: how the differences between two clips' views become one number.

1. Each clip is mapped to its views, one segment at a time.
2. The absolute difference in each view is pooled over bands, then time, then channels.
3. The pooled differences are weighted and combined into *terms*, one for each view, whose sum is
   the distance.

A refit can weigh *kinds of damage* differently. A kind is a view, a sign and a region. The sign is
"added" where the test is louder in that frame and band, and "missing" elsewhere. The regions are
low, middle and high frequencies. An array by kind has the shape ``(..., n_views, 2, 3)``.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring.frames import FRAME_RATE_HZ, Frames, unpack_frames
from skpercept._scoring.metric import Explanation
from skpercept._scoring.settings import Settings
from skpercept.hearing import (
    N_BANDS,
    Array,
    ClipFrames,
    MappedClip,
    Parameters,
    Views,
    apply_matrix,
    array_namespace,
    constant_like,
    power_mean,
)

# For a refit, a share counts from a tenth of its usual size up to ten times that size.
_SHARE_RANGE = 10
# ``explain`` needs every view's difference again once the distance is known. Up to this length,
# about 12 minutes, it keeps them. A longer pair is mapped a second time, to limit the memory.
_MAX_KEPT_FRAMES = 2**16


class ViewDifference(NamedTuple):
    """The difference in one view over one segment."""

    frames: slice
    view: int
    magnitude: Array
    """``(..., n_channels, n_frames, N_BANDS)``. A long-term view has a single frame."""
    is_added: Array
    """True in the frames and bands where the test is louder than the reference."""


class ShareFactor(NamedTuple):
    """A factor on the distance that depends on the kinds of damage in it. A refit learns it.

    The factor is the product of ``(share / usual_share) ** exponent`` over all ``shares``. Both
    arrays are ``(n_views, 5)``.
    """

    usual_shares: NDArray
    exponents: NDArray

    def __call__(self, terms_by_kind: Array) -> Array:
        logs = log_relative_shares(terms_by_kind, self.usual_shares)
        weighted = logs * constant_like(self.exponents, logs)
        return array_namespace(logs).exp(weighted.sum(axis=(-2, -1)))


def shares(terms_by_kind: Array) -> Array:
    """Return shares of the distance, ``(..., n_views, 5)``: two by sign, then three by region."""
    by_sign, by_region = terms_by_kind.sum(axis=-1), terms_by_kind.sum(axis=-2)
    distance = terms_by_kind.sum(axis=(-3, -2, -1))[..., None, None]
    return array_namespace(distance).concatenate([by_sign, by_region], -1) / (distance + 1e-9)


def log_relative_shares(terms_by_kind: Array, usual_shares: NDArray) -> Array:
    """Return the log of each share over its usual size, limited in both directions."""
    relative = shares(terms_by_kind) / constant_like(usual_shares, terms_by_kind)
    return array_namespace(relative).log(relative.clip(max=_SHARE_RANGE) + 1 / _SHARE_RANGE)


@dataclass(frozen=True, eq=False)
class AuditoryDistance:
    """What all versions of the auditory distance share. A version gives ``map`` and ``_terms``."""

    parameters: Parameters
    weights: NDArray
    """A weight for each kind of damage."""
    match_level: bool = True
    frame_rate_hz: float = FRAME_RATE_HZ
    """The rate of plain arrays. Frames from an ``Analyser`` carry their own rate."""
    share_factor: ShareFactor | None = None

    settings: ClassVar[Settings]
    """The analysis that this version was made for."""
    learns_share_factor: ClassVar[bool] = True
    """Whether an asymmetric refit learns a ``ShareFactor``, or else new weights."""
    framewise: ClassVar[bool] = False

    def map(self, clip: ClipFrames) -> MappedClip:
        """Return the views of a clip, or of a batch of clips."""
        raise NotImplementedError

    def _terms(self, pooled: Array) -> Array:
        """Turn each view's pooled difference, ``(..., n_views)``, into its term of the distance."""
        raise NotImplementedError

    def distance(self, pair: Frames) -> float:
        return float(self._final_terms(self._differences_of(pair))[1].sum(axis=-1))

    def between(self, reference: MappedClip, test: MappedClip) -> Array:
        """Return the distance between two mapped clips, or one for each item of two batches."""
        # A mono clip has no views of the relation between channels, which is the same as zeros.
        pair = (
            (frames, {name: (a.get(name, 0), b.get(name, 0)) for name in a | b})
            for (frames, a), (_, b) in zip(reference, test, strict=True)
        )
        return self._final_terms(self._differences(pair))[1].sum(axis=-1)

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        mapped = [list(self.map(self._unpack(clip, is_pair=False))) for clip in clips]
        matrix = np.zeros((len(clips), len(clips)))
        for i, j in np.ndindex(matrix.shape):
            if j < i and self.symmetric:
                matrix[i, j] = matrix[j, i]
            elif i != j:
                matrix[i, j] = self.between(mapped[i], mapped[j])
        return matrix

    def explain(self, pair: Frames) -> Explanation:
        n_frames = pair.shape[-2]
        kept = list(self._differences_of(pair)) if n_frames <= _MAX_KEPT_FRAMES else None
        pooled, terms = self._final_terms(kept or self._differences_of(pair))
        # This is how much a difference in each view and band counted in the end.
        effective_weights = np.outer(terms / np.maximum(pooled, 1e-30), self.parameters.importance)

        views = list(self.parameters.views.values())
        difference = np.zeros((n_frames, N_BANDS), dtype=np.float32)
        frame_distance = np.zeros(n_frames, dtype=np.float32)
        colouring = np.zeros(N_BANDS, dtype=np.float32)
        for each in kept or self._differences_of(pair):
            size = self._weighted_by_kind(each) * effective_weights[each.view].astype(np.float32)
            if views[each.view].long_term:
                colouring += size.mean(axis=(0, 1)) * each.is_added.shape[-2] / n_frames
            else:
                difference[each.frames] += np.where(each.is_added, size, -size).mean(axis=0)
                frame_distance[each.frames] += size.sum(axis=-1).mean(axis=0)
        colouring *= np.where(difference.sum(axis=0) < 0, -1, 1)
        return Explanation(float(terms.sum(axis=-1)), difference, frame_distance, colouring)

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        ratio = np.asarray(distance, dtype=np.float64) / self.parameters.midpoint
        return 100 / (1 + ratio**self.parameters.steepness)

    def weighted_views(self, clip: Frames) -> Frames:
        """Return one clip's weighted views side by side, ``(n_frames, n_views * N_BANDS)``."""
        by_band = self.weights.mean(axis=1) @ self.parameters.regions * self.parameters.importance
        out = np.zeros((clip.shape[-2], *by_band.shape), dtype=np.float32)
        for frames, views in self.map(self._unpack(clip, is_pair=False)):
            for index, name in enumerate(self.parameters.views):
                if name in views:
                    out[frames, index] = views[name].mean(axis=0) * by_band[index]
        return out.reshape(len(out), -1)

    def terms_by_kind(self, pair: Frames) -> NDArray[np.float64]:
        """Return the distance, before any share factor, split by kind of damage."""
        pooled, sums_by_kind = self._pool(self._differences_of(pair), by_kind=True)
        return _split(self._terms(pooled), sums_by_kind).astype(np.float64)

    def weight_sensitivities(self, pair: Frames) -> list[tuple[NDArray, float]]:
        """Return how the distance depends on the weights, for the refit that learns new ones.

        Each view has an ``(n, 2, 3)`` array and an exponent. Its term is the power mean of ``n``
        weighted sums. Here ``n`` is 1, which is exact only to first order.
        """
        return [(each[None], 1.0) for each in self.terms_by_kind(pair) / self.weights]

    @cached_property
    def symmetric(self) -> bool:
        """Whether the distance stays the same when reference and test are exchanged."""
        return self.share_factor is None and np.array_equal(self.weights[:, 0], self.weights[:, 1])

    @cached_property
    def _view_weights(self) -> NDArray:
        return self.weights.mean(axis=(1, 2))

    @cached_property
    def _relative_weights(self) -> NDArray | None:
        """``(n_views, 2, N_BANDS)``, relative to each view's mean weight. None if all are 1."""
        if not np.ptp(self.weights, axis=(1, 2)).any():
            return None
        relative = self.weights / np.maximum(self._view_weights, 1e-30)[:, None, None]
        return (relative @ self.parameters.regions).astype(np.float32)

    def _unpack(self, frames: Frames, *, is_pair: bool) -> ClipFrames:
        clip = unpack_frames(frames, is_pair=is_pair, frame_rate_hz=self.frame_rate_hz)
        if self.settings.fine_structure and not clip.planes.fine_structure:
            raise ValueError(
                f"{self.parameters.name} needs frames with their fine structure. Use make_metric, "
                "or CochlearBandTransformer(fine_structure=True)."
            )
        return clip

    def _differences_of(self, pair: Frames) -> Iterator[ViewDifference]:
        # Both clips are mapped as one batch, which halves the number of NumPy calls.
        return self._differences(self.map(self._unpack(pair, is_pair=True)))

    def _differences(self, pair: MappedClip) -> Iterator[ViewDifference]:
        """In ``pair``, each view holds the reference at index 0 and the test at index 1."""
        for frames, views in pair:
            is_added = self._is_added(views)
            for index, name in enumerate(self.parameters.views):
                if name in views:
                    reference, test = views[name]
                    yield ViewDifference(frames, index, abs(test - reference), is_added)

    def _is_added(self, views: Views) -> Array:
        reference, test = views["loudness"]
        return test > reference

    def _weighted_by_kind(self, difference: ViewDifference) -> Array:
        if self._relative_weights is None:
            return difference.magnitude
        magnitude = difference.magnitude
        added, missing = constant_like(self._relative_weights, magnitude)[difference.view]
        return magnitude * array_namespace(magnitude).where(difference.is_added, added, missing)

    def _frames_by_kind(self, difference: ViewDifference) -> Array:
        """Each frame's difference by sign and region, ``(..., n_channels, n_frames, 2, 3)``."""
        regions = (self.parameters.regions * self.parameters.importance).T
        magnitude, is_added = difference.magnitude, difference.is_added
        by_sign = [apply_matrix(magnitude * sign, regions) for sign in (is_added, ~is_added)]
        return array_namespace(magnitude).stack(by_sign, -2)

    def _pool(self, differences: Iterable[ViewDifference], *, by_kind: bool) -> tuple[Array, Array]:
        """Each view's pooled difference, ``(..., n_views)``, and on request its sums by kind."""
        views = list(self.parameters.views.values())
        curves: dict[int, list[Array]] = defaultdict(list)
        sums: dict[int, Array] = defaultdict(int)
        for each in differences:
            xp, n_frames = array_namespace(each.magnitude), each.frames.stop - each.frames.start
            exponent = views[each.view].band_pooling
            curve = power_mean(self._weighted_by_kind(each), exponent, self.parameters.importance)
            if curve.shape[-1] < n_frames:  # A long-term view counts for each frame of its segment.
                curve = xp.broadcast_to(curve, (*curve.shape[:-1], n_frames))
            curves[each.view].append(curve)
            if by_kind:
                sums[each.view] = sums[each.view] + self._frames_by_kind(each).sum(axis=(-4, -3))

        pooled = {}
        for index, parts in curves.items():
            curve = parts[0] if len(parts) == 1 else xp.concatenate(parts, -1)
            # The channels are pooled together with the frames.
            pooled[index] = power_mean(curve.reshape(*curve.shape[:-2], -1), views[index].pooling)

        def stacked(by_view: dict[int, Array], axis: int) -> Array:
            zeros = 0 * by_view[0]
            return xp.stack([by_view.get(index, zeros) for index in range(len(views))], axis)

        return stacked(pooled, -1), stacked(sums, -3) if by_kind else None

    def _final_terms(self, differences: Iterable[ViewDifference]) -> tuple[Array, Array]:
        """Each view's pooled difference, and its term of the distance with any share factor."""
        pooled, sums_by_kind = self._pool(differences, by_kind=self.share_factor is not None)
        terms = self._terms(pooled)
        if self.share_factor is not None:
            terms = terms * self.share_factor(_split(terms, sums_by_kind))[..., None]
        return pooled, terms


def _split(terms: Array, sums_by_kind: Array) -> Array:
    """Divide each view's term among its kinds of damage, in proportion to their sums."""
    return sums_by_kind * (terms / (sums_by_kind.sum(axis=(-2, -1)) + 1e-12))[..., None, None]
