"""A seeded simulator of calls and room recordings, which knows where every sample went.

Nothing here uses the aligner. The simulator undoes its own edits to give a perfectly aligned
recording. Scoring that with alignment off gives the score that the aligner should reach.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soxr
from scipy import signal

from skpercept.audio.codecs import round_trip

FAULT_PROBABILITIES = {
    "delay": 0.8,
    "clock": 0.45,  # The recorder's clock is too fast or too slow.
    "pauses": 0.5,  # Pauses become longer or shorter, as in a jitter buffer.
    "dropped": 0.2,  # Packets are lost, and the rest moves up.
    "repeated": 0.2,  # Packets are played twice.
    "band": 0.4,  # A band-pass filter.
    "g711": 0.2,
    "opus": 0.25,
    "noise": 0.65,
    "room": 0.3,
    "gain": 0.3,  # The gain changes slowly.
    "surround": 0.3,  # An unrelated sound comes before and after.
}

PASS_BANDS_HZ = [(300, 3400), (100, 7000), (200, 5000)]
OPUS_KBPS_PER_CHANNEL = [6, 8, 12, 16]
MAX_GAIN_CHANGE_DB = 6
G711_MU = 255
RT60_RANGE_S = (0.2, 1)
DIRECT_TO_REVERBERANT_RANGE_DB = (-8, 6)
SURROUND_RANGE_S = (0.5, 15)
LOG10_DELAY_RANGE_S = (-2, 1.3)  # 10 ms to 20 s
SNR_RANGE_DB = (5, 40)
CLOCK_ERROR_RANGE_PPM = (20, 1000)
PACKETS_PER_S = 50
PACKETS_PER_EDIT = [1, 1, 2, 3, 5]
MIN_EDIT_SPACING_S = 0.3
MIN_PAUSE_S = 0.16
PAUSE_POWER_SHARE = 1e-3  # 30 dB under the mean power.
PAUSE_CHANGES_S = [0.02, 0.04, 0.06, 0.1, 0.2]
LONGER_PAUSE_PROBABILITY = 0.65


@dataclass
class Recording:
    test: np.ndarray
    perfectly_aligned: np.ndarray
    """The test on the reference's timeline, without the clock error."""
    faults: dict
    """For each fault that is present, the value that was drawn, or the number of edits."""


class Edit(NamedTuple):
    """A change of length at a sample of the reference."""

    kind: str
    position: int
    n_added: int
    """If this is negative, that many samples are removed, from ``position`` on."""

    @property
    def n_removed(self):
        return max(-self.n_added, 0)


def draw_faults(rng):
    return [name for name, probability in FAULT_PROBABILITIES.items() if rng.random() < probability]


