"""The auditory distance: how the differences between two clips' views become one number.

1. Each clip is mapped to its views, one segment at a time.
2. The absolute difference in each view is pooled over bands, and then over time and channels.
3. The pooled differences are weighted. Those of the core views are added. The core and the
   detectors then join by a 4-norm, in which a detector counts only where it is about the largest.
4. That distance is divided into *terms*, one for each view, which explain it and feed the refit.

A refit can weigh *kinds of damage* differently. A kind is a view, a sign and a region. The sign is
"added" where the test is louder in that frame and band, and "missing" elsewhere; a detector uses
the sign of its own difference. The regions are low, middle and high frequencies. An array by kind
has the shape ``(..., n_views, 2, 3)``.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring.causes import find_causes
from skpercept._scoring.frames import FRAME_RATE_HZ, Frames, unpack_frames
from skpercept._scoring.metric import Diagnosis, Explanation
from skpercept._scoring.settings import Settings
from skpercept._utils import Message
from skpercept.hearing import (
    N_BANDS,
    Array,
    AuditoryMap,
    ClipFrames,
    MappedClip,
    Parameters,
    View,
    Views,
    apply_matrix,
    array_namespace,
    constant_like,
    is_faint,
    power_mean,
)

# The exponent of the norm that joins the core and the detectors.
_NORM = 4
# In a refit, a share counts as at most this many times its usual size, and as at least the inverse.
_SHARE_RANGE = 10
# ``explain`` needs every view's difference again once the distance is known. Up to this length,
# about 12 minutes, it keeps them. A longer pair is mapped a second time, to limit the memory.
_MAX_KEPT_FRAMES = 2**16


class ViewDifference(NamedTuple):
    """The difference in one view over one segment."""

    frames: slice
    position: int
    """The position of the view among the metric's views."""
    view: View
    magnitude: Array
    """``(..., n_channels, n_frames, n_bands)``. A long-term view has a single frame."""
    is_added: Array
    """True where the difference counts as added sound. It is None if no caller needs it."""


class Terms(NamedTuple):
    """A distance, taken apart."""

    pooled: Array
    """``(..., n_views)``: each view's pooled difference, without its weight."""
    by_view: Array
    """``(..., n_views)``: the terms whose sum is the distance."""
    by_kind: Array
    """The same, split by kind of damage. It is None unless it was asked for."""


