"""A seeded simulator of calls and room recordings, which knows where every sample went.

Nothing here uses the aligner. ``Recording.by_hand`` is the recording put back on the reference's
timeline from the simulator's own list of edits, so scoring it unaligned gives the right score.
"""

from dataclasses import dataclass

import numpy as np
import soxr
from scipy import signal

from skpercept.audio.codecs import round_trip

# How often each fault is drawn.
FAULTS = {
    "delay": 0.8,
    "clock": 0.45,
    "pauses": 0.5,
    "dropped": 0.2,
    "repeated": 0.2,
    "band": 0.4,
    "g711": 0.2,
    "opus": 0.25,
    "noise": 0.65,
    "room": 0.3,
    "gain": 0.3,
    "surround": 0.3,
}


@dataclass
class Recording:
    test: np.ndarray
    by_hand: np.ndarray
    delay: int
    """In samples, at the start."""
    faults: dict
    """What was drawn for each fault that is present."""


def draw_faults(rng):
    return [name for name, chance in FAULTS.items() if rng.random() < chance]


def record(reference, rate, faults, rng, *, sent=None, other=None):
    """Send ``(n_channels, n_samples)`` down a channel with the named faults.

    ``sent`` goes in the reference's place, such as a codec's output in step with it. ``other`` is
    an unrelated sound, for before and after.
    """
    sound, drawn = (reference if sent is None else sent).astype(np.float64), {}

    def draw(name, value):
        drawn[name] = value
        return value

    if "band" in faults:
        low, high = draw("band", [(300, 3400), (100, 7000), (200, 5000)][rng.integers(3)])
        band = signal.butter(4, [low, min(high, 0.45 * rate)], "band", fs=rate, output="sos")
        sound = signal.sosfilt(band, sound)
    if "g711" in faults:
        sound = _g711(sound, rate, draw("g711", 255))
    if "opus" in faults:
        kbps = draw("opus", int(rng.choice([6, 8, 12, 16]))) * len(sound)
        sound = round_trip(sound, rate, codec="opus", bitrate_kbps=kbps).astype(np.float64)
    if "gain" in faults:
        knots = rng.uniform(-1, 1, 2 + sound.shape[1] // (3 * rate)) * draw("gain", 6)
        places = np.linspace(0, len(knots) - 1, sound.shape[1])
        sound = sound * 10 ** (np.interp(places, range(len(knots)), knots) / 20)
    level = np.sqrt(np.mean(sound**2))

    edits = _edits(reference, rate, faults, rng)
    for kind, _, _ in edits:
        drawn[kind] = drawn.get(kind, 0) + 1
    sound = _edited(sound, edits)
    n_edited = sound.shape[1]
    sound = np.pad(sound, ((0, 0), (0, rate // 4)))
    if "room" in faults:
        rt60_s, direct_db = draw("room", (rng.uniform(0.2, 1), rng.uniform(-8, 6)))
        rooms = [_room(rate, rt60_s, direct_db, rng) for _ in sound]
        sound = signal.oaconvolve(sound, np.array(rooms), axes=1)[:, : sound.shape[1]]
        sound *= level / np.sqrt(np.mean(sound**2))

    before = after = np.zeros((len(sound), 0))
    if "surround" in faults:
        other = np.resize(other, (len(sound), other.shape[1])) * level / other.std()
        lengths = (np.array(draw("surround", rng.uniform(0.5, 15, 2))) * rate).astype(int)
        before, after = (other.take(np.arange(n) + n, axis=1, mode="wrap") for n in lengths)
    wait_s = draw("delay", 10 ** rng.uniform(-2, 1.3)) if "delay" in faults else 0
    before = np.pad(before, ((0, 0), (0, round(wait_s * rate))))
    sound = np.concatenate([before, sound, after], axis=1)
    if "noise" in faults:
        noise = signal.lfilter([1], [1, -rng.choice([0, 0.95])], rng.standard_normal(sound.shape))
        sound += noise * level / noise.std() * 10 ** (-draw("noise", rng.uniform(5, 40)) / 20)

    delay = before.shape[1]
    by_hand = _undone(sound[:, delay : delay + n_edited], edits, reference.shape[1])
    if "clock" in faults:
        ppm = draw("clock", rng.choice([-1, 1]) * rng.uniform(20, 1000))
        sound = soxr.resample(sound.T, rate, rate * (1 + ppm * 1e-6), "VHQ").T
    return Recording(sound.astype(np.float32), by_hand.astype(np.float32), delay, drawn)


def _g711(sound, rate, mu):
    narrow = soxr.resample(sound.T, rate, 8000)
    peak = np.abs(narrow).max()
    codes = np.round(127 * np.log1p(mu * np.abs(narrow) / peak) / np.log1p(mu))
    narrow = np.sign(narrow) * peak * np.expm1(codes / 127 * np.log1p(mu)) / mu
    return np.pad(soxr.resample(narrow, 8000, rate).T, ((0, 0), (0, 9)))[:, : sound.shape[1]]


def _room(rate, rt60_s, direct_db, rng):
    """The direct sound, a few early reflections, and a tail that is duller than they are."""
    time = np.arange(round(rt60_s * rate)) / rate
    tail = signal.lfilter([1], [1, -np.exp(-2e4 / rate)], rng.standard_normal(len(time)))
    tail *= (time > 0.003) * 10 ** (-3 * time / rt60_s)
    tail /= np.linalg.norm(tail)
    tail[rng.integers(0.003 * rate, 0.04 * rate, 4)] += rng.uniform(-0.25, 0.25, 4)
    tail[0] = np.linalg.norm(tail) * 10 ** (direct_db / 20)
    return tail


def _edits(reference, rate, faults, rng):
    """``(kind, where, samples gained)`` in order. A negative gain loses the samples from there."""
    n_samples, step = reference.shape[1], rate // 50
    power = np.mean(
        reference[:, : n_samples // step * step].reshape(len(reference), -1, step) ** 2, (0, 2)
    )
    edits = []
    if "pauses" in faults:
        edges = np.flatnonzero(np.diff(np.r_[False, power < 1e-3 * power.mean(), False])) * step
        for start, stop in edges.reshape(-1, 2).tolist():
            if start > 0 and stop < n_samples - step and stop - start >= 0.16 * rate:
                gained = round(
                    rate * rng.choice([0.02, 0.04, 0.06, 0.1, 0.2]) * rng.uniform(0.8, 1.2)
                )
                gained = gained if rng.random() < 0.65 else -min(gained, (stop - start) // 2)
                edits.append(("pauses", (start + stop + min(gained, 0)) // 2, gained))
    for kind, sign in (("dropped", -1), ("repeated", 1)):
        for _ in range((kind in faults) * rng.integers(1, 3 + n_samples // (4 * rate))):
            where = int(rng.integers(rate // 4, n_samples - rate // 4))
            if all(abs(where - other) > 0.3 * rate for _, other, _ in edits):
                edits.append((kind, where, sign * step * int(rng.choice([1, 1, 2, 3, 5]))))
    return sorted(edits, key=lambda edit: edit[1])


def _edited(sound, edits):
    parts, start = [], 0
    for kind, where, gained in edits:
        parts.append(sound[:, start:where])
        if gained > 0 and kind == "repeated":
            parts.append(sound[:, where - gained : where])
        elif gained > 0:  # A pause is drawn out with its own background, back and forth.
            background = sound[:, where - gained // 4 : where]
            parts.append(np.pad(background, ((0, 0), (0, gained)), "symmetric")[:, -gained:])
        start = where - min(gained, 0)
    return np.concatenate([*parts, sound[:, start:]], axis=1)


def _undone(sound, edits, n_samples):
    """Lost packets count as silence, repeats lie over their neighbours, and pauses are free."""
    delays = np.zeros(n_samples, dtype=int)
    for _, where, gained in edits:
        delays[where - min(gained, 0) // 2] += gained
    delays = delays.cumsum()
    kept = np.ones(n_samples, dtype=bool)
    for kind, where, gained in edits:
        if kind == "dropped":
            kept[where : where - gained] = False
        elif kind == "repeated":
            delays[where - gained // 2 : where + gained // 2] = delays[where] - gained // 2
    return sound.take(np.arange(n_samples) + delays, axis=1, mode="clip") * kept
