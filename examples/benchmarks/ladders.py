"""The shipped metric down ladders of damage, for each stereo file in a folder. No ratings are used.

python examples/benchmarks/ladders.py MUSIC_FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np

from skpercept import AudioWarning, AuditoryMetric, distance
from skpercept.audio import load
from skpercept.audio.codecs import round_trip

RATE = 48000


def low_passed(sound, cutoff_hz):
    fade = np.clip((cutoff_hz - np.fft.rfftfreq(sound.shape[1], 1 / RATE)) / 100 + 0.5, 0, 1)
    return np.fft.irfft(np.fft.rfft(sound) * fade, sound.shape[1])


def distances(sound):
    """For each kind of damage, the distance at each step, mildest first."""
    rng = np.random.default_rng(0)
    peak, noise = np.abs(sound).max(), rng.standard_normal(sound.shape) * sound.std()
    ladders = {
        codec: {k: round_trip(sound, RATE, codec=codec, bitrate_kbps=k) for k in (128, 64, 32)}
        for codec in ("mp3", "aac", "opus")
    }
    ladders["low-pass"] = {hz: low_passed(sound, hz) for hz in (19_100, 12_000, 7000, 3500, 2000)}
    ladders["noise"] = {db: sound + noise * 10 ** (-db / 20) for db in (60, 45, 30, 15, 0)}
    ladders["clipping"] = {k: sound.clip(-k * peak, k * peak) for k in (0.7, 0.4, 0.2, 0.1, 0.05)}
    ladders["other"] = {
        "dither": np.round(sound * 2**15 + rng.triangular(-1, 0, 1, sound.shape)) / 2**15,
        "swapped": sound[::-1],
        "mono": sound.mean(axis=0),
        "silence": 0 * sound,
    }
    return {
        kind: {step: distance(sound, test, sample_rate=RATE) for step, test in tests.items()}
        for kind, tests in ladders.items()
    }


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    found = [distances(load(file, sample_rate=RATE)[0]) for file in Path(sys.argv[1]).iterdir()]
    for kind, steps in found[0].items():
        table = np.array([list(clip[kind].values()) for clip in found])
        rising = np.all(np.diff(table) > 0, axis=1).sum()
        print(kind if kind == "other" else f"{kind}: rises on {rising} of {len(table)}")
        for step, column in zip(steps, table.T, strict=True):
            median = np.median(column)
            print(
                f"  {step:>8}: median {median:6.2f}, from {column.min():.2f} to {column.max():.2f};"
                f" similarity {AuditoryMetric().similarity(median):.1f}"
            )
