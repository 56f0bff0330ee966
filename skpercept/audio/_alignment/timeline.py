"""The result of alignment: where each part of the test lies on the reference's timeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal, peak_of


@dataclass(frozen=True)
class Timeline:
    """A delay for each part of the reference. All values are in samples.

    From ``starts[i]`` until the next start, sample ``t`` of the reference is sample
    ``t + delays[i]`` of the test.
    """

    n_samples: int
    """The length of the reference."""
    starts: tuple[int, ...] = (0,)
    delays: tuple[int, ...] = (0,)
    gaps: tuple[tuple[int, int], ...] = ()
    """The start and stop of each part of the reference that the test dropped."""
    insertions: tuple[tuple[int, int], ...] = ()
    """The start and stop of each part of the reference that is compared with inserted audio."""

    def segments(self) -> Iterator[tuple[int, int, int]]:
        """Return the start, the stop and the delay of each part."""
        stops = (*self.starts[1:], self.n_samples)
        return zip(self.starts, stops, self.delays, strict=True)

    def blocks(
        self, signal: Signal, frame_starts: NDArray, frame_length: int
    ) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """Read the test for evenly spaced frames on the reference's timeline, a block at a time.

        A whole frame takes the delay at its centre, because a splice within it would be a click.

        Yields
        ------
        frames : slice
            Which of the frames this block holds.
        samples : array of shape (n_channels, n_samples)
            The samples of the test that those frames cover. It may be a view: do not modify.
        offsets : array
            Where each of those frames starts in ``samples``.
        """
        n_frames = len(frame_starts)
        frame_centres = frame_starts + frame_length // 2
        delay_changes = np.searchsorted(frame_centres, self.starts[1:]).tolist()
        frame_ranges = pairwise([0, *delay_changes, n_frames])
        spacing = int(frame_starts[1] - frame_starts[0]) if n_frames > 1 else 1
        frames_per_block = max(1, limits.BLOCK_SAMPLES // spacing)
        gaps = np.array(self.gaps, dtype=np.int64).reshape(-1, 2)
        for (start_frame, stop_frame), delay in zip(frame_ranges, self.delays, strict=True):
            for first in range(start_frame, stop_frame, frames_per_block):
                frames = slice(first, min(first + frames_per_block, stop_frame))
                starts = frame_starts[frames]
                start, stop = int(starts[0]), int(starts[-1]) + frame_length
                yield frames, self._read(signal, start, stop, delay, gaps), starts - start

    def _read(self, signal: Signal, start: int, stop: int, delay: int, gaps: NDArray) -> NDArray:
        """Read the test at one delay, with silence in the gaps and outside the reference."""
        samples = signal.read(start + delay, stop + delay)
        to_silence = gaps[(gaps[:, 1] > start) & (gaps[:, 0] < stop)].tolist()
        # Outside the reference, only samples that the test really has need to be silenced.
        if start < 0 and delay > 0:
            to_silence.append([start, 0])
        if stop > self.n_samples and signal.n_samples - delay > self.n_samples:
            to_silence.append([self.n_samples, stop])
        if to_silence:
            samples = samples.copy()
        for silence_start, silence_stop in to_silence:
            samples[:, max(silence_start - start, 0) : silence_stop - start] = 0
        return samples

    def peak(self, signal: Signal) -> float:
        """Return the largest magnitude among the samples of the test that lie on the timeline."""
        peak = 0.0
        for start, stop, delay in self.segments():
            start, stop = max(start, -delay), min(stop, signal.n_samples - delay)
            for first in range(start, stop, limits.BLOCK_SAMPLES):
                block = signal.read(first + delay, min(first + limits.BLOCK_SAMPLES, stop) + delay)
                peak = max(peak, peak_of(block))
        return peak
