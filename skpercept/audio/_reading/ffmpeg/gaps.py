"""Finding where packets were left out, as the recorders of calls do during pauses.

A frame's *offset* is its timestamp minus the duration of all the frames before it. With nothing
left out, the offset is constant, apart from rounding, jitter and a slowly drifting clock. A gap is
a step up in the offset that lasts, and that is larger than the jitter around it.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import av

# A step is judged against this many frames on each side of it.
_N_NEIGHBOURS = 50
# A gap is at least this share of a frame, but that threshold is kept within these bounds.
_SHORTEST_GAP_FRAMES = 0.75
_SHORTEST_GAP_BOUNDS_S = 0.005, 0.015
# Containers such as Matroska round each timestamp to a millisecond.
_TIMESTAMP_ROUNDING_S = 0.002
# If the offset has changed by more than this between two gaps, the change is clock drift.
_LARGEST_UNFILLED_OFFSET_S = 0.1

_OffsetAndFrame = tuple[float, av.AudioFrame]


def with_gaps(
    frames: Iterable[av.AudioFrame], time_base_s: float, longest_gap_s: float
) -> Iterator[tuple[int, av.AudioFrame]]:
    """Yield each frame with the number of silent samples that belong before it.

    ``time_base_s`` is the unit of the timestamps. A step of more than ``longest_gap_s`` is taken
    as the start of a new clock, and is not filled.
    """
    earlier_s: deque[float] = deque(maxlen=_N_NEIGHBOURS)
    filled_s = 0.0  # The part of the offset that the start time and the earlier gaps account for.
    frame_length = 0
    for offset_s, frame, later in _with_following(_with_offsets(frames, time_base_s)):
        # The last frame can be shorter than the codec's frames.
        frame_length = frame.samples if later else max(frame.samples, frame_length)
        frame_s = frame_length / frame.sample_rate
        lowest_s, highest_s = _SHORTEST_GAP_BOUNDS_S
        shortest_gap_s = min(max(_SHORTEST_GAP_FRAMES * frame_s, lowest_s), highest_s)
        gap_s = 0.0
        if not earlier_s:
            filled_s = offset_s
        elif shortest_gap_s < offset_s - earlier_s[-1] <= longest_gap_s:
            later_s = [offset_s] + [later_offset_s for later_offset_s, _ in later]
            jitter_s = _largest_fall([*earlier_s, *later_s])
            if min(later_s) - max(earlier_s) > max(shortest_gap_s, jitter_s):
                # A gap is measured from filled_s, not from the frame before, so that the errors
                # of many gaps do not add up. But drift must not be filled with silence.
                if abs(earlier_s[-1] - filled_s) > max(_LARGEST_UNFILLED_OFFSET_S, 2 * jitter_s):
                    filled_s = earlier_s[-1]
                gap_s = _snap_to_frames(max(0.0, offset_s - filled_s), frame_s, jitter_s)
                filled_s += gap_s
        earlier_s.append(offset_s)
        yield round(gap_s * frame.sample_rate), frame


def _largest_fall(offsets_s: Sequence[float]) -> float:
    """Estimate the jitter. Gaps only ever raise the offset, so any fall is due to jitter."""
    return max(0.0, *(before - after for before, after in pairwise(offsets_s)))


def _snap_to_frames(gap_s: float, frame_s: float, jitter_s: float) -> float:
    """Round a gap to a whole number of frames, if it is that within the timestamps' error."""
    whole_frames_s = round(gap_s / frame_s) * frame_s
    is_whole = abs(gap_s - whole_frames_s) <= _TIMESTAMP_ROUNDING_S + jitter_s
    return whole_frames_s if is_whole else gap_s


def _with_offsets(frames: Iterable[av.AudioFrame], time_base_s: float) -> Iterator[_OffsetAndFrame]:
    """A frame with no timestamp gets the offset of the frame before it."""
    n_samples, offset_s = 0, 0.0
    for frame in frames:
        if frame.pts is not None:
            offset_s = frame.pts * time_base_s - n_samples / frame.sample_rate
        n_samples += frame.samples
        yield offset_s, frame


def _with_following(
    items: Iterable[_OffsetAndFrame],
) -> Iterator[tuple[float, av.AudioFrame, Sequence[_OffsetAndFrame]]]:
    """Yield each offset and frame, together with up to ``_N_NEIGHBOURS`` that follow them."""
    following: deque[_OffsetAndFrame] = deque()
    for item in items:
        following.append(item)
        if len(following) > _N_NEIGHBOURS:
            yield *following.popleft(), following
    while following:
        yield *following.popleft(), following
