"""Where each part of the test lies on the reference's timeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal, peak_of


@dataclass(frozen=True)
class Timeline:
    """From ``starts[i]`` on, reference sample ``t`` is test sample ``t + delays[i]``."""

    n_samples: int
    starts: tuple[int, ...] = (0,)
    delays: tuple[int, ...] = (0,)
    gaps: tuple[tuple[int, int], ...] = ()
    """Stretches of the reference that the test dropped."""
    insertions: tuple[tuple[int, int], ...] = ()
    """Stretches of the reference over which the test's inserted audio is laid."""

    def segments(self) -> Iterator[tuple[int, int, int]]:
        """Each stretch's start, stop and delay."""
        return zip(self.starts, (*self.starts[1:], self.n_samples), self.delays, strict=True)

    def blocks(
        self, signal: Signal, frame_starts: NDArray, frame_length: int
    ) -> Iterator[tuple[slice, NDArray, NDArray]]:
        """Yield a run of frames, the samples that it covers, and each frame's start in them.

        A frame takes the delay at its centre and is never spliced, since a splice would click.
        """
        cuts = np.searchsorted(frame_starts + frame_length // 2, self.starts[1:]).tolist()
        spacing = int(frame_starts[1] - frame_starts[0]) if len(frame_starts) > 1 else 1
        step = max(1, limits.BLOCK_SAMPLES // spacing)
        n_frames = len(frame_starts)
        gaps = np.array(self.gaps, dtype=np.int64).reshape(-1, 2)
        for low, high, delay in zip([0, *cuts], [*cuts, n_frames], self.delays, strict=True):
            for first, last in pairwise([*range(low, high, step), high]):
                frames = slice(first, last)
                start, stop = int(frame_starts[first]), int(frame_starts[frames][-1]) + frame_length
                samples = signal.read(start + delay, stop + delay)
                silent = gaps[(gaps[:, 1] > start) & (gaps[:, 0] < stop)].tolist()
                if start < 0 < delay:
                    silent.append([start, 0])
                if stop > self.n_samples and signal.n_samples - delay > self.n_samples:
                    silent.append([self.n_samples, stop])
                if silent:
                    samples = samples.copy()
                for begin, end in silent:
                    samples[:, max(begin - start, 0) : end - start] = 0
                yield frames, samples, frame_starts[frames] - start

    def peak(self, signal: Signal) -> float:
        """The largest magnitude among the samples that lie on the timeline."""
        peak = 0.0
        for start, stop, delay in self.segments():
            start, stop = max(start, -delay), min(stop, signal.n_samples - delay)
            for first in range(start, stop, limits.BLOCK_SAMPLES):
                block = signal.read(first + delay, min(first + limits.BLOCK_SAMPLES, stop) + delay)
                peak = max(peak, peak_of(block))
        return peak
