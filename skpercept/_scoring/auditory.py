"""The auditory distance: a weighted sum of norms of the difference between two clips' views.

``weights`` is ``(n_views, 2, 3)``: by view, by added or missing sound, and by region. A cell of
any view counts as added where the test is the louder in that frame and band.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring.metric import Explanation, Frames
from skpercept.hearing import (
    N_BANDS,
    Array,
    Parameters,
    Percept,
    Views,
    library,
    like,
    mix_bands,
    power_mean,
    total,
)

FRAME_RATE_HZ = 48000 / 512
Stretches = Iterable[tuple[slice, Views]]
# A share counts from a tenth of its usual size to ten times it.
_SHARE_RANGE = 10


class _Cells(NamedTuple):
    """One view's difference over one stretch."""

    frames: slice
    view: int
    size: Array
    louder: Array


class Taste(NamedTuple):
    """What a refit adds: a factor on the distance, which depends on the kinds of damage in it.

    Both arrays are ``(n_views, 5)``: for added and for missing sound, then for each region.
    """

    usual_shares: NDArray
    exponents: NDArray

    def factor(self, split: Array) -> Array:
        logs = log_shares(split, self.usual_shares)
        return library(logs).exp((logs * like(self.exponents, logs)).sum(axis=(-2, -1)))


def shares(split: Array) -> Array:
    """From ``(..., n_views, 2, 3)`` parts of a distance to ``(..., n_views, 5)`` shares of it."""
    sums = library(split).concatenate([split.sum(axis=-1), split.sum(axis=-2)], -1)
    return sums / (split.sum(axis=(-3, -2, -1))[..., None, None] + 1e-9)


def log_shares(split: Array, usual_shares: NDArray) -> Array:
    relative = shares(split) / like(usual_shares, split)
    return library(split).log(relative.clip(max=_SHARE_RANGE) + 1 / _SHARE_RANGE)


def _with_planes(frames: Frames, n_axes: int) -> Frames:
    """Mono frames of the paper's kind have no axis of planes."""
    return np.asarray(frames if frames.ndim == n_axes else frames[..., None, :, :], np.float32)


