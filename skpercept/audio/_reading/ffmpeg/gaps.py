"""Where timestamps say that packets were left out, as recorders of calls do in the pauses.

A frame's lead is its timestamp less the sound before it. A gap is a step up in the lead that lasts
and that stands clear of the jitter around it. Rounding, jitter and a drifting clock make none.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise, repeat

import av

_NEIGHBOURS = 50
_ROUNDING_S = 0.002
_LEAST_GAP_S = 0.005, 0.015
_MOST_DRIFT_S = 0.1


def with_gaps(
    frames: Iterable[av.AudioFrame], tick_s: float, longest_s: float
) -> Iterator[tuple[int, av.AudioFrame]]:
    """Yield each frame with the number of silent samples that belong before it.

    ``tick_s`` is the timestamps' unit. A step over ``longest_s`` is a new clock, and no gap.
    """
    before: deque[float] = deque(maxlen=_NEIGHBOURS)
    ahead: deque[tuple[float, av.AudioFrame]] = deque()
    explained_s, length = 0.0, 0
    for item in chain(_with_leads(frames, tick_s), repeat(None, _NEIGHBOURS)):
        ahead.extend([item] if item else [])
        if not ahead or (item and len(ahead) <= _NEIGHBOURS):
            continue
        lead_s, frame = ahead.popleft()
        gap_s = 0.0
        length = frame.samples if ahead else max(frame.samples, length)  # The last may be short.
        frame_s = length / frame.sample_rate
        least_s = min(max(0.75 * frame_s, _LEAST_GAP_S[0]), _LEAST_GAP_S[1])
        if not before:
            explained_s = lead_s
        elif least_s < (step_s := lead_s - before[-1]) <= longest_s:
            after = [lead_s, *(lead for lead, _ in ahead)]
            jitter_s = max(0, *(a - b for a, b in pairwise([*before, *after])))
            if min(after) - max(before) > max(least_s, jitter_s):
                # Counting from the start keeps the errors of many gaps from adding up.
                if abs(lead_s - explained_s - step_s) > max(_MOST_DRIFT_S, 2 * jitter_s):
                    explained_s = before[-1]
                gap_s = max(0.0, lead_s - explained_s)
                whole_frames_s = round(gap_s / frame_s) * frame_s
                if abs(gap_s - whole_frames_s) <= _ROUNDING_S + jitter_s:
                    gap_s = whole_frames_s
                explained_s += gap_s
        before.append(lead_s)
        yield round(gap_s * frame.sample_rate), frame


def _with_leads(
    frames: Iterable[av.AudioFrame], tick_s: float
) -> Iterator[tuple[float, av.AudioFrame]]:
    n_samples, lead_s = 0, 0.0
    for frame in frames:
        if frame.pts is not None:
            lead_s = frame.pts * tick_s - n_samples / frame.sample_rate
        n_samples += frame.samples
        yield lead_s, frame
