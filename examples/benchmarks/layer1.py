"""Measure how much faster than real time the Layer I encoder runs, in CPU time on one core.

Usage: python examples/benchmarks/layer1.py [AUDIO_FILE]

Without a file, it encodes chords mixed with noise. They are slow to encode, because the
psychoacoustic model finds many maskers in them. The target is 20 times real time.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from skpercept import audio
from skpercept.experiment import layer1

RATE = 44100
CASES = [("paper", 16), ("paper", 40), ("standard", 128), ("standard", 448)]


def chords(seconds=30):
    rng = np.random.default_rng(0)
    time_s = np.arange(RATE) / RATE
    partials_hz = rng.uniform(100, 800, (seconds, 4, 1)) * np.arange(1, 11)
    bars = [np.sin(2 * np.pi * np.outer(time_s, bar)).mean(axis=1) for bar in partials_hz]
    return np.concatenate(bars) + 0.01 * rng.standard_normal((2, seconds * RATE))


def cpu_seconds(sound, path, **options):
    start = time.process_time()
    layer1.encode(sound, RATE, path, **options)
    return time.process_time() - start


def main():
    sound = audio.load(sys.argv[1], sample_rate=RATE)[0][:2] if len(sys.argv) > 1 else chords()
    print("channels  counting  kbps  times real time")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        path = Path(folder, "coded.mp1")
        for n_channels in range(1, len(sound) + 1):
            for counting, kbps in CASES:
                best_s = min(
                    cpu_seconds(sound[:n_channels], path, bitrate_kbps=kbps, counting=counting)
                    for _ in range(3)
                )
                speed = sound.shape[1] / RATE / best_s
                print(f"{n_channels:8}  {counting:8}  {kbps:4}  {speed:15.0f}")


if __name__ == "__main__":
    main()