@dataclass(frozen=True, eq=False)
class AuditoryDistance:
    parameters: Parameters
    weights: NDArray
    match_level: bool = True
    frame_rate_hz: float = FRAME_RATE_HZ
    taste: Taste | None = None
    framewise: ClassVar[bool] = False

    @cached_property
    def symmetric(self) -> bool:
        return self.taste is None and np.array_equal(self.weights[:, 0], self.weights[:, 1])

    @cached_property
    def _view_weights(self) -> NDArray:
        return self.weights.mean(axis=(1, 2))

    @cached_property
    def _is_even(self) -> bool:
        return not np.ptp(self.weights, axis=(1, 2)).any()

    @cached_property
    def _emphasis(self) -> NDArray:
        """``(n_views, 2, N_BANDS)``: each cell's weight, relative to its view's."""
        relative = self.weights / np.maximum(self._view_weights, 1e-30)[:, None, None]
        return (relative @ self.parameters.regions).astype(np.float32)

    def views(self, planes: Array, *, signed: bool = False) -> Stretches:
        """The views of clips, from ``(..., n_planes, n_frames, n_bands)``."""
        return Percept(
            planes,
            self.parameters,
            frame_rate_hz=self.frame_rate_hz,
            match_level=self.match_level,
            signed=signed or not self._is_even,
        ).stretches()

    def between(self, reference: Stretches, test: Stretches) -> Array:
        """The distance between two clips' views, or one for each item of two batches."""
        pair = (
            (frames, {name: (a.get(name, 0), b.get(name, 0)) for name in a | b})
            for (frames, a), (_, b) in zip(reference, test, strict=True)
        )
        return self._distance(self._cells(pair))[0]

    def _cells_of(self, pair: Frames, *, signed: bool = True) -> Iterator[_Cells]:
        """Both clips are mapped as one batch, which halves the calls."""
        return self._cells(self.views(_with_planes(pair, 4), signed=signed))

    def _cells(self, pair: Stretches) -> Iterator[_Cells]:
        for frames, views in pair:
            louder = views["loudness"][1] > views["loudness"][0]
            for index, name in enumerate(self.parameters.views):
                if name in views:  # Mono has no spatial views, which is to say zeros.
                    yield _Cells(frames, index, abs(views[name][1] - views[name][0]), louder)

    def _weighed(self, cells: _Cells) -> Array:
        if self._is_even:
            return cells.size
        added, missing = like(self._emphasis[cells.view], cells.size)
        return cells.size * library(added).where(cells.louder, added, missing)

    def _split(self, cells: _Cells) -> Array:
        """``(..., n_frames, 2, 3)``: each frame's difference by sign and by region."""
        regions = (self.parameters.regions * self.parameters.importance).T
        signs = cells.size * cells.louder, cells.size * ~cells.louder
        return library(cells.size).stack([mix_bands(sign, regions) for sign in signs], -2)

    def _terms(self, every: Iterable[_Cells], *, split: bool) -> tuple[Array, Array, Array]:
        """Each view's term, what its knee leaves of it, and on request its parts ``(2, 3)``."""
        views = list(self.parameters.views.values())
        curves = defaultdict(list)
        sums: dict[int, Array] = {}
        for cells in every:
            xp, n_frames = library(cells.size), cells.frames.stop - cells.frames.start
            exponent = views[cells.view].band_pooling
            curve = power_mean(self._weighed(cells), exponent, self.parameters.importance)
            if curve.shape[-1] < n_frames:
                curve = xp.broadcast_to(curve, (*curve.shape[:-1], n_frames))
            curves[cells.view].append(curve)
            if split:
                sums[cells.view] = sums.get(cells.view, 0) + self._split(cells).sum(axis=-3)
        pooled = {
            i: power_mean(c[0] if len(c) == 1 else xp.concatenate(c, -1), views[i].pooling)
            for i, c in curves.items()
        }
        none = 0 * pooled[0]
        sizes = xp.stack([pooled.get(i, none) for i in range(len(views))], -1)
        kept = 1 / (1 + sizes * like(np.array([1 / view.knee for view in views]), sizes))
        terms = like(self._view_weights, sizes) * sizes * kept
        if not split:
            return terms, kept, None
        parts = xp.stack([sums.get(i, 0 * sums[0]) for i in range(len(views))], -3)
        return terms, kept, parts * (terms / (parts.sum(axis=(-2, -1)) + 1e-12))[..., None, None]

    def _distance(self, every: Iterable[_Cells]) -> tuple[Array, Array]:
        """The distance, and the factor by which each view's weight was in effect scaled."""
        terms, kept, split = self._terms(every, split=self.taste is not None)
        factor = 1 if self.taste is None else self.taste.factor(split)[..., None]
        return (terms * factor).sum(axis=-1), kept * factor

    def distance(self, pair: Frames) -> float:
        return float(self._distance(self._cells_of(pair, signed=False))[0])

    def explain(self, pair: Frames) -> Explanation:
        distance, scaled = self._distance(self._cells_of(pair, signed=False))
        by_band = np.outer(self._view_weights * scaled, self.parameters.importance)
        lasting = [view.lasting for view in self.parameters.views.values()]
        difference = np.zeros((pair.shape[-2], N_BANDS), dtype=np.float32)
        frame_distance = np.zeros(len(difference), dtype=np.float32)
        colouring = np.zeros(N_BANDS, dtype=np.float32)
        for cells in self._cells_of(pair):
            size = self._weighed(cells) * by_band[cells.view].astype(np.float32)
            if lasting[cells.view]:
                colouring += size.mean(axis=0) * cells.louder.shape[0] / len(difference)
            else:
                difference[cells.frames] += np.where(cells.louder, size, -size)
                frame_distance[cells.frames] += size.sum(axis=1)
        colouring *= np.where(total(difference)[0] < 0, -1, 1)
        return Explanation(float(distance), difference, frame_distance, colouring)

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        mapped = [list(self.views(_with_planes(clip, 3))) for clip in clips]
        matrix = np.zeros((len(clips), len(clips)))
        for i, j in np.ndindex(matrix.shape):
            if j < i and self.symmetric:
                matrix[i, j] = matrix[j, i]
            elif i != j:
                matrix[i, j] = self.between(mapped[i], mapped[j])
        return matrix

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64]:
        ratio = np.asarray(distance, dtype=np.float64) / self.parameters.midpoint
        return 100 / (1 + ratio**self.parameters.steepness)

    def mapped(self, clip: Frames) -> Frames:
        """The weighted views side by side, ``(n_frames, n_views * N_BANDS)``."""
        by_band = self.weights.mean(axis=1) @ self.parameters.regions * self.parameters.importance
        out = np.zeros((clip.shape[-2], *by_band.shape), dtype=np.float32)
        for frames, views in self.views(_with_planes(clip, 3)):
            for index, name in enumerate(self.parameters.views):
                out[frames, index] = views.get(name, 0) * by_band[index]
        return out.reshape(len(out), -1)

    def split(self, pair: Frames) -> NDArray[np.float64]:
        """The distance in ``(n_views, 2, 3)`` parts that add up to it, before any taste."""
        return self._terms(self._cells_of(pair), split=True)[2].astype(np.float64)

    def parts(self, pair: Frames) -> list[NDArray]:
        """For each view, the ``(n, 2, 3)`` terms from which any weights give a kneeless distance.

        ``n`` is 1 for a view whose frames are simply averaged, and otherwise the number of frames.
        """
        parts = np.zeros((len(self.weights), pair.shape[-2], 2, 3))
        for cells in self._cells_of(pair):
            parts[cells.view, cells.frames] = self._split(cells)
        return [
            part.mean(axis=0, keepdims=True) if view.pooling == 1 else part.copy()
            for part, view in zip(parts, self.parameters.views.values(), strict=True)
        ]
