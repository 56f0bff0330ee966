"""A short synthetic piece of music, so that the demo needs no audio files."""

import numpy as np
from numpy.typing import NDArray

_BEAT_S = 0.25
_CHORDS = ((57, 60, 64), (53, 57, 60), (48, 55, 64), (55, 59, 62))  # MIDI notes of each bar.
_DURATION_S = 4.4  # Four bars of four beats, and time for the last notes to decay.
_FADE_IN_S, _FADE_OUT_S = 0.002, 0.1  # Of each note, which lasts one second.


def demo_piece(sample_rate: int) -> NDArray:
    """Return 4.4 s of plucked chords, bass and cymbals, as float32 of shape ``(2, n_samples)``."""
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
        fade_in = np.minimum(time_s / _FADE_IN_S, 1)
        fade_out = np.minimum((1 - time_s) / _FADE_OUT_S, 1)
        channel_gains = np.sqrt([[1 - pan], [pan]])  # A pan of 0 is left, and 1 is right.
        piece[:, start : start + sample_rate] += channel_gains * (sound * fade_in * fade_out)

    for bar, chord in enumerate(_CHORDS):
        play(pluck(chord[0] - 12, decay_s=0.6), beat=4 * bar, pan=0.5)
        for step in range(4):
            beat = 4 * bar + step
            play(0.6 * pluck(chord[step % 3] + 12, decay_s=0.35), beat, pan=0.2 + 0.2 * step)
            cymbal = np.diff(rng.standard_normal(sample_rate + 1)) * np.exp(-time_s / 0.03)
            play(0.1 * cymbal, beat, pan=0.7)
    piece = piece[:, : round(_DURATION_S * sample_rate)] * 0.5 / np.abs(piece).max()
    return piece.astype(np.float32)
