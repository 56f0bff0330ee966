"""Stage 5: where each jump between two segments falls, and how it is scored.

- If a pause became longer or shorter, only the delay changes. That adds nothing to the distance.
- If sound was dropped, that part of the reference is compared with silence.
- If sound was inserted, it has no place of its own on the reference's timeline. It is centred on
  the jump, and is scored in place of the test's sound on both sides.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment.dsp import (
    cumulative_sums,
    moving_average,
    padded_slice,
    sliding_sums,
)
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.segments import DelayModel, Segment
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._alignment.viterbi import limited_similarity

# A jump of up to 9 ms is taken for a wandering clock or an error of measurement. It changes the
# delay, but no sound counts as dropped or inserted.
_MAX_HARMLESS_JUMP_HOPS = 1.1


def build_timeline(
    reference: AlignmentFeatures, test: AlignmentFeatures, model: DelayModel, jump_cost: float
) -> Timeline:
    """Return the timeline for the test as it will be after its clock error is resampled away."""
    n_samples = reference.signal.n_samples
    is_pause = _find_pauses(reference)
    delay_by_start = {0: _resampled_delay(model.segments[0], model.clock_error)}
    gaps, insertions = [], []
    for before, after in pairwise(model.segments):
        old_delay = _resampled_delay(before, model.clock_error)
        new_delay = _resampled_delay(after, model.clock_error)
        jump = _describe_jump(before, after, model.clock_error, reference.hop)
        position, changes_only_a_pause = _locate_jump(reference, test, jump, is_pause, jump_cost)

        size = abs(new_delay - old_delay)
        is_harmless = changes_only_a_pause or size <= _MAX_HARMLESS_JUMP_HOPS * reference.hop
        # Find the part of the reference that is compared with silence or with inserted sound.
        # Dropped sound begins at the jump's position, and inserted sound is centred on it.
        half_size = 0 if is_harmless else size // 2
        centre = position + max(0, old_delay - new_delay) // 2
        earliest = max(delay_by_start) + 1  # This keeps the jumps in order.
        start = min(max(centre - half_size, earliest), n_samples)
        stop = min(max(centre + half_size, earliest), n_samples)

        if is_harmless:
            delay_by_start[start] = new_delay
        elif new_delay > old_delay:
            delay_by_start[start] = old_delay + half_size  # This delay reads the inserted sound.
            delay_by_start[stop] = new_delay
            insertions.append((start, stop))
        else:
            delay_by_start[(start + stop) // 2] = new_delay
            gaps.append((start, stop))
    delay_by_start.pop(n_samples, None)  # A delay that starts at the very end applies to nothing.
    starts, delays = tuple(delay_by_start), tuple(delay_by_start.values())
    return Timeline(n_samples, starts, delays, tuple(gaps), tuple(insertions))


def _resampled_delay(segment: Segment, clock_error: float) -> int:
    return round(segment.delay / (1 + clock_error))


_LEVEL_SMOOTHING_HOPS = 3
_BACKGROUND_QUANTILE = 0.05  # The background is the level that this share of the hops stay under.
# Sound must have this many times (6 dB) the energy of the background to count as sound.
_MIN_SOUND_TO_BACKGROUND = 4
# The threshold for a pause stays between these shares of the mean energy: -27 dB and -23 dB.
_MIN_PAUSE_THRESHOLD, _MAX_PAUSE_THRESHOLD = 0.002, 0.005
_MIN_PAUSE_HOPS = 13  # 0.1 s


def _find_pauses(reference: AlignmentFeatures) -> NDArray:
    """Return for each hop whether it lies in a pause."""
    energy = reference.energy
    level = moving_average(energy, _LEVEL_SMOOTHING_HOPS) / (energy.mean() + 1e-30)
    rank = int(len(level) * _BACKGROUND_QUANTILE)
    background = np.partition(level, rank)[rank]
    threshold = np.clip(
        _MIN_SOUND_TO_BACKGROUND * background, _MIN_PAUSE_THRESHOLD, _MAX_PAUSE_THRESHOLD
    )
    # This is a morphological opening: it keeps only the quiet stretches that are long enough.
    is_centre_of_pause = moving_average(level > threshold, _MIN_PAUSE_HOPS) == 0
    return moving_average(is_centre_of_pause, _MIN_PAUSE_HOPS) > 0


class _Jump(NamedTuple):
    """A jump whose position is not yet known. Its delays apply to the test before resampling."""

    search_start_hop: int
    search_stop_hop: int
    old_delay: int
    new_delay: int
    n_dropped_hops: int
    """How much of the reference the test skips. It is 0 if the delay grows."""
    has_exact_delays: bool


# A jump is looked for up to this far (0.38 s) inside each segment, but not beyond its middle.
_SEARCH_MARGIN_HOPS = 48


def _describe_jump(before: Segment, after: Segment, clock_error: float, hop: int) -> _Jump:
    start = max(before.stop_hop - _SEARCH_MARGIN_HOPS, before.middle_hop)
    stop = min(after.start_hop + _SEARCH_MARGIN_HOPS, after.middle_hop)
    drift = clock_error * start * hop
    n_dropped = _resampled_delay(before, clock_error) - _resampled_delay(after, clock_error)
    n_dropped_hops = max(0, round(n_dropped / hop))
    return _Jump(
        search_start_hop=min(start, stop - n_dropped_hops),
        search_stop_hop=stop,
        old_delay=round(before.delay + drift),
        new_delay=round(after.delay + drift),
        n_dropped_hops=n_dropped_hops,
        has_exact_delays=before.is_exact and after.is_exact,
    )


def _locate_jump(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    jump: _Jump,
    is_pause: NDArray,
    jump_cost: float,
) -> tuple[int, bool]:
    """Return the reference sample where the old delay ends, and whether only a pause changes."""
    jump_hop, is_in_pause = _locate_by_flux(reference, test, jump, is_pause, jump_cost)
    position = jump_hop * reference.hop
    if is_in_pause and not _inserts_sound(test, jump, jump_hop, is_pause):
        return position, True
    if jump.has_exact_delays:
        position = _refine_by_waveform(reference, test, jump, position)
    return position, False


# A jump lies in a pause if more than this share of the hops that it affects are in a pause.
_MIN_PAUSE_SHARE = 0.85
# Where the flux leaves the position open, prefer a pause, and then a quiet place. Both bonuses are
# in units of the Viterbi search's jump cost. The second is for each unit of -ln(relative energy).
_PAUSE_BONUS, _QUIET_BONUS = 0.7, 0.03
_QUIETEST_RELATIVE_ENERGY = 1e-6  # -60 dB. A place that is quieter gains no more.


def _locate_by_flux(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    jump: _Jump,
    is_pause: NDArray,
    jump_cost: float,
) -> tuple[int, bool]:
    """Return the hop at which the old delay ends, and whether the jump then lies in a pause.

    The best hop gives the highest similarity at the old delay before it, plus the similarity at
    the new delay after the dropped hops. The arrays here have a value for each possible hop.
    """
    start, stop = jump.search_start_hop, jump.search_stop_hop
    # A jump affects the hops that it drops, and one more on each side.
    n_affected = jump.n_dropped_hops + 2
    n_pause_hops = sliding_sums(padded_slice(is_pause, start - 1, stop + 1), n_affected)
    is_in_pause = n_pause_hops > _MIN_PAUSE_SHARE * n_affected
    energy = sliding_sums(padded_slice(reference.energy, start - 1, stop + 1), n_affected)
    log_energy = np.log(energy / (energy.max() + 1e-30) + _QUIETEST_RELATIVE_ENERGY)

    at_old_delay = _cumulative_similarity(reference, test, start, stop, jump.old_delay)
    at_new_delay = _cumulative_similarity(reference, test, start, stop, jump.new_delay)
    # The similarity after a hop is a constant total minus the similarity up to that hop.
    merit = at_old_delay[: len(energy)] - at_new_delay[jump.n_dropped_hops :]
    merit += jump_cost * (_PAUSE_BONUS * is_in_pause - _QUIET_BONUS * log_energy)
    best = int(merit.argmax())
    return start + best, is_in_pause[best]


def _cumulative_similarity(
    reference: AlignmentFeatures, test: AlignmentFeatures, start_hop: int, stop_hop: int, delay: int
) -> NDArray:
    lag = round(delay / reference.hop)
    x = padded_slice(reference.spectral_flux, start_hop, stop_hop)
    y = padded_slice(test.spectral_flux, start_hop + lag, stop_hop + lag)
    return cumulative_sums(limited_similarity(np.vecdot(x, y), np.vecdot(x, x), np.vecdot(y, y)))


# Inserted sound must stand out from the noise and reverberation in the test's pauses. The level of
# that background is the higher of two measurements. One is the mean over the pauses within 1 s of
# the jump, leaving out the 64 ms next to it, because the jump's position may be wrong by that much.
_CONTEXT_HOPS, _UNCERTAIN_HOPS = 128, 8
# The other is taken over 32 ms just before or just after the inserted part, whichever is quieter.
_ADJACENT_HOPS = 4
# Inserted sound must also have this share (-20 dB) of the test's mean energy.
_MIN_INSERTED_ENERGY_SHARE = 0.01


def _inserts_sound(test: AlignmentFeatures, jump: _Jump, jump_hop: int, is_pause: NDArray) -> bool:
    """Return whether a jump in a pause, at this hop of the reference, inserts audible sound."""
    start = jump_hop + round(jump.old_delay / test.hop)
    stop = jump_hop + round(jump.new_delay / test.hop)
    if stop <= start:
        return False
    before = padded_slice(test.energy, start - _CONTEXT_HOPS, start)
    after = padded_slice(test.energy, stop, stop + _CONTEXT_HOPS)
    is_certain = np.abs(np.arange(-_CONTEXT_HOPS, _CONTEXT_HOPS)) > _UNCERTAIN_HOPS
    is_context_pause = padded_slice(is_pause, jump_hop - _CONTEXT_HOPS, jump_hop + _CONTEXT_HOPS)
    in_pauses = np.append(before, after)[is_context_pause & is_certain]
    quieter_side = min(before[-_ADJACENT_HOPS:].mean(), after[:_ADJACENT_HOPS].mean())
    background = max(quieter_side, in_pauses.sum() / max(len(in_pauses), 1))
    threshold = max(
        _MIN_SOUND_TO_BACKGROUND * background, _MIN_INSERTED_ENERGY_SHARE * test.energy.mean()
    )
    return bool(padded_slice(test.energy, start, stop).mean() > threshold)


# The waveforms are compared in frames of 2 ms, within 0.11 s of the position from the flux.
_FRAMES_PER_HOP = 4
_REFINEMENT_RADIUS_FRAMES = 56
# A frame's fit is -ln(1 - r²), which is a prediction gain. This addition to the unexplained share
# of power limits it to 17 dB, so that a few perfect frames do not decide alone.
_UNEXPLAINED_POWER_FLOOR = 0.02
# Moving the position costs this much fit for each frame.
_MOVE_COST_PER_FRAME = 0.1
# The waveform is used only if the frames have this mean fit at the better delay: r² of about 0.8.
_MIN_MEAN_FIT = 1.5


def _refine_by_waveform(
    reference: AlignmentFeatures, test: AlignmentFeatures, jump: _Jump, position: int
) -> int:
    """Return the sample near ``position`` at which the waveform changes to the new delay."""
    frame_length = reference.hop // _FRAMES_PER_HOP
    start = position - frame_length * _REFINEMENT_RADIUS_FRAMES
    n_dropped = max(0, jump.old_delay - jump.new_delay)
    old_fit = _frame_fits(reference, test, start, jump.old_delay)
    new_fit = _frame_fits(reference, test, start + n_dropped, jump.new_delay)
    if np.maximum(old_fit, new_fit).mean() <= _MIN_MEAN_FIT:
        return position
    moves = np.arange(-_REFINEMENT_RADIUS_FRAMES, _REFINEMENT_RADIUS_FRAMES + 1)
    merit = cumulative_sums(old_fit - new_fit) - _MOVE_COST_PER_FRAME * np.abs(moves)
    return start + frame_length * int(merit.argmax())


def _frame_fits(
    reference: AlignmentFeatures, test: AlignmentFeatures, start: int, delay: int
) -> NDArray:
    """Return how well the waveforms fit at a delay, in each frame from sample ``start`` on."""
    frame_length = reference.hop // _FRAMES_PER_HOP
    stop = start + 2 * _REFINEMENT_RADIUS_FRAMES * frame_length
    x = reference.waveform(start, stop).reshape(-1, frame_length)
    y = test.waveform(start + delay, stop + delay).reshape(-1, frame_length)
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean(axis=1, keepdims=True)
    r_squared = np.vecdot(x, y) ** 2 / (np.vecdot(x, x) * np.vecdot(y, y) + 1e-30)
    return -np.log(1 + _UNEXPLAINED_POWER_FLOOR - np.minimum(r_squared, 1))
