"""Time and peak memory of `skpercept compare` on a 6-minute and a 60-minute stereo pair.

    python examples/benchmarks/long_files.py

It writes 1.4 GB of 44.1 kHz WAV to a temporary folder, and needs Linux or macOS.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

RATE = 44100
DELAY = 12_345


def write_pair(folder, minutes):
    """Noise in random bursts; the test is late and has more noise."""
    rng = np.random.default_rng(0)
    files = [Path(folder, f"{role}.wav") for role in ("reference", "test")]
    with (
        soundfile.SoundFile(files[0], "w", RATE, 2) as reference,
        soundfile.SoundFile(files[1], "w", RATE, 2) as test,
    ):
        test.write(np.zeros((DELAY, 2)))
        for _ in range(round(6 * minutes)):
            sound, noise = rng.standard_normal((2, 10 * RATE, 2), dtype=np.float32)
            sound *= np.repeat(0.15 * rng.random(100) ** 2, RATE // 10)[:, None]
            reference.write(sound)
            test.write(sound + 0.005 * noise)
    return files


def run(files, metric):
    """Seconds, and peak resident megabytes."""
    command = [sys.executable, "-m", "skpercept", "compare", *files, "--metric", metric, "--json"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        (row,) = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    if abs(row["delay_ms"] * RATE / 1000 - DELAY) > 1:
        sys.exit(f"Wrong result: {row}")
    return time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 977)


if __name__ == "__main__":
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (0.5, 6, 60):  # The first only fills the cache of bm's kernels.
            files = write_pair(folder, minutes)
            for metric in ("auditory", "bm"):
                results[metric, minutes] = run(files, metric)
    for metric in ("auditory", "bm"):
        for minutes in (6, 60):
            seconds, megabytes = results[metric, minutes]
            ratio = seconds / results[metric, 6][0]
            print(f"{metric:<9}{minutes:3} min {seconds:6.1f} s {ratio:5.1f} x {megabytes:6.0f} MB")
