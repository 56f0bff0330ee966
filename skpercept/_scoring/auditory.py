"""From two percepts to their distance, its parts and its map.

``weights`` is ``(n_views, 2, 3)``: by view, by added or missing sound, and by region. A cell of
any view counts as added where the test is the louder in that frame and band.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._auditory.kernels import weigh_difference
from skpercept.hearing._auditory.parameters import Parameters
from skpercept.hearing._auditory.v1 import VIEWS, Percept

Stretch = tuple[slice, list[NDArray]]
PairedView = tuple[slice, int, NDArray, NDArray, NDArray]


def stretches(percept: Percept) -> Iterator[Stretch]:
    """A clip's views, one stretch at a time, so that a long clip's are never all in memory."""
    return ((frames, percept.views(frames)) for frames in percept.stretches())


def paired_views(reference: Iterable[Stretch], test: Iterable[Stretch]) -> Iterator[PairedView]:
    """Yield frames, a view's index, both clips' values, and where the test is the louder."""
    for (frames, a), (_, b) in zip(reference, test, strict=True):
        louder = b[0] > a[0]
        for view in range(max(len(a), len(b))):
            # Mono has no balance and no width.
            one = a[view] if view < len(a) else np.zeros_like(b[view])
            yield frames, view, one, b[view] if view < len(b) else np.zeros_like(one), louder


def band_weights(weights: NDArray, parameters: Parameters) -> NDArray:
    """``(n_views, 2, N_BANDS)``."""
    return (weights @ parameters.regions()).astype(np.float32)


def view_curves(
    views: Iterable[PairedView],
    n_frames: int,
    by_band: NDArray,
    out: NDArray | None = None,
) -> NDArray:
    """Each view's distance in each frame, ``(n_views, n_frames)``.

    ``out``, zeros of shape ``(n_frames, N_BANDS)``, gets each band's share of those, negative
    where the test is the quieter.
    """
    curves = np.zeros((len(VIEWS), n_frames), dtype=np.float32)
    for frames, view, a, b, louder in views:
        added, missing = by_band[view]
        curves[view, frames] = weigh_difference(a, b, louder, by_band[view])
        if out is not None:
            out[frames] += np.abs(b - a) * np.where(louder, added, -missing)
    return curves


def pool(curves: NDArray, pooling: NDArray) -> float:
    """The distance: the sum over views of each one's power mean over time."""
    total = 0.0
    for curve, exponent in zip(curves.astype(np.float64), pooling, strict=True):
        total += curve.mean() if exponent == 1 else np.mean(curve**exponent) ** (1 / exponent)
    return float(total)


def distance_parts(reference: Percept, test: Percept, parameters: Parameters) -> list[NDArray]:
    """For each view, the unweighted ``(n, 2, 3)`` terms from which any weights give the distance.

    ``n`` is 1 for a view whose frames are simply averaged, and otherwise the number of frames.
    """
    regions = parameters.regions().T
    parts = np.zeros((len(VIEWS), reference.n_frames, 2, 3))
    for frames, view, a, b, louder in paired_views(stretches(reference), stretches(test)):
        size = np.abs(b - a)
        parts[view, frames, 0] = (size * louder) @ regions
        parts[view, frames, 1] = (size * ~louder) @ regions
    return [
        part.mean(axis=0, keepdims=True) if exponent == 1 else part.copy()
        for part, exponent in zip(parts, parameters.pooling, strict=True)
    ]
