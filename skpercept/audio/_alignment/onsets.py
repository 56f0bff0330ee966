"""Delays from onset strength: the candidates of stage 1, and stage 2 for a lost waveform."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp
from skpercept.audio._alignment.dsp import padded_slice
from skpercept.audio._alignment.features import AlignmentFeatures

# Repeating music gives several peaks of similar height. Each candidate costs time in stage 2.
_MAX_PEAKS = 4
_MIN_SHARE_OF_HIGHEST_PEAK = 0.8
_PEAK_RADIUS_HOPS = 2  # Lags this near to a peak belong to that peak.
# A clip's sound starts at the first hop with this share (-6 dB) of the mean energy.
_FIRST_SOUND_ENERGY_SHARE = 0.25
# A test that is longer by less than this (32 ms) is not searched again. That saves time for the
# many codecs that lose the waveform and add a little padding.
_MIN_EXTRA_HOPS = 4
_EDGE_HOPS = 5  # Onset strength this near to a clip's end also shows the sound next to the clip.


def candidate_lags(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_lag: int
) -> list[int]:
    """Return the lags at which the cross-correlation of onset strength peaks, the best first."""
    lowest, highest = max(-max_lag, 1 - reference.n_hops), min(max_lag, test.n_hops - 1)
    correlation = dsp.cross_correlation(
        reference.onset_strength, test.onset_strength, lowest, highest
    )
    min_height = max(_MIN_SHARE_OF_HIGHEST_PEAK * correlation.max(), 0)
    lags: list[int] = []
    while not lags or (len(lags) < _MAX_PEAKS and correlation.max() > min_height):
        peak = int(correlation.argmax())
        lags.append(lowest + peak)
        correlation[max(0, peak - _PEAK_RADIUS_HOPS) : peak + _PEAK_RADIUS_HOPS + 1] = -np.inf
    if len(lags) > 1:
        # The sound repeats, so the true lag may not be among the highest peaks. Add the two most
        # plausible lags: none, and the one that makes the clips' first sounds coincide.
        lags += [0, _first_sounding_hop(test) - _first_sounding_hop(reference)]
    return list(dict.fromkeys(lags))


def delays_within_longer_test(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int
) -> list[int]:
    """Return further candidates, in samples, at which all of the reference lies inside the test.

    A much louder sound before or after a short clip draws all of ``candidate_lags`` to itself. So
    this tries both ends of the test, and the peak of the normalised cross-correlation, which does
    not depend on the level.
    """
    n_extra_hops = test.n_hops - reference.n_hops
    inner = slice(_EDGE_HOPS, -_EDGE_HOPS)
    onsets, test_onsets = reference.onset_strength[inner], test.onset_strength[inner]
    if n_extra_hops < _MIN_EXTRA_HOPS or len(onsets) == 0:
        return []
    products = dsp.cross_correlation(onsets, test_onsets, 0, n_extra_hops)
    energies = dsp.sliding_sums(np.square(test_onsets), len(onsets))
    # The floor keeps rounding errors in digital silence from becoming the peak.
    lag = int(np.argmax(products / np.sqrt(energies + 1e-6 * energies.max() + 1e-30)))
    delays = (0, test.signal.n_samples - reference.signal.n_samples, lag * reference.hop)
    return [delay for delay in dict.fromkeys(delays) if delay <= max_delay]


def _first_sounding_hop(clip: AlignmentFeatures) -> int:
    return int(np.argmax(clip.energy > _FIRST_SOUND_ENERGY_SHARE * clip.energy.mean()))


_WINDOW_HOPS = 64  # 0.5 s
_SEARCH_RADIUS_HOPS = 3
# A window is left out if its squared onset strength is under this share of the mean window's.
_MIN_WINDOW_ENERGY_SHARE = 0.1
_MIN_WINDOWS = 3
# Limits on the normalised correlation of the windows, each at its own best lag.
_MIN_WORST_CORRELATION, _MIN_MEDIAN_CORRELATION = 0.5, 0.85
# No window's correlation may fall by more than this when all windows must share one lag.
_MAX_CORRELATION_LOSS = 0.12
# A larger difference between the first and the second half of the clip suggests a clock error.
_MAX_DRIFT_HOPS = 0.4


def constant_delay(reference: AlignmentFeatures, test: AlignmentFeatures, lag: int) -> float | None:
    """Return the delay near ``lag`` that the onsets keep throughout, or None if there is none."""
    correlations = _windowed_correlations(reference, test, lag)
    if len(correlations) < _MIN_WINDOWS:
        return None
    at_own_lag = correlations.max(axis=1)
    at_common_lag = correlations[:, correlations.sum(axis=0).argmax()]
    if (
        at_own_lag.min() < _MIN_WORST_CORRELATION
        or np.median(at_own_lag) < _MIN_MEDIAN_CORRELATION
        or (at_own_lag - at_common_lag).max() > _MAX_CORRELATION_LOSS
    ):
        return None
    first_half, second_half = np.array_split(correlations, 2)
    early, late = _peak_offset_hops(first_half), _peak_offset_hops(second_half)
    if abs(late - early) < _MAX_DRIFT_HOPS:
        return (lag + (early + late) / 2) * reference.hop
    return None


def _windowed_correlations(
    reference: AlignmentFeatures, test: AlignmentFeatures, lag: int
) -> NDArray:
    """Return the normalised correlation of each window with sound (rows) at each lag (columns)."""
    n_windows = dsp.ceil_divide(reference.n_hops, _WINDOW_HOPS)
    n_hops = n_windows * _WINDOW_HOPS
    windows = padded_slice(reference.onset_strength, 0, n_hops).reshape(n_windows, 1, _WINDOW_HOPS)
    nearby = padded_slice(
        test.onset_strength, lag - _SEARCH_RADIUS_HOPS, lag + n_hops + _SEARCH_RADIUS_HOPS
    )
    # The shape is (n_windows, n_lags, _WINDOW_HOPS).
    shifted = sliding_window_view(nearby, n_hops).reshape(-1, n_windows, _WINDOW_HOPS)
    shifted = shifted.swapaxes(0, 1)
    reference_energy, test_energy = np.vecdot(windows, windows), np.vecdot(shifted, shifted)
    correlations = np.vecdot(windows, shifted) / np.sqrt(reference_energy * test_energy + 1e-30)
    return correlations[reference_energy[:, 0] > _MIN_WINDOW_ENERGY_SHARE * reference_energy.mean()]


def _peak_offset_hops(correlations: NDArray) -> float:
    """Return where the sum of these windows' correlations peaks, relative to the middle lag."""
    curve = correlations.sum(axis=0).astype(np.float64)
    peak = int(curve[1:-1].argmax()) + 1
    fraction = dsp.parabolic_peak_offset(*curve[peak - 1 : peak + 2], limit=1, guard=1e-6)
    return peak - _SEARCH_RADIUS_HOPS + float(fraction)