def record(reference, rate, faults, rng, *, sent=None, other=None):
    """Send ``(n_channels, n_samples)`` through a channel with the named faults.

    ``sent`` is sent in place of the reference, and must be aligned with it. It may be a codec's
    output, for example. ``other`` is the unrelated sound for the fault "surround".
    """
    drawn = {}
    sound = (reference if sent is None else sent).astype(np.float64)
    sound = _transmit(sound, rate, faults, rng, drawn)
    level = np.sqrt(np.mean(sound**2))

    edits = _draw_edits(reference, rate, faults, rng)
    for edit in edits:
        drawn[edit.kind] = drawn.get(edit.kind, 0) + 1
    sound = _apply_edits(sound, edits)
    n_edited = sound.shape[1]
    sound = np.pad(sound, ((0, 0), (0, rate // 4)))  # The recording goes on for 0.25 s.
    if "room" in faults:
        drawn["room"] = rng.uniform(*RT60_RANGE_S), rng.uniform(*DIRECT_TO_REVERBERANT_RANGE_DB)
        responses = [_room_impulse_response(rate, *drawn["room"], rng) for _ in sound]
        sound = signal.oaconvolve(sound, np.array(responses), axes=1)[:, : sound.shape[1]]
        sound *= level / np.sqrt(np.mean(sound**2))

    before = after = np.zeros((len(sound), 0))
    if "surround" in faults:
        other = np.resize(other, (len(sound), other.shape[1])) * level / other.std()
        drawn["surround"] = rng.uniform(*SURROUND_RANGE_S, 2)
        lengths = (drawn["surround"] * rate).astype(int)
        before, after = (other.take(np.arange(n, 2 * n), axis=1, mode="wrap") for n in lengths)
    if "delay" in faults:
        drawn["delay"] = 10 ** rng.uniform(*LOG10_DELAY_RANGE_S)
        before = np.pad(before, ((0, 0), (0, round(drawn["delay"] * rate))))
    sound = np.concatenate([before, sound, after], axis=1)
    if "noise" in faults:
        pole = rng.choice([0, 0.95])  # The noise is white, or low-pass filtered.
        noise = signal.lfilter([1], [1, -pole], rng.standard_normal(sound.shape))
        drawn["noise"] = rng.uniform(*SNR_RANGE_DB)
        sound += noise * level / noise.std() * 10 ** (-drawn["noise"] / 20)

    delay = before.shape[1]
    aligned = _undo_edits(sound[:, delay : delay + n_edited], edits, reference.shape[1])
    if "clock" in faults:
        drawn["clock"] = rng.choice([-1, 1]) * rng.uniform(*CLOCK_ERROR_RANGE_PPM)
        sound = soxr.resample(sound.T, rate, rate * (1 + drawn["clock"] * 1e-6), "VHQ").T
    return Recording(sound.astype(np.float32), aligned.astype(np.float32), drawn)


def _transmit(sound, rate, faults, rng, drawn):
    """Apply the faults that keep the timing, and add what was drawn for them to ``drawn``."""
    if "band" in faults:
        low, high = drawn["band"] = PASS_BANDS_HZ[rng.integers(len(PASS_BANDS_HZ))]
        band = signal.butter(4, [low, min(high, 0.45 * rate)], "band", fs=rate, output="sos")
        sound = signal.sosfilt(band, sound)
    if "g711" in faults:
        drawn["g711"] = G711_MU
        sound = _mu_law_round_trip(sound, rate)
    if "opus" in faults:
        drawn["opus"] = int(rng.choice(OPUS_KBPS_PER_CHANNEL))
        kbps = drawn["opus"] * len(sound)
        sound = round_trip(sound, rate, codec="opus", bitrate_kbps=kbps).astype(np.float64)
    if "gain" in faults:
        drawn["gain"] = MAX_GAIN_CHANGE_DB
        n_gains = 2 + sound.shape[1] // (3 * rate)  # A new gain about every 3 s.
        gains_db = rng.uniform(-1, 1, n_gains) * MAX_GAIN_CHANGE_DB
        positions = np.linspace(0, n_gains - 1, sound.shape[1])
        sound = sound * 10 ** (np.interp(positions, range(n_gains), gains_db) / 20)
    return sound


def _mu_law_round_trip(sound, rate):
    """Quantise to 8 bits of mu-law at 8 kHz, as G.711 does."""
    narrow = soxr.resample(sound.T, rate, 8000)
    peak = np.abs(narrow).max()
    codes = np.round(127 * np.log1p(G711_MU * np.abs(narrow) / peak) / np.log1p(G711_MU))
    narrow = np.sign(narrow) * peak * np.expm1(codes / 127 * np.log1p(G711_MU)) / G711_MU
    restored = soxr.resample(narrow, 8000, rate).T
    # Resampling twice can lose a few samples at the end.
    return np.pad(restored, ((0, 0), (0, 9)))[:, : sound.shape[1]]


def _room_impulse_response(rate, rt60_s, direct_db, rng):
    """Return the direct sound, four early reflections, and a tail of decaying low-pass noise."""
    time = np.arange(round(rt60_s * rate)) / rate
    response = signal.lfilter([1], [1, -np.exp(-2e4 / rate)], rng.standard_normal(len(time)))
    response *= (time > 0.003) * 10 ** (-3 * time / rt60_s)
    response /= np.linalg.norm(response)
    response[rng.integers(0.003 * rate, 0.04 * rate, 4)] += rng.uniform(-0.25, 0.25, 4)
    response[0] = np.linalg.norm(response) * 10 ** (direct_db / 20)
    return response


def _draw_edits(reference, rate, faults, rng):
    """Return the changed pauses and the dropped and repeated packets, in order of position."""
    n_samples, packet = reference.shape[1], rate // PACKETS_PER_S
    edits = _draw_pause_edits(reference, rate, rng) if "pauses" in faults else []
    for kind, sign in (("dropped", -1), ("repeated", 1)):
        # This is drawn even if the fault is absent. Changing that would change every seed's case.
        n_tries = rng.integers(1, 3 + n_samples // (4 * rate))
        if kind not in faults:
            continue
        for _ in range(n_tries):
            position = int(rng.integers(rate // 4, n_samples - rate // 4))
            if all(abs(position - edit.position) > MIN_EDIT_SPACING_S * rate for edit in edits):
                n_packets = int(rng.choice(PACKETS_PER_EDIT))
                edits.append(Edit(kind, position, sign * packet * n_packets))
    return sorted(edits, key=lambda edit: edit.position)


def _draw_pause_edits(reference, rate, rng):
    """Lengthen or shorten every pause at its middle, except at the ends of the clip."""
    n_samples, packet = reference.shape[1], rate // PACKETS_PER_S
    packets = reference[:, : n_samples // packet * packet].reshape(len(reference), -1, packet)
    power = np.mean(packets**2, axis=(0, 2))
    is_quiet = power < PAUSE_POWER_SHARE * power.mean()
    edges = np.flatnonzero(np.diff(np.r_[False, is_quiet, False])) * packet
    edits = []
    for start, stop in edges.reshape(-1, 2).tolist():
        if start == 0 or stop >= n_samples - packet or stop - start < MIN_PAUSE_S * rate:
            continue
        size = round(rate * rng.choice(PAUSE_CHANGES_S) * rng.uniform(0.8, 1.2))
        if rng.random() < LONGER_PAUSE_PROBABILITY:
            edits.append(Edit("pauses", (start + stop) // 2, size))
        else:
            size = min(size, (stop - start) // 2)
            edits.append(Edit("pauses", (start + stop - size) // 2, -size))
    return edits


def _apply_edits(sound, edits):
    parts, start = [], 0
    for edit in edits:
        kind, position, n_added = edit
        parts.append(sound[:, start:position])
        if kind == "repeated":
            parts.append(sound[:, position - n_added : position])
        elif n_added > 0:  # A longer pause is filled with its own background, mirrored repeatedly.
            background = sound[:, position - n_added // 4 : position]
            parts.append(np.pad(background, ((0, 0), (0, n_added)), "symmetric")[:, -n_added:])
        start = position + edit.n_removed
    return np.concatenate([*parts, sound[:, start:]], axis=1)


def _undo_edits(sound, edits, n_samples):
    """Put the sound back on the reference's timeline, by the rules in docs/alignment.md.

    Dropped packets become silence, and repeated packets replace the sound around them. A changed
    pause only changes the delay.
    """
    delay_changes = np.zeros(n_samples, dtype=int)
    for edit in edits:
        middle = edit.position + (edit.n_removed + 1) // 2
        delay_changes[middle] += edit.n_added
    delays = delay_changes.cumsum()
    is_kept = np.ones(n_samples, dtype=bool)
    for edit in edits:
        if edit.kind == "dropped":
            is_kept[edit.position : edit.position + edit.n_removed] = False
        elif edit.kind == "repeated":
            half = edit.n_added // 2
            delays[edit.position - half : edit.position + half] = delays[edit.position] - half
    return sound.take(np.arange(n_samples) + delays, axis=1, mode="clip") * is_kept
