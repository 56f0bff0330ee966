"""The auditory distance: a weighted norm of the difference between two clips' views.

``weights`` is ``(n_views, 2, 3)``: by view, by added or missing sound, and by region. A cell of
any view counts as added where the test is the louder in that frame and band.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring.metric import Explanation, Frames
from skpercept.hearing._arrays import Array, like, root
from skpercept.hearing._auditory.parameters import Parameters
from skpercept.hearing._auditory.v1 import N_BANDS, VIEWS, Percept

FRAME_RATE_HZ = 48000 / 512
Stretches = Iterable[tuple[slice, list[Array]]]


@dataclass(frozen=True, eq=False)
class AuditoryDistance:
    parameters: Parameters
    weights: NDArray
    match_level: bool = True
    frame_rate_hz: float = FRAME_RATE_HZ
    framewise: ClassVar[bool] = False

    @cached_property
    def symmetric(self) -> bool:
        return bool(np.array_equal(self.weights[:, 0], self.weights[:, 1]))

    @cached_property
    def _by_band(self) -> NDArray:
        return (self.weights @ self.parameters.regions()).astype(np.float32)

    def views(self, planes: Array) -> Stretches:
        """One clip's views, or a batch's, from ``(..., n_planes, n_frames, n_bands)``."""
        if isinstance(planes, np.ndarray):
            planes = np.asarray(planes if planes.ndim > 2 else planes[None], dtype=np.float32)
        if planes.shape[-3] not in (1, 3):
            raise ValueError(f"A clip has one plane of frames or three, not {planes.shape[-3]}.")
        return Percept(
            planes,
            self.parameters.hearing,
            frame_rate_hz=self.frame_rate_hz,
            match_level=self.match_level,
        ).stretches()

    def between(self, reference: Stretches, test: Stretches) -> Array:
        """The distance: the sum over views of each one's power mean over time."""
        return self._pool(self._cells(reference, test))

    def _cells(self, reference: Stretches, test: Stretches) -> Iterator[tuple]:
        """Yield frames, a view's index, the size of its difference, and where sound is added."""
        for (frames, a), (_, b) in zip(reference, test, strict=True):
            louder = b[0] > a[0]
            # Mono has no balance and no width.
            for view, (one, other) in enumerate(zip_longest(a, b, fillvalue=0)):
                yield frames, view, abs(other - one), louder

    def _pool(self, cells: Iterable[tuple]) -> Array:
        pooling = self.parameters.pooling.tolist()
        sums: dict[int, Array] = {}
        for frames, view, size, louder in cells:
            added, missing = like(self._by_band[view], size)
            curve = size @ missing
            if not self.symmetric:
                curve = (size * louder) @ added + (size * ~louder) @ missing
            mean = (curve ** pooling[view]).mean(axis=-1)
            sums[view] = sums.get(view, 0) + mean * (frames.stop - frames.start)
        return sum(root(total / frames.stop, pooling[view]) for view, total in sums.items())

    def distance(self, pair: Frames) -> float:
        return float(self.between(*map(self.views, pair)))

    def explain(self, pair: Frames) -> Explanation:
        difference = np.zeros((pair.shape[-2], N_BANDS), dtype=np.float32)
        frame_distance = np.zeros(len(difference), dtype=np.float32)
        colouring = np.zeros(N_BANDS, dtype=np.float32)

        def noted(cell: tuple) -> tuple:
            frames, view, size, louder = cell
            added, missing = self._by_band[view]
            shares = size * np.where(louder, added, -missing)
            if VIEWS[view] == "contrast":
                colouring[:] += np.abs(shares).sum(axis=0) / len(difference)
            else:
                difference[frames] += shares
                frame_distance[frames] += np.abs(shares).sum(axis=1)
            return cell

        distance = self._pool(map(noted, self._cells(*map(self.views, pair))))
        colouring *= np.where(difference.sum(axis=0) < 0, -1, 1)
        return Explanation(float(distance), difference, frame_distance, colouring)

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        mapped = [list(self.views(clip)) for clip in clips]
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
        out = np.zeros((clip.shape[-2], len(self.weights), N_BANDS), dtype=np.float32)
        for frames, views in self.views(clip):
            for index, view in enumerate(views):
                out[frames, index] = view * self._by_band[index].mean(axis=0)
        return out.reshape(len(out), -1)

    def parts(self, pair: Frames) -> list[NDArray]:
        """For each view, the ``(n, 2, 3)`` terms from which any weights give the distance.

        ``n`` is 1 for a view whose frames are simply averaged, and otherwise the number of frames.
        """
        regions = self.parameters.regions().T
        parts = np.zeros((len(self.weights), pair.shape[-2], 2, 3))
        for frames, view, size, louder in self._cells(*map(self.views, pair)):
            parts[view, frames, 0] = (size * louder) @ regions
            parts[view, frames, 1] = (size * ~louder) @ regions
        return [
            part.mean(axis=0, keepdims=True) if exponent == 1 else part.copy()
            for part, exponent in zip(parts, self.parameters.pooling, strict=True)
        ]
