"""Where each jump between two segments falls, and what it costs the listener.

A pause that grew or shrank costs nothing. Sound that was dropped counts as silence. What was
inserted has no place of its own on the reference's timeline, so it covers its neighbours.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment.features import AlignmentFeatures, moving_average, stretch
from skpercept.audio._alignment.lines import Segment
from skpercept.audio._alignment.path import capped
from skpercept.audio._alignment.timeline import Timeline

# In hops. A smaller step is a wandering clock, or an error of measurement, and loses no sound.
_SMOOTH_STEP = 1.1
_MARGIN_HOPS = 48


def join(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    clock: float,
    segments: list[Segment],
    jump_cost: float,
) -> Timeline:
    """The timeline that the segments give, once the test's clock has been corrected."""
    hop, n_samples = reference.hop, reference.signal.n_samples
    pauses = _pauses(reference)
    pieces = {0: round(segments[0].delay / (1 + clock))}
    gaps, insertions = [], []
    for before, after in pairwise(segments):
        old, new = (round(segment.delay / (1 + clock)) for segment in (before, after))
        first = max(before.last - _MARGIN_HOPS, (before.first + before.last) // 2)
        last = min(after.first + _MARGIN_HOPS, (after.first + after.last) // 2)
        delays = [round(segment.delay + clock * first * hop) for segment in (before, after)]
        lags = [round(delay / hop) for delay in delays]
        n_lost = max(0, round((old - new) / hop))
        first = min(first, last - n_lost)

        # For each hop at which the jump may start: is all that it takes or interrupts a pause?
        in_pause = _window_sums(stretch(pauses, first - 1, last + 1), n_lost + 2) > 0.85 * (
            n_lost + 2
        )
        energy = _window_sums(stretch(reference.energy, first - 1, last + 1), n_lost + 2)
        early, late = (_fit_so_far(reference, test, first, last, lag) for lag in lags)
        merit = early[: len(energy)] - late[n_lost:]
        merit += jump_cost * (
            0.7 * in_pause - 0.03 * np.log(energy / (energy.max() + 1e-30) + 1e-6)
        )
        cut = first + int(merit.argmax())

        half = abs(new - old) // 2 if abs(new - old) > _SMOOTH_STEP * hop else 0
        start = cut * hop
        if in_pause[cut - first] and not _adds_sound(test, pauses, cut, *lags):
            half = 0
        elif before.exact and after.exact:
            start = _by_waveform(reference, test, start, *delays)
        middle = start + max(0, old - new) // 2
        start, stop = (
            min(max(x, max(pieces) + 1), n_samples) for x in (middle - half, middle + half)
        )
        if half and new > old:
            pieces |= {start: old + half, stop: new}
            insertions.append((start, stop))
        else:
            pieces[(start + stop) // 2] = new
            gaps += [(start, stop)] * bool(half)
    pieces.pop(n_samples, None)
    return Timeline(
        n_samples, tuple(pieces), tuple(pieces.values()), tuple(gaps), tuple(insertions)
    )


def _pauses(reference: AlignmentFeatures) -> NDArray:
    """Which hops lie in a tenth of a second that is 23 to 27 dB down, by how noisy the clip is."""
    level = moving_average(reference.energy, 3) / (reference.energy.mean() + 1e-30)
    background = np.partition(level, len(level) // 20)[len(level) // 20]
    loud = level > np.clip(4 * background, 0.002, 0.005)
    return moving_average(moving_average(loud, 13) == 0, 13) > 0


def _fit_so_far(
    reference: AlignmentFeatures, test: AlignmentFeatures, first: int, last: int, lag: int
) -> NDArray:
    a, b = stretch(reference.changes, first, last), stretch(test.changes, first + lag, last + lag)
    return _totals(capped(np.vecdot(a, b), np.vecdot(a, a), np.vecdot(b, b)))


def _by_waveform(
    reference: AlignmentFeatures, test: AlignmentFeatures, start: int, old: int, new: int
) -> int:
    """Where near ``start`` the old delay ends, to 2 ms, if the waveforms are alike."""
    step, reach = reference.hop // 4, 56
    first, length = start - step * reach, 2 * step * reach
    fits = []
    for at, delay in ((first, old), (first + max(0, old - new), new)):
        a, b = (
            guide.waveform(x, x + length).reshape(-1, step)
            for guide, x in ((reference, at), (test, at + delay))
        )
        a, b = (rows - rows.mean(axis=1, keepdims=True) for rows in (a, b))
        shared = np.vecdot(a, b) ** 2 / (np.vecdot(a, a) * np.vecdot(b, b) + 1e-30)
        fits.append(-np.log(1.02 - np.minimum(shared, 1)))
    merit = _totals(fits[0] - fits[1]) - 0.1 * np.abs(np.arange(-reach, reach + 1))
    return first + step * int(merit.argmax()) if np.maximum(*fits).mean() > 1.5 else start


def _totals(values: NDArray) -> NDArray:
    return np.append(0, values.cumsum(dtype=np.float64))


def _window_sums(values: NDArray, width: int) -> NDArray:
    totals = _totals(values)
    return totals[width:] - totals[:-width]


def _adds_sound(
    test: AlignmentFeatures, pauses: NDArray, hop: int, old_lag: int, new_lag: int
) -> bool:
    """Whether what was inserted at a hop of the reference stands out from the pause around it."""
    if new_lag <= old_lag:
        return False
    start, stop = hop + old_lag, hop + new_lag
    before, after = stretch(test.energy, start - 128, start), stretch(test.energy, stop, stop + 128)
    # Noise and reverberation fill the test's pauses. The hops next to the cut may be misplaced.
    usual = np.append(before, after)[
        stretch(pauses, hop - 128, hop + 128) & (abs(np.arange(256) - 128) > 8)
    ]
    background = max(min(before[-4:].mean(), after[:4].mean()), usual.sum() / max(len(usual), 1))
    inserted = stretch(test.energy, start, stop).mean()
    return bool(inserted > max(4 * background, 0.01 * test.energy.mean()))
