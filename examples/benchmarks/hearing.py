"""Does a metric hear what listeners hear, and nothing else?

    python examples/benchmarks/hearing.py MUSIC_DIR SPEECH_DIR [METRIC...]

Each change is applied to every clip. The distance that the change causes is divided by the distance
between that clip and its Opus version at 128 kbps. What textbooks call inaudible must stay under 1
on every clip, and what they call clearly audible must have a median over 2. No listeners rated
these changes.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import soxr
from scipy import signal

import skpercept
from skpercept.audio import codecs, load

RATE = 48000
N_TALKERS = 4


def times(x):
    return np.arange(x.shape[1]) / RATE


def noise(x, seed=0):
    return np.random.default_rng(seed).standard_normal(x.shape)


def level(x, db):
    """An RMS value, relative to the clip's."""
    return np.std(x) * 10 ** (db / 20)


def tone(x, hz, db):
    return 2**0.5 * level(x, db) * np.sin(2 * np.pi * hz * times(x) + 1)


def warped(x, hz):
    """A speed that swings by 1%."""
    at = times(x) + 0.01 / (2 * np.pi * hz) * np.sin(2 * np.pi * hz * times(x))
    fine = soxr.resample(x.T, RATE, 8 * RATE).T
    return np.array([np.interp(at * 8 * RATE, np.arange(len(row)), row) for row in fine])


def phase_shifted(x):
    padded = np.pad(x, ((0, 0), (RATE, RATE)))
    return signal.hilbert(padded).imag[:, RATE:-RATE]


def ultrasound(x):
    fast = soxr.resample(x.T, RATE, 2 * RATE).T
    return fast + level(x, -10) * np.sin(2 * np.pi * 30_000 / (2 * RATE) * np.arange(fast.shape[1]))


def ears(x, left_late, right_late):
    both = np.broadcast_to(x, (2, x.shape[1]))
    late = zip(both, (left_late, right_late), strict=True)
    return np.array([np.pad(ear, (n, 0))[: len(ear)] for ear, n in late])


def clicked(x):
    return x + np.abs(x).max() * (np.arange(x.shape[1]) // 5 == x.shape[1] // 10)


def pre_echo(x):
    """Noise that follows the sound's level, 20 dB down, but spread over 40 ms to either side."""
    power = signal.fftconvolve(x**2, np.ones((1, 3841)) / 3841, "same", axes=1)
    shaped = signal.lfilter(*signal.butter(1, 6000, fs=RATE), noise(x))
    return x + 0.1 * np.sqrt(power.clip(0)) * shaped / shaped.std()


def silenced(x, start_s, duration_s):
    return x * (np.abs(times(x) - start_s - duration_s / 2) > duration_s / 2)


def muted(x):
    """One loud second in three minutes."""
    long = np.tile(x, 180 * RATE // x.shape[1] + 1)[:, : 180 * RATE]
    loudest = 90 + np.square(long[:, 90 * RATE : 96 * RATE]).sum(0).reshape(6, -1).sum(1).argmax()
    return long, silenced(long, loudest, 1)


def masked_noise(x):
    """The sound's own short-time spectrum with random phases, 40 dB down."""
    spectra = signal.stft(x, nperseg=512)[2]
    phases = np.exp(2j * np.pi * np.random.default_rng(0).random(spectra.shape))
    return x + 0.01 * signal.istft(spectra * phases)[1][:, : x.shape[1]]


INAUDIBLE = {
    "DC offset": lambda x: x + level(x, 0),
    "Rumble at 4 Hz": lambda x: x + tone(x, 4, 0),
    "Clock 400 ppm off": lambda x: soxr.resample(x.T, RATE, RATE * 1.0004).T,
    "Phase shift of 90°": phase_shifted,
    "16-bit dither": lambda x: x + noise(x) * 2.0**-16 * np.abs(x).max(),
    "Ultrasound at 30 kHz": lambda x: ((x, RATE), (ultrasound(x), 2 * RATE)),
    "Half a sample late": lambda x: soxr.resample(soxr.resample(x.T, 1, 2)[1:], 2, 1).T,
    "Masked noise, -40 dB": masked_noise,
}
AUDIBLE = {
    "Wow of 1% at 2 Hz": lambda x: warped(x, 2),
    "Flutter of 1% at 8 Hz": lambda x: warped(x, 8),
    "One ear 0.7 ms late": lambda x: ears(x, 0, 34),
    "Left ear late, compared with right ear late": lambda x: (ears(x, 17, 0), ears(x, 0, 17)),
    "One ear inverted": lambda x: ears(x, 0, 0) * [[1], [-1]],
    "One ear 6 dB down": lambda x: ears(x, 0, 0) * [[1], [0.5]],
    "A second's mute in 3 minutes": muted,
    "A click": clicked,
    "Steady 3 kHz tone, -30 dB": lambda x: x + tone(x, 3000, -30),
    "Pre-echo": pre_echo,
    "Tremolo of 30% at 4 Hz": lambda x: x * (1 + 0.3 * np.sin(8 * np.pi * times(x))),
    "Echo at 100 ms, -10 dB": lambda x: x + 0.316 * np.pad(x, ((0, 0), (4800, 0)))[:, :-4800],
}
SILENCE = "As much silence before both"


def damaged(x):
    """Pairs on which the effect of silence is measured."""
    return codecs.round_trip(x, RATE, codec="opus", bitrate_kbps=32), x + level(x, -30) * noise(x)


def as_pair(x, changed):
    return changed if isinstance(changed, tuple) else (x, changed)


def measure(x, metric="auditory", names=None):
    """Each change's distance in units, and the largest share by which silence moves a distance."""

    def distance(reference, test):
        with warnings.catch_warnings(action="ignore", category=skpercept.AudioWarning):
            return skpercept.distance(reference, test, sample_rate=RATE, metric=metric)

    unit = distance(x, codecs.round_trip(x, RATE, codec="opus", bitrate_kbps=128))
    changes = INAUDIBLE | AUDIBLE
    found = {name: distance(*as_pair(x, changes[name](x))) / unit for name in names or changes}
    before = ((0, 0), (x.shape[1], 0))
    found[SILENCE] = max(
        abs(distance(np.pad(x, before), np.pad(y, before)) / distance(x, y) - 1) for y in damaged(x)
    )
    return found


def passes(name, values):
    if name in AUDIBLE:
        return np.median(values) > 2
    return max(values) < (0.2 if name == SILENCE else 1)


def clips(music, speech):
    talkers = sorted(Path(speech).rglob("reference.flac"))[:N_TALKERS]
    return [load(file, sample_rate=RATE)[0] for file in [*sorted(Path(music).iterdir()), *talkers]]


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for metric in sys.argv[3:] or ["auditory"]:
        rows = [measure(x, metric) for x in clips(*sys.argv[1:3])]
        print(f"\n{metric:<44}{'least':>8}{'median':>8}{'most':>8}")
        for name in rows[0]:
            values = [row[name] for row in rows]
            numbers = "".join(f"{value:8.2f}" for value in np.percentile(values, [0, 50, 100]))
            print(f"{name:<44}{numbers}  {'passes' if passes(name, values) else 'FAILS'}")
