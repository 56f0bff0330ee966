"""Print a metric's distances for several kinds of damage, each in steps from mild to severe.

    python examples/benchmarks/ladders.py MUSIC_DIR SPEECH_DIR [METRIC]

The documentation quotes these distances as typical values. No ratings are used. MUSIC_DIR holds
stereo files. The speech is the first eight reference.flac files under SPEECH_DIR.
"""

import io
import sys
import warnings
from pathlib import Path

import numpy as np
import soundfile

from skpercept import AudioWarning, distance, make_metric
from skpercept.audio import load
from skpercept.audio.codecs import round_trip

RATE = 48000
PACKET_SAMPLES = 960  # 20 ms.


def low_passed(sound, cutoff_hz):
    fade = np.clip((cutoff_hz - np.fft.rfftfreq(sound.shape[1], 1 / RATE)) / 100 + 0.5, 0, 1)
    return np.fft.irfft(np.fft.rfft(sound) * fade, sound.shape[1])


def score_ladders(sound, ladders, metric):
    """Return the distance of each damaged version, by kind of damage and then by step."""
    found = {}
    for kind, tests in ladders.items():
        found[kind] = {
            step: distance(sound, test, sample_rate=RATE, metric=metric)
            for step, test in tests.items()
        }
    return found


def distances(sound, metric="auditory"):
    """Damage stereo music in several ways, mildest step first, and return the distances."""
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
    return score_ladders(sound, ladders, metric)


def speech_distances(sound, metric="auditory"):
    """Damage mono speech in several ways, mildest step first, and return the distances."""
    narrow = load((sound, RATE), sample_rate=8000)[0]
    call = io.BytesIO()
    soundfile.write(call, narrow.T, 8000, "ALAW", format="WAV")
    n_packets = sound.shape[1] // PACKET_SAMPLES + 1
    chance = np.random.default_rng(0).random(n_packets).repeat(PACKET_SAMPLES)
    ladders = {
        "opus": {k: round_trip(sound, RATE, codec="opus", bitrate_kbps=k) for k in (32, 16, 8)},
        "20 ms packets lost, %": {
            k: sound * (chance[: sound.shape[1]] > k / 100) for k in (2, 5, 20)
        },
    }
    found = score_ladders(sound, ladders, metric)
    found["other"] = {
        "G.711, against 8 kHz": distance((narrow, 8000), call.getvalue(), metric=metric),
        "G.711": distance((sound, RATE), call.getvalue(), metric=metric),
    }
    return found


def show(found, metric):
    for kind, steps in found[0].items():
        table = np.array([list(clip[kind].values()) for clip in found])
        rising = np.all(np.diff(table) > 0, axis=1).sum()
        print(kind if kind == "other" else f"{kind}: rises on {rising} of {len(table)}")
        for step, column in zip(steps, table.T, strict=True):
            median = np.median(column)
            print(
                f"  {step:>8}: median {median:6.2f}, from {column.min():.2f} to {column.max():.2f};"
                f" similarity {make_metric(metric)[-1].similarity(median):.1f}"
            )


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", AudioWarning)
    music, speech = Path(sys.argv[1]), Path(sys.argv[2])
    metric = sys.argv[3] if len(sys.argv) == 4 else "auditory"
    talkers = sorted(speech.rglob("reference.flac"))[:8]
    for measure, files in ((distances, music.iterdir()), (speech_distances, talkers)):
        show([measure(load(file, sample_rate=RATE)[0], metric) for file in files], metric)
