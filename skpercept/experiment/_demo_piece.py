"""A short synthetic piece, so that the demo needs no files."""

import numpy as np
from numpy.typing import NDArray

_BEAT_S = 0.25
_CHORDS = ((57, 60, 64), (53, 57, 60), (48, 55, 64), (55, 59, 62))


def demo_piece(sample_rate: int) -> NDArray:
    """Four seconds of plucked chords, bass and cymbals, as ``(2, n_samples)`` float32."""
    rng = np.random.default_rng(0)
    time_s = np.arange(sample_rate) / sample_rate
    piece = np.zeros((2, 5 * sample_rate))

    def pluck(note: int, decay_s: float) -> NDArray:
        harmonics = np.arange(1, 17)[:, None]
        pitch_hz = 440 * 2 ** ((note - 69) / 12)
        partials = np.sin(2 * np.pi * pitch_hz * harmonics * time_s) / harmonics
        return np.sum(partials * np.exp(-time_s * np.sqrt(harmonics) / decay_s), axis=0)

    def play(sound: NDArray, beat: int, pan: float) -> None:
        start = round(beat * _BEAT_S * sample_rate)
        shaped = sound * np.minimum(time_s / 0.002, 1) * np.minimum((1 - time_s) / 0.1, 1)
        piece[:, start : start + sample_rate] += np.sqrt([[1 - pan], [pan]]) * shaped

    for bar, chord in enumerate(_CHORDS):
        play(pluck(chord[0] - 12, 0.6), 4 * bar, 0.5)
        for step in range(4):
            play(0.6 * pluck(chord[step % 3] + 12, 0.35), 4 * bar + step, 0.2 + 0.2 * step)
            cymbal = np.diff(rng.standard_normal(sample_rate + 1)) * np.exp(-time_s / 0.03)
            play(0.1 * cymbal, 4 * bar + step, 0.7)
    piece = piece[:, : round(4.4 * sample_rate)] * 0.5 / np.abs(piece).max()
    return piece.astype(np.float32)