class ShareFactor(NamedTuple):
    """A factor on the distance that depends on the kinds of damage in it. A refit learns it.

    The factor is the product of ``(min(share / usual_share, 10) + 0.1) ** exponent`` over all
    ``shares``. Both arrays are ``(n_views, 5)``.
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
    """The distance of auditory-v3. ``frozen`` has subclasses for the older versions."""

    parameters: Parameters
    weights: NDArray
    """A weight for each kind of damage."""
    match_level: bool = True
    frame_rate_hz: float = FRAME_RATE_HZ
    """The rate of plain arrays. Frames from an ``Analyser`` carry their own rate."""
    share_factor: ShareFactor | None = None

    settings: ClassVar[Settings] = Settings(
        sample_rate=48000,
        n_bands=48,
        match_level=False,
        follow_drift=True,
        center=True,
        channels="all",
        resample=False,
        remove_rumble=True,
        fine_structure=True,
    )
    """The analysis that this version was made for."""
    learns_share_factor: ClassVar[bool] = True
    """Whether an asymmetric refit learns a ``ShareFactor``, or else new weights."""
    amplifies_silence: ClassVar[bool] = False
    """Whether level matching raises even the faintest clip to the usual level."""
    framewise: ClassVar[bool] = False

    def map(self, clip: ClipFrames) -> MappedClip:
        """Return the views of a clip, or of a batch of clips."""
        return AuditoryMap(clip, self.parameters, self.match_level)

    def _combine(self, pooled: Array) -> Array:
        """Turn each view's pooled difference, ``(..., n_views)``, into its term of the distance.

        The distance is ``(core ** 4 + sum(detector ** 4)) ** (1 / 4)``. The core and each detector
        have a share of it that is proportional to their fourth power.
        """
        weighted = pooled * constant_like(self._view_weights, pooled)
        membership = constant_like(self._group_membership, pooled)
        groups = (weighted[..., None] * membership).sum(axis=-2)
        n_groups = groups.shape[-1]
        distance = power_mean(groups, _NORM)[..., None] * n_groups ** (1 / _NORM)
        divisor = array_namespace(pooled).where(distance > 0, distance, 1)
        # A group's term is group ** 4 / distance ** 3, so the terms add up to the distance.
        dominance = (groups / divisor) ** (_NORM - 1)
        return weighted * (dominance[..., None, :] * membership).sum(axis=-1)

    @cached_property
    def _group_membership(self) -> NDArray:
        """``(n_views, n_groups)``: the core is the first group, and each detector is another."""
        is_detector = np.array([view.cause is not None for view in self.parameters.views.values()])
        group_of_view = np.where(is_detector, np.cumsum(is_detector), 0)
        return np.eye(1 + is_detector.sum())[group_of_view]

    def distance(self, pair: Frames) -> float:
        return float(self._terms(self._differences_of(pair)).by_view.sum(axis=-1))

    def diagnose(self, pair: Frames) -> Diagnosis:
        return self._diagnosis(
            pair, self._terms(self._differences_of(pair, signed=True), by_kind=True)
        )

    def _diagnosis(self, pair: Frames, terms: Terms) -> Diagnosis:
        clips = self._unpack(pair, is_pair=True)
        causes, words = find_causes(
            terms.by_kind, terms.pooled, clips, self.parameters, self.match_level
        )
        return Diagnosis(float(terms.by_view.sum(axis=-1)), causes, words)

    def notes(self, pair: Frames, reference_name: str) -> list[Message]:
        """Return a warning if either clip is too quiet for its level to be matched."""
        both = self._unpack(pair, is_pair=True)
        reference, test = (both._replace(pressure_pa=clip) for clip in both.pressure_pa)
        if self.match_level and is_faint(reference, self.parameters) and both.pressure_pa.any():
            statement = (
                f"There is no sound in {reference_name}, or nearly none, so its level is not "
                "matched. The distance then mainly shows how loud the test is. If both clips hold "
                "real sound at a very low level, amplify them."
            )
            return [Message(statement, kind="silent-reference")]
        if self.match_level and is_faint(test, self.parameters) and test.pressure_pa.any():
            statement = (
                f"The test for {reference_name} is nearly silent, so its level is not matched, and "
                "it is scored as missing sound. If it is meant to be that quiet, amplify it."
            )
            return [Message(statement, kind="missing-sound")]
        return []

    def between(self, reference: MappedClip, test: MappedClip) -> Array:
        """Return the distance between two mapped clips, or one for each item of two batches."""
        # A mono clip has no views of pairs of channels, which is the same as zeros.
        pair = (
            (frames, {name: (a.get(name, 0), b.get(name, 0)) for name in a | b})
            for (frames, a), (_, b) in zip(reference, test, strict=True)
        )
        return self._terms(self._differences(pair)).by_view.sum(axis=-1)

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
        """Return the distance, its causes, and where in time and frequency it arises.

        A detector covers only some bands, and its edges would show in a picture. So it adds to
        each frame's distance, but the core alone decides how that is spread over the bands.
        """
        n_frames, importance = pair.shape[-2], self.parameters.importance
        differences = partial(self._differences_of, pair, signed=True)
        kept = list(differences()) if n_frames <= _MAX_KEPT_FRAMES else None
        terms = self._terms(kept or differences(), by_kind=True)
        # This is how much a difference in each view and band counted in the end.
        weights = np.outer(terms.by_view / np.maximum(terms.pooled, 1e-30), importance)

        frame_distance = np.zeros(n_frames, dtype=np.float32)
        colouring = np.zeros(N_BANDS, dtype=np.float32)
        # Where the core hears nothing, a frame's distance is spread by the bands' importance.
        sizes = np.tile(1e-30 * importance.astype(np.float32), (n_frames, 1))
        signed_sizes = np.zeros_like(sizes)
        for each in kept or differences():
            bands = each.view.bands
            size = self._weighted_by_kind(each) * weights[each.position, bands].astype(np.float32)
            if each.view.long_term:
                share_of_clip = (each.frames.stop - each.frames.start) / n_frames
                colouring[bands] += size.mean(axis=(0, 1)) * share_of_clip
                continue
            frame_distance[each.frames] += size.sum(axis=-1).mean(axis=0)
            if each.view.cause is None:
                sizes[each.frames] += size.mean(axis=0)
                signed_sizes[each.frames] += np.where(each.is_added, size, -size).sum(axis=0)
        sizes /= sizes.sum(axis=-1, keepdims=True)
        sizes *= frame_distance[:, None]
        difference = np.copysign(sizes, signed_sizes, out=sizes)
        colouring *= np.where(difference.sum(axis=0) < 0, -1, 1)
        return Explanation(self._diagnosis(pair, terms), difference, frame_distance, colouring)

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        ratio = np.asarray(distance, dtype=np.float64) / self.parameters.midpoint
        return 100 / (1 + ratio**self.parameters.steepness)

    def weighted_views(self, clip: Frames) -> Frames:
        """Return a clip's weighted views, averaged over channels: ``(n_frames, n_views * 48)``."""
        by_band = self.weights.mean(axis=1) @ self.parameters.regions * self.parameters.importance
        out = np.zeros((clip.shape[-2], *by_band.shape), dtype=np.float32)
        for frames, views in self.map(self._unpack(clip, is_pair=False)):
            for position, (name, view) in enumerate(self.parameters.views.items()):
                if name in views:
                    weights = by_band[position, view.bands]
                    out[frames, position, view.bands] = views[name].mean(axis=0) * weights
        return out.reshape(len(out), -1)

    def terms_by_kind(self, pair: Frames) -> NDArray[np.float64]:
        """Return the distance, split by kind of damage."""
        terms = self._terms(self._differences_of(pair, signed=True), by_kind=True)
        return terms.by_kind.astype(np.float64)

    def weight_sensitivities(self, pair: Frames) -> list[tuple[NDArray, float]]:
        """Return how the distance depends on the weights, for the refit that learns new ones.

        Each view has some rows, ``(n_rows, 2, 3)``, and an exponent. Its term is the power mean of
        ``(rows * weights).sum()`` over the rows. Here there is one row, which makes the distance
        linear in the weights. That is an approximation.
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

    @cached_property
    def _band_importance(self) -> list[NDArray]:
        """For each view, the importance of the bands that it has."""
        return [self.parameters.importance[view.bands] for view in self.parameters.views.values()]

    @cached_property
    def _region_weights(self) -> list[NDArray]:
        """For each view, the matrix from its bands to the three regions."""
        weights = (self.parameters.regions * self.parameters.importance).T
        return [weights[view.bands].copy() for view in self.parameters.views.values()]

    def _unpack(self, frames: Frames, *, is_pair: bool) -> ClipFrames:
        clip = unpack_frames(frames, is_pair=is_pair, frame_rate_hz=self.frame_rate_hz)
        if self.settings.fine_structure and not clip.planes.fine_structure:
            raise ValueError(
                f"{self.parameters.name} needs frames with their fine structure. Use make_metric, "
                "or CochlearBandTransformer(fine_structure=True)."
            )
        return clip

    def _differences_of(self, pair: Frames, *, signed: bool = False) -> Iterator[ViewDifference]:
        # Both clips are mapped as one batch, which halves the number of NumPy calls.
        return self._differences(self.map(self._unpack(pair, is_pair=True)), signed=signed)

    def _differences(self, pair: MappedClip, *, signed: bool = False) -> Iterator[ViewDifference]:
        """In ``pair``, each view holds the reference at index 0 and the test at index 1."""
        signed = signed or self.share_factor is not None or self._relative_weights is not None
        for frames, views in pair:
            is_louder = self._is_louder(views) if signed else None
            for position, (name, view) in enumerate(self.parameters.views.items()):
                if name in views:
                    change = views[name][1] - views[name][0]
                    is_added = change > 0 if signed and view.cause else is_louder
                    yield ViewDifference(frames, position, view, abs(change), is_added)

    def _is_louder(self, views: Views) -> Array:
        reference, test = views["loudness"]
        return test > reference

    def _weighted_by_kind(self, difference: ViewDifference) -> Array:
        magnitude = difference.magnitude
        if self._relative_weights is None:
            return magnitude
        weights = constant_like(self._relative_weights, magnitude)
        added, missing = weights[difference.position, :, difference.view.bands]
        return magnitude * array_namespace(magnitude).where(difference.is_added, added, missing)

    def _frames_by_kind(self, difference: ViewDifference) -> Array:
        """Each frame's difference by sign and region, ``(..., n_channels, n_frames, 2, 3)``."""
        regions = self._region_weights[difference.position]
        magnitude, is_added = difference.magnitude, difference.is_added
        by_sign = [apply_matrix(magnitude * sign, regions) for sign in (is_added, ~is_added)]
        return array_namespace(magnitude).stack(by_sign, -2)

    def _frame_emphasis(self, view: View, curve: Array) -> Array:
        """How much each frame counts in a view's power mean over time, up to a common factor."""
        return (view.weight * curve) ** (view.pooling - 1) + 1e-6

    def _terms(self, differences: Iterable[ViewDifference], *, by_kind: bool = False) -> Terms:
        """Pool the differences of all segments, and combine them."""
        by_kind = by_kind or self.share_factor is not None
        pooled, sums = self._pool(differences, by_kind=by_kind)
        by_view = self._combine(pooled)
        if not by_kind:
            return Terms(pooled, by_view, None)
        # Each view's term is divided among its kinds of damage, in proportion to their sums.
        split = sums * (by_view / (sums.sum(axis=(-2, -1)) + 1e-12))[..., None, None]
        if self.share_factor is None:
            return Terms(pooled, by_view, split)
        factor = self.share_factor(split)[..., None]
        return Terms(pooled, by_view * factor, split * factor[..., None, None])

    def _pool(self, differences: Iterable[ViewDifference], *, by_kind: bool) -> tuple[Array, Array]:
        """Pool each view's difference over the bands, and then over all frames and channels.

        The second result is each view's sum for each kind of damage, or None without ``by_kind``.
        """
        # A curve is a view's difference in each frame of one segment, pooled over the bands.
        curves: dict[int, list[Array]] = defaultdict(list)
        sums_by_kind: dict[int, Array] = defaultdict(int)
        for each in differences:
            importance = self._band_importance[each.position]
            curve = power_mean(self._weighted_by_kind(each), each.view.band_pooling, importance)
            if by_kind:
                emphasis = self._frame_emphasis(each.view, curve)[..., None, None]
                sums = (self._frames_by_kind(each) * emphasis).sum(axis=(-4, -3))
                sums_by_kind[each.position] = sums_by_kind[each.position] + sums
            n_frames = each.frames.stop - each.frames.start
            if curve.shape[-1] < n_frames:  # A long-term view counts for each frame of its segment.
                curve = array_namespace(curve).broadcast_to(curve, (*curve.shape[:-1], n_frames))
            curves[each.position].append(curve)

        views = list(self.parameters.views.values())
        pooled = {}
        for position, parts in curves.items():
            curve = (
                parts[0] if len(parts) == 1 else array_namespace(parts[0]).concatenate(parts, -1)
            )
            all_channels = curve.reshape(*curve.shape[:-2], -1)
            pooled[position] = power_mean(all_channels, views[position].pooling)
        return self._stack(pooled, -1), self._stack(sums_by_kind, -3) if by_kind else None

    def _stack(self, by_position: dict[int, Array], axis: int) -> Array:
        """Join an array for each view along a new axis. A view that the pair lacks gets zeros."""
        zeros = 0 * by_position[0]
        positions = range(len(self.parameters.views))
        return array_namespace(zeros).stack([by_position.get(i, zeros) for i in positions], axis)
