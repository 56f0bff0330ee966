"""Synthetic sounds for the tests."""

import numpy as np


def melody(seconds=1.0, rate=44100, seed=0):
    """Plucked notes of random pitch and length, as mono float32 with a peak of 0.5."""
    rng = np.random.default_rng(seed)
    sound = np.zeros(round(seconds * rate))
    start = 0
    while start < len(sound):
        time = np.arange(min(round(0.5 * rate), len(sound) - start)) / rate
        pitch_hz = 110 * 2 ** rng.uniform(0, 3)
        note = sum(
            np.sin(2 * np.pi * pitch_hz * k * time + rng.uniform(0, 2 * np.pi)) / k
            for k in range(1, 13)
            if pitch_hz * k < 0.45 * rate
        )
        shape = (1 - np.exp(-time / 0.003)) * np.exp(-time / 0.08)
        sound[start : start + len(time)] += rng.uniform(0.4, 1) * note * shape
        start += round(rng.uniform(0.08, 0.3) * rate)
    return (0.5 * sound / np.abs(sound).max()).astype(np.float32)


def noisy(sound, snr_db=15.0, seed=0):
    """The sound with white noise added at a signal-to-noise ratio."""
    noise = np.random.default_rng(seed).standard_normal(sound.shape)
    return (sound + noise * np.sqrt(np.mean(sound**2)) * 10 ** (-snr_db / 20)).astype(np.float32)
