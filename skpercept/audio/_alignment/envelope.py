"""What the energy alone says about a delay. It is cheap to know, and settles the plain cases."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._alignment.features import AlignmentFeatures, stretch

_PIECE_HOPS, _REACH_HOPS = 64, 3


def likely_lags(reference: AlignmentFeatures, test: AlignmentFeatures, max_lag: int) -> list[int]:
    """The lag in hops at which the energies agree best, and in repeating music a few others."""
    low, high = max(-max_lag, 1 - reference.n_hops), min(max_lag, test.n_hops - 1)
    match = fourier.cross_correlation(reference.rises, test.rises, low, high)
    floor = max(0.8 * match.max(), 0)
    lags: list[int] = []
    while not lags or (len(lags) < 4 and match.max() > floor):
        index = int(match.argmax())
        lags.append(low + index)
        match[max(0, index - 2) : index + 3] = -np.inf
    if len(lags) > 1:
        ours, theirs = (np.argmax(x.energy > 0.25 * x.energy.mean()) for x in (reference, test))
        lags += [0, int(theirs - ours)]
    return list(dict.fromkeys(lags))


def steady_delay(reference: AlignmentFeatures, test: AlignmentFeatures, lag: int) -> float | None:
    """The delay near a lag, if every half second of sound plainly has it."""
    length = -(-reference.n_hops // _PIECE_HOPS) * _PIECE_HOPS
    ours = stretch(reference.rises, 0, length).reshape(-1, 1, _PIECE_HOPS)
    nearby = stretch(test.rises, lag - _REACH_HOPS, lag + length + _REACH_HOPS)
    theirs = sliding_window_view(nearby, length).reshape(-1, len(ours), _PIECE_HOPS).swapaxes(0, 1)
    both, one, other = np.vecdot(ours, theirs), np.vecdot(ours, ours), np.vecdot(theirs, theirs)
    sounding = one[:, 0] > 0.1 * one.mean()
    fits = (both / np.sqrt(one * other + 1e-30))[sounding]
    if len(fits) < 3:
        return None
    best, in_common = fits.max(axis=1), fits[:, fits.sum(axis=0).argmax()]
    if best.min() < 0.5 or np.median(best) < 0.85 or (best - in_common).max() > 0.12:
        return None
    early, late = (_peak(half.sum(axis=0)) for half in np.array_split(fits, 2))
    return (lag + (early + late) / 2) * reference.hop if abs(late - early) < 0.4 else None


def _peak(curve: NDArray) -> float:
    """Where between its points a curve peaks, counted from its middle."""
    index = int(curve[1:-1].argmax()) + 1
    left, middle, right = curve[index - 1 : index + 2].tolist()
    between = (right - left) / max(4 * middle - 2 * (left + right), 1e-6)
    return index - _REACH_HOPS + max(-1, min(between, 1))
